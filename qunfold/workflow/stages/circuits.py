"""The device that a config describes, and what its circuits give. Importing this loads qiskit."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from qunfold import device
from qunfold.core import limits
from qunfold.core.errors import QunfoldError, import_extra, listing, located, suggest, warn
from qunfold.core.files import locate_input
from qunfold.core.progress import say
from qunfold.device import fingerprints
from qunfold.device.circuits import ending_in_measurements, with_measurements
from qunfold.device.measured_bits import read_bits, rotated
from qunfold.device.running import Placed, Rotations, mask_count, masks_taken, measure_placed
from qunfold.io.responses import read_exact_readout
from qunfold.methods import IBU, Invert
from qunfold.readout.calibration import Calibration, calibration_states, to_calibration
from qunfold.readout.counts import Counts
from qunfold.readout.model_fitting import fit_readout
from qunfold.readout.observables import to_terms
from qunfold.readout.sectors import to_allowed
from qunfold.response.measured import to_measured
from qunfold.response.response import Response
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import beside, digests, fingerprint
from qunfold.workflow.config.device_sections import IbmConfig, RelaxationConfig
from qunfold.workflow.config.input_sections import ResponseConfig
from qunfold.workflow.config.series_sections import SeriesConfig
from qunfold.workflow.folder.inputs_file import CountsLog, series_key, series_settings

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

# Keys that the first release did not have. Unless used, they stay out of a store's name.
_LATER_KEYS = ("twirl", "ibm")

# Up to here a series gets what a perfect device would give, at a state vector for each step.
_IDEAL_QUBITS = 14


def make_device(
    config: Config, base: Path, folder: Path, work: object, closing: ExitStack
) -> device.Device:
    """The config's device, which keeps its finished jobs under `folder`.

    `work` describes all that is to be run. Hardware drifts, so if any of it changes, none of the
    earlier counts are used: an old calibration must not correct a new measurement.
    `closing` ends the Batch in which IBM's jobs are run.
    """
    section = config.device
    assert section is not None
    readout_file = section.readout and beside(base, section.readout)
    # The level changes the circuits, by which each job is known anyway.
    unused = {"optimization_level", *(key for key in _LATER_KEYS if not getattr(section, key))}
    stated = section.model_dump(exclude=unused)
    identity: list[object] = [
        stated,
        digests({"": locate_input(readout_file)[0]}) if readout_file else None,
    ]
    if section.ibm:
        identity = [stated | {"ibm": [section.ibm.backend, section.ibm.local]}, work]
    store = CountsLog(folder / "counts" / f"{fingerprint(identity)[:16]}.jsonl")
    options: dict[str, Any] = section.model_dump(include={"symmetrize", "twirl"})
    options |= {"seed": config.seed, "store": store}
    if section.ibm or section.backend:
        runner = (
            _at_ibm(section.ibm, closing)
            if section.ibm
            else {"runner": _fake_backend(section.backend or "")}
        )
        return device.Device(**runner, optimization_level=section.optimization_level, **options)
    if section.flips:
        ups = np.broadcast_to(section.flips.zero_to_one, len(section.qubits))
        downs = np.broadcast_to(section.flips.one_to_zero, len(section.qubits))
        matrices = [[[1 - up, down], [up, 1 - down]] for up, down in zip(ups, downs, strict=True)]
        readout = Response.from_qubits(matrices, qubits=section.qubits)
    else:
        readout = read_exact_readout(readout_file or "").select(section.qubits)
    noise = relaxation(section.relaxation) if section.relaxation else None
    return device.Simulator(readout, noise, **options)


def _fake_backend(name: str) -> object:
    provider = import_extra("qiskit_ibm_runtime.fake_provider", "ibm")
    known = [
        known for known in dir(provider) if known.startswith("Fake") and "Provider" not in known
    ]
    if name not in known:
        raise QunfoldError(f"device: There is no backend {name!r}. {suggest(name, known)}")
    return getattr(provider, name)()


def _at_ibm(section: IbmConfig, closing: ExitStack) -> dict[str, Any]:
    """A Device's arguments. The runtime finds the saved account, so no token passes here."""
    runtime = import_extra("qiskit_ibm_runtime", "ibm")
    how = {"channel": "local"} if section.local else {"name": section.account}
    try:
        with warnings.catch_warnings():
            # Its local mode builds every fake backend, and some of those warn of themselves.
            warnings.filterwarnings("ignore", "Properties of fake")
            service = runtime.QiskitRuntimeService(**how)
            backend = service.backend(section.backend)
            batch = runtime.Batch(backend)
            closing.callback(batch.close)
    except Exception as error:  # accounts, the network and the service have errors of their own
        mend = (
            "Its backends have names such as fake_manila."
            if section.local
            else ("Check the name, and save an account with QiskitRuntimeService.save_account.")
        )
        raise QunfoldError(
            f"device.ibm: {section.backend!r} cannot be used: {error} {mend}"
        ) from None
    sampler = runtime.SamplerV2(mode=batch)
    if section.local:
        # Any seed will do: each job's is mixed with the config's.
        sampler.options.simulator.seed_simulator = 0
    return {"runner": sampler, "backend": backend, "fetch": getattr(service, "job", None)}


def announce(section: IbmConfig, circuits: int, shots: int) -> None:
    """Say what is about to be submitted, and refuse more than the config allows."""
    where = f"{section.backend}" + ", in the runtime's local mode" * section.local
    work = f"{circuits:,} circuits with {shots:,} shots in all"
    if section.most_shots is not None and shots > section.most_shots:
        raise QunfoldError(
            f"device.ibm: This run would submit {work} to {where}, and `most_shots` allows "
            f"{section.most_shots:,}. Nothing was submitted."
        )
    say(f"Submitting {work} to {where}, less any that are stored.")


def relaxation(section: RelaxationConfig) -> device.Relaxation:
    """The times of a section."""
    return device.Relaxation(**section.model_dump(include=set(RelaxationConfig.model_fields)))


def _of_measured(config: Config, base: Path) -> QuantumCircuit:
    section = config.measured
    assert config.device is not None
    width = len(section.qubits or config.device.qubits)
    if section.circuit:
        return device.load_circuit(beside(base, section.circuit))
    if section.state == "gaussian":
        return device.gaussian_circuit(width, section.sigma)
    return (device.w_circuit if section.state == "w" else device.ghz_circuit)(width)


def _with_steps(start: QuantumCircuit, step: QuantumCircuit, repeats: int) -> QuantumCircuit:
    if step.num_qubits != start.num_qubits or read_bits(start) or read_bits(step):
        raise QunfoldError("`circuit` and `step` need the same qubits, and no measurements.")
    circuit = start.copy()
    gates = step.remove_final_measurements(inplace=False)
    for _ in range(repeats):
        circuit.compose(gates, inplace=True)
    return circuit


def _of_series(section: SeriesConfig, base: Path) -> list[QuantumCircuit]:
    """The circuit of each step, with its parameters still free."""
    files = section.circuits or [section.circuit or ""]
    circuits = [device.load_circuit(beside(base, file)) for file in files]
    if section.step and section.repeats:
        step = device.load_circuit(beside(base, section.step))
        circuits = [_with_steps(circuits[0], step, repeats) for repeats in section.repeats]
    free = {parameter.name for circuit in circuits for parameter in circuit.parameters}
    if free != set(section.parameters or ()):
        raise QunfoldError(
            f"The circuits have the parameters [{listing(sorted(free))}], and `parameters` gives "
            f"[{listing(section.parameters or ())}]. Give each its values."
        )
    return circuits * (section.length // len(circuits))


def circuit_digest(config: Config, base: Path) -> str:
    """That of the circuits as they are read, with every file that they include."""
    circuits = _of_series(config.series, base) if config.series else [_of_measured(config, base)]
    described = [(circuit.num_clbits, fingerprints.of_circuit(circuit)) for circuit in circuits]
    return fingerprints.digest(described if config.series else described[0])


@dataclass(frozen=True, eq=False)
class _Task:
    """One circuit to measure. `keys` are those of its counts, and of a perfect device's."""

    keys: tuple[str, str]
    circuit: QuantumCircuit
    rotations: Rotations
    parameters: dict[str, float]


class DeviceRun:
    """All that a config asks of its device. Nothing is run before everything has been checked."""

    def __init__(self, config: Config, base: Path, folder: Path, closing: ExitStack) -> None:
        assert config.device is not None
        self._config, self._section, section = (
            config,
            config.device,
            config.series or config.measured,
        )
        self._shots, self._listed = section.shots, section.qubits
        self._tasks = self._plan(base) if config.measures_circuits else []
        described = [(task.keys, task.parameters) for task in self._tasks]
        circuits = self._tasks and circuit_digest(config, base)
        work = [
            described,
            circuits,
            self._shots,
            self._listed,
            config.calibrations,
            config.gate_noise,
        ]
        self._machine = make_device(config, base, folder, [*work, config.seed], closing)
        self._before: dict[int, Calibration] = {}

    def _plan(self, base: Path) -> list[_Task]:
        config = self._config
        if config.series is None:
            circuit = with_measurements(_of_measured(config, base))
            return [_Task(("measured", "truth"), circuit, (), {})]
        circuits = _of_series(config.series, base)
        measuring = {id(circuit): ending_in_measurements(circuit) for circuit in circuits}
        widths = {len(read_bits(circuit)) for circuit in measuring.values()}
        if len(widths) > 1:
            raise QunfoldError(
                f"The circuits measure {listing(sorted(widths))} bits. Make them alike."
            )
        settings = series_settings(config, *widths)
        return [
            _Task(
                (
                    series_key("series", step, setting.rotations),
                    series_key("ideal", step, setting.rotations),
                ),
                measuring[id(circuit)],
                setting.rotations,
                config.series.parameters_at(step),
            )
            for step, circuit in enumerate(circuits)
            for setting in settings
        ]

    @cached_property
    def _placed(self) -> dict[int, Placed]:
        placed = {}
        for circuit in {id(task.circuit): task.circuit for task in self._tasks}.values():
            start = self._listed or self._section.qubits[: circuit.num_qubits]
            placed[id(circuit)] = Placed(self._machine, circuit, None if circuit.layout else start)
        return placed

    def read_qubits(self) -> list[tuple[int, ...]]:
        """Those of each circuit's bits."""
        return [placed.qubits for placed in self._placed.values()]

    def start(self, read: Sequence[Sequence[int]]) -> None:
        """Check and announce the run. Where drift is followed, take the first calibration."""
        self._qubits = list(dict.fromkeys(qubit for qubits in read for qubit in qubits))
        check_feasible(self._config, read[0], self._qubits)
        if self._section.ibm:
            announce(self._section.ibm, *self._workload(len(read[0])))
        response = self._config.response
        if response.circuits and response.circuits.drift:
            self._before[id(response)] = self.calibration(response)

    def _workload(self, width: int) -> tuple[int, int]:
        """The circuits, and their shots."""
        config, masks = self._config, mask_count(self._section.twirl)
        work = [(len(self._tasks), width, self._shots)]
        is_extrapolated = config.gate_noise and config.gate_noise.method == "extrapolation"
        for section in config.calibrations + [config.response] * bool(is_extrapolated):
            assert section.circuits is not None
            size, design = len(section.qubits or self._qubits), section.circuits.design
            states = 1 if masks and design == "auto" else len(calibration_states(size, design))
            work.append((states, size, section.circuits.shots))
        work += work[1:2] * bool(config.response.circuits and config.response.circuits.drift)
        circuits = sum(
            count * (masks_taken(size, masks, shots) if masks else 1 + self._section.symmetrize)
            for count, size, shots in work
        )
        return circuits, sum(count * shots for count, _, shots in work)

    def calibration(self, section: ResponseConfig, repeats: int = 1) -> Calibration:
        """One that is taken now."""
        assert section.circuits is not None
        qubits, circuits = section.qubits or self._qubits, section.circuits
        kinds = {q: name for one in self._placed.values() for q, name in one.instructions.items()}
        counts = self._machine.calibrate(
            qubits, circuits.shots, circuits.design, repeats=repeats, instructions=kinds
        )
        return to_calibration(counts, qubits)

    def calibration_before(self, section: ResponseConfig) -> Calibration | None:
        """The one that was taken before the measurements, if any."""
        return self._before.get(id(section))

    def measure(self) -> dict[str, Counts]:
        """By key, the counts of every circuit and, where known, those of a perfect device."""
        warn(dict.fromkeys(note for placed in self._placed.values() for note in placed.notes))
        variants = [
            (self._placed[id(task.circuit)].variant(task.rotations, task.parameters), self._shots)
            for task in self._tasks
        ]
        items = {}
        for task, taken in zip(self._tasks, measure_placed(self._machine, variants), strict=True):
            counts = to_measured(taken, "The counts")
            assert isinstance(counts, Counts)
            items[task.keys[0]] = replace(counts, notes=())
            if ideal := self._ideal(task):
                items[task.keys[1]] = Counts.of_mapping(
                    {key: p * self._shots for key, p in ideal.items()}
                )
        return items

    def _ideal(self, task: _Task) -> dict[str, float] | None:
        circuit, width = task.circuit, task.circuit.num_qubits
        if self._config.series and width > _IDEAL_QUBITS:
            return None
        # These two are known at any width, where a state vector would not fit.
        known = {
            "ghz": ["0" * width, "1" * width],
            "w": [format(1 << bit, f"0{width}b") for bit in range(width)],
        }
        if strings := known.get(self._config.measured.state or ""):
            return dict.fromkeys(strings, 1 / len(strings))
        bound = circuit.assign_parameters(
            {parameter: task.parameters[parameter.name] for parameter in circuit.parameters}
        )
        return device.ideal_probabilities(
            rotated(bound, task.rotations) if task.rotations else bound
        )


def relaxed_response(nominal: Response, section: RelaxationConfig) -> Response:
    """The response with added relaxation in the calibration's gates."""
    return cast(Response, device.relaxation_variation(nominal, relaxation(section)).up)


def extrapolated_response(nominal: Response, noisier: Calibration, repeats: int) -> Response:
    """The response at no gate noise, from a second calibration with more gates."""
    others = [[qubit] for qubit in noisier.qubits or () if qubit not in nominal.qubits]
    second = Response.from_calibration(noisier, model=[*nominal.clusters, *others])
    return cast(
        Response,
        device.zero_noise_variation({1: nominal, repeats: second.select(nominal.qubits)}).up,
    )


def check_feasible(config: Config, read: Sequence[int], calibrated: Sequence[int]) -> None:
    """Refuse models, methods and observables that do not fit the qubits of the measured bits."""
    for section in config.calibrations:
        assert section.circuits is not None
        qubits = section.qubits or calibrated
        model = "full" if config.universality and section is config.response else section.model
        if config.device and config.device.twirl and section.circuits.design == "auto" and model:
            raise QunfoldError("response: A twirled calibration takes no model. Leave it out.")
        if model not in (None, "auto", "clusters", "per_qubit"):
            with located("response"):
                if model == "full":
                    limits.check_matrix_qubits(len(qubits), "A full model")
                # A faultless device shows whether the design prepares all that the model needs.
                states = calibration_states(len(qubits), section.circuits.design)
                faultless = to_calibration({state: {state: 2} for state in states}, qubits)
                fit_readout(faultless, model or "auto")
    for unfolding in config.unfoldings:
        method, width = unfolding.build(), len(unfolding.marginal or read)
        with located(f"The unfolding {unfolding.title!r}"):
            if not isinstance(method, IBU | Invert):
                limits.check_matrix_qubits(width, type(method).__name__)
            elif isinstance(method, Invert) or method.support == "all":
                limits.check_vector_qubits(width, repr(method))
    with located("sector"):
        to_allowed(config.built_sector, len(read))
    with located("expectations"):
        for observable in config.expectations:
            to_terms(observable, len(read))
