"""The inputs that come from running circuits. Importing this loads qiskit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

from qunfold import device
from qunfold.core.errors import QunfoldError, listing, warn
from qunfold.device import descriptions
from qunfold.device.before_readout import rotated
from qunfold.device.circuits import ending_in_measurements, with_measurements
from qunfold.device.masks import mask_count, masks_taken
from qunfold.device.measurements import read_bits
from qunfold.device.running import Placed, Rotations, measure_placed
from qunfold.measured import to_measured
from qunfold.readout.calibration import Calibration, to_calibration
from qunfold.readout.counts import Counts
from qunfold.readout.designs import calibration_states
from qunfold.response.response import Response
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import beside
from qunfold.workflow.config.device_sections import RelaxationConfig
from qunfold.workflow.config.input_sections import ResponseConfig
from qunfold.workflow.config.series_sections import SeriesConfig
from qunfold.workflow.folder.series_keys import series_key, series_settings
from qunfold.workflow.stages.devices import announce, make_device, relaxation
from qunfold.workflow.stages.feasibility import check_feasible

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

# Up to here a series gets what a perfect device would give, at a state vector for each step.
_IDEAL_QUBITS = 14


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
    described = [(own.num_clbits, descriptions.of_circuit(own)) for own in circuits]
    return descriptions.digest(described if config.series else described[0])


@dataclass(frozen=True, eq=False)
class _Task:
    """One circuit to measure. `keys` are those of its counts, and of a perfect device's."""

    keys: tuple[str, str]
    circuit: QuantumCircuit
    rotations: Rotations
    parameters: dict[str, float]


class DeviceRun:
    """All that a config asks of its device. Nothing is run before everything has been checked."""

    def __init__(self, config: Config, base: Path, folder: Path) -> None:
        assert config.device is not None
        self._config, self._section, section = (
            config,
            config.device,
            config.series or config.measured,
        )
        self._shots, self._listed = section.shots, section.qubits
        self._tasks = self._plan(base) if config.measures_circuits else []
        described = [(own.keys, own.parameters) for own in self._tasks]
        circuits = self._tasks and circuit_digest(config, base)
        work = [
            described,
            circuits,
            self._shots,
            self._listed,
            config.calibrations,
            config.gate_noise,
        ]
        self._machine = make_device(config, base, folder, [*work, config.seed])
        self._before: dict[int, Calibration] = {}

    def _plan(self, base: Path) -> list[_Task]:
        config = self._config
        if config.series is None:
            circuit = with_measurements(_of_measured(config, base))
            return [_Task(("measured", "truth"), circuit, (), {})]
        circuits = _of_series(config.series, base)
        measuring = {id(own): ending_in_measurements(own) for own in circuits}
        widths = {len(read_bits(own)) for own in measuring.values()}
        if len(widths) > 1:
            raise QunfoldError(
                f"The circuits measure {listing(sorted(widths))} bits. Make them alike."
            )
        settings = series_settings(config, *widths)
        return [
            _Task(
                (
                    series_key("series", step, own.rotations),
                    series_key("ideal", step, own.rotations),
                ),
                measuring[id(circuit)],
                own.rotations,
                config.series.parameters_at(step),
            )
            for step, circuit in enumerate(circuits)
            for own in settings
        ]

    @cached_property
    def _placed(self) -> dict[int, Placed]:
        placed = {}
        for circuit in {id(own.circuit): own.circuit for own in self._tasks}.values():
            start = self._listed or self._section.qubits[: circuit.num_qubits]
            placed[id(circuit)] = Placed(self._machine, circuit, None if circuit.layout else start)
        return placed

    def read_qubits(self) -> list[tuple[int, ...]]:
        """Those of each circuit's bits."""
        return [own.qubits for own in self._placed.values()]

    def start(self, read: Sequence[Sequence[int]]) -> None:
        """Check and announce the run. Where drift is followed, take the first calibration."""
        self._qubits = list(dict.fromkeys(qubit for own in read for qubit in own))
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
        counts = self._machine.calibrate(qubits, circuits.shots, circuits.design, repeats=repeats)
        return to_calibration(counts, qubits)

    def calibration_before(self, section: ResponseConfig) -> Calibration | None:
        """The one that was taken before the measurements, if any."""
        return self._before.get(id(section))

    def measure(self) -> dict[str, Counts]:
        """By key, the counts of every circuit and, where known, those of a perfect device."""
        warn(dict.fromkeys(note for own in self._placed.values() for note in own.notes))
        variants = [
            (self._placed[id(own.circuit)].variant(own.rotations, own.parameters), self._shots)
            for own in self._tasks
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
            {own: task.parameters[own.name] for own in circuit.parameters}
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
