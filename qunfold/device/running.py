"""Calibrating and measuring on any BackendV2 or SamplerV2."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager

from qunfold.core.arrays import Indices, Rng, whole_number
from qunfold.core.errors import QunfoldError, warn
from qunfold.core.progress import step, track
from qunfold.device.calibration import calibration_circuits, calibration_counts
from qunfold.device.circuits import with_measurements, without_boxes
from qunfold.device.layout import pass_manager_for, with_barriers, with_rzz_in_range
from qunfold.device.measured_bits import (
    check_flippable,
    feed_forward_notes,
    flipped,
    instruction_notes,
    instructions_of,
    read_bits,
    read_with,
    rotated,
)
from qunfold.device.stored_counts import Jobs, RawCounts
from qunfold.device.submission import MASK_BITS, Runner
from qunfold.readout import bits
from qunfold.readout.calibration import DeviceCalibration
from qunfold.readout.counts import Counts
from qunfold.readout.keys import Key, QubitsLike, parse_keys, qubit_list
from qunfold.readout.shots import Shots

T = TypeVar("T")
WithShots: TypeAlias = tuple[QuantumCircuit, int]
Rotations: TypeAlias = tuple[tuple[int, str], ...]

# The spread of 32 pairs gives an error to 13 %.
_DEFAULT_MASKS = 64
_MOST_MASKS = 2**16
# All masks are taken only with so many shots each, that one more on some of them does no harm.
_LEAST_SHOTS = 8


@dataclass(frozen=True)
class Measurement:
    """Counts, and the qubit on which each bit was read: unfold with `response.select(qubits)`.

    `warnings` names the bits that cannot be corrected. Every result of the counts repeats them.
    """

    counts: RawCounts
    qubits: tuple[int, ...]
    warnings: tuple[str, ...] = ()


class Device:
    """Something that runs circuits.

    Args:
        runner: a BackendV2 or a SamplerV2.
        backend: what to transpile for, if `runner` is a sampler that does not say.
        symmetrize: take half the shots with an X before each measurement, and undo it in the
            counts. Use the same device to calibrate and to measure.
        twirl: share each circuit's shots among random masks of X gates: 64 for True, or as many as
            given. The calibration is then one circuit, for `Response.from_twirled`.
        seed: for the masks, the transpiler, and for a backend that is a simulator.
        max_shots, max_circuits: limits for one job, if lower than the backend's own.
        store: a mapping that keeps every finished job's counts. A repeated run finds them there,
            and the ids of jobs that were still queued.
        fetch: gives the job of an id. Default: the backend's `service.job` or `retrieve_job`.
        optimization_level: qiskit's, from 0 to 3. By default circuits are only laid out, routed
            and translated, so that folded gates and those that undo each other are run.
        pass_manager: in its place, your own. It also chooses the qubits.
    """

    def __init__(
        self,
        runner: BackendV2 | BaseSamplerV2,
        *,
        backend: BackendV2 | None = None,
        symmetrize: bool = False,
        twirl: bool | int = False,
        seed: int = 0,
        max_shots: int | None = None,
        max_circuits: int | None = None,
        store: MutableMapping[str, RawCounts] | None = None,
        fetch: Callable[[str], object] | None = None,
        optimization_level: int | None = None,
        pass_manager: PassManager | None = None,
    ) -> None:
        if optimization_level is not None:
            whole_number(optimization_level, "optimization_level", 0, 3)
            if pass_manager is not None:
                raise QunfoldError("Give optimization_level or pass_manager, and not both.")
        if store is not None and not isinstance(store, MutableMapping):
            raise QunfoldError(f"The store must be a mapping, such as shelve.open({store!r}).")
        self._level, self._pass_manager = optimization_level, pass_manager
        self._runner = Runner(runner, backend, store, fetch)
        self._backend = self._runner.backend
        self._symmetrize, self._seed = symmetrize, whole_number(seed, "seed", least=0)
        self._masks = mask_count(twirl)
        if symmetrize and self._masks:
            raise QunfoldError("A twirl symmetrises too. Leave out symmetrize.")
        self._max_shots = self._limit("max_shots", max_shots)
        self._max_circuits = self._limit("max_circuits", max_circuits)
        queue = self._runner.queue
        clock = None if queue is None else lambda: queue.ran_at
        self._jobs = Jobs(self._seed, store, self._described, clock)

    def _limit(self, name: str, given: int | None) -> int:
        allowed = 10**9 if given is None else whole_number(given, name)
        return int(min(allowed, self._runner.limit(name)))

    def _described(self) -> object:
        return self._runner.described()

    def calibrate(
        self,
        qubits: QubitsLike,
        shots: int = 8192,
        design: str = "auto",
        *,
        repeats: int = 1,
        instructions: Mapping[int, str] | None = None,
    ) -> dict[str, dict[str, float]]:
        """{prepared: {measured: count}} with bit i on `qubits[i]`; see `calibration_circuits`.

        Under a twirl, the design "auto" is the all-zero state alone. `instructions` names the
        qubits that are read by another than `measure`, as in {4: "measure_2"}.
        """
        kinds = getattr(qubits, "instructions", {}) if instructions is None else instructions
        qubits, is_twirl = qubit_list(qubits), bool(self._masks) and design == "auto"
        circuits = calibration_circuits(len(qubits), "two" if is_twirl else design, repeats=repeats)
        circuits = circuits[:1] if is_twirl else circuits
        placed = self._place(circuits, qubits, optimization_level=0)
        if kinds:
            placed = [read_with(circuit, kinds, self._backend) for circuit in placed]
        with self._jobs.resumable():
            counts = self._counts(placed, shots, "Calibrating")
        calibration = DeviceCalibration(
            {"0" * len(qubits): counts[0].to_dict()}
            if is_twirl
            else calibration_counts(circuits, counts)
        )
        calibration.taken_on, calibration.is_flipped = qubits, counts[0].is_twirled
        if not self._masks and counts[0].by_mask is not None:
            # Under the sampler's twirl every state suffers the same errors.
            states = parse_keys([circuit.metadata["prepared"] for circuit in circuits], len(qubits))
            each = zip((cast(Shots, taken.by_mask) for taken in counts), states, strict=True)
            calibration.errors = Shots.stacked(
                [replace(s, rows=s.rows ^ state) for s, state in each]
            )
        return calibration

    def measure(
        self, circuit: QuantumCircuit, shots: int = 8192, qubits: QubitsLike | None = None
    ) -> Measurement:
        """Run a circuit, starting on `qubits` if given. One that is transpiled is run as it is."""
        placed = Placed(self, with_measurements(circuit), qubits)
        warn(placed.notes)
        return measure_placed(self, [(placed.variant(), shots)])[0]

    def measure_many(
        self,
        circuits: Iterable[QuantumCircuit],
        shots: int = 8192,
        qubits: QubitsLike | None = None,
    ) -> list[Measurement]:
        """`measure` each of many circuits, in as few jobs as the limits allow."""
        placed = [Placed(self, with_measurements(circuit), qubits) for circuit in circuits]
        warn(dict.fromkeys(note for circuit in placed for note in circuit.notes))
        return measure_placed(self, [(circuit.variant(), shots) for circuit in placed])

    def _of_transpiled(self, circuit: QuantumCircuit) -> QuantumCircuit:
        return circuit

    def _notes(self, circuit: QuantumCircuit) -> list[str]:
        return [*feed_forward_notes(circuit), *instruction_notes(circuit)]

    def _laid_out(self, circuit: QuantumCircuit, qubits: QubitsLike | None) -> QuantumCircuit:
        """A user's circuit, by their pass manager or at their level."""
        if self._pass_manager is not None:
            if qubits is not None:
                raise QunfoldError("The pass manager chooses the qubits. Leave out `qubits`.")
            return self._pass_manager.run(with_barriers(circuit))
        circuit = with_barriers(circuit) if self._level in (2, 3) else circuit
        layout = None if qubits is None else qubit_list(qubits)
        return self._place([circuit], layout, self._level)[0]

    def _place(
        self,
        circuits: list[QuantumCircuit],
        qubits: Sequence[int] | None,
        optimization_level: int | None,
    ) -> list[QuantumCircuit]:
        """Circuits whose qubit numbers are the device's."""
        if qubits is not None and len(qubits) != circuits[0].num_qubits:
            raise QunfoldError(
                f"The circuit has {circuits[0].num_qubits} qubits, but {len(qubits)} are listed."
            )
        is_wired = self._backend is not None and self._backend.coupling_map is not None
        if (
            self._backend is not None
            and is_wired
            and max(qubits or [0]) >= self._backend.num_qubits
        ):
            raise QunfoldError(
                f"Qubit {max(qubits or [0])} does not fit the backend's "
                f"{self._backend.num_qubits} qubits, which are numbered from 0."
            )
        if qubits is not None and not is_wired:
            circuits, qubits = [_moved(circuit, qubits) for circuit in circuits], None
        return self._translate(circuits, qubits, optimization_level)

    def _translate(
        self, circuits: list[QuantumCircuit], layout: Sequence[int] | None, level: int | None
    ) -> list[QuantumCircuit]:
        if self._backend is None:
            return circuits
        if "box" not in self._backend.operation_names:
            circuits = [without_boxes(circuit) for circuit in circuits]
        try:
            manager = pass_manager_for(self._backend, layout, level, self._seed)
            return list(manager.run(circuits, num_processes=1))
        except (QiskitError, IndexError) as error:
            raise QunfoldError(
                f"The circuit does not fit the backend's {self._backend.num_qubits} qubits and "
                f"gates: {error}"
            ) from None

    @step("Running circuits")
    def _counts(self, circuits: list[QuantumCircuit], shots: int, label: str) -> list[Counts]:
        """The counts of each circuit, with any flips undone."""
        whole_number(shots, "shots", most=10**9)
        for circuit in circuits if self._masks or self._symmetrize else ():
            check_flippable(circuit, "twirled" if self._masks else "symmetrised")
        if self._masks:
            return self._twirled(circuits, shots, label)
        totals = self._in_jobs(circuits, shots - shots // 2 * self._symmetrize, label)
        if self._runner.twirls and not self._symmetrize:
            return list(map(_by_samplers_mask, totals, circuits))
        if self._symmetrize:
            opposite = [flipped(circuit, range(circuit.num_qubits)) for circuit in circuits]
            read = self._in_jobs(self._translate(opposite, None, 0), shots // 2, label)
            undo = str.maketrans("01", "10")
            for total, counts in zip(totals, read, strict=True):
                total.update({key.translate(undo): count for key, count in counts.items()})
        taken = (Counts.of_mapping(dict(sorted(total.items()))) for total in totals)
        return [
            replace(counts, is_twirled=self._symmetrize, is_unflipped=not self._symmetrize)
            for counts in taken
        ]

    def _twirled(self, circuits: list[QuantumCircuit], shots: int, label: str) -> list[Counts]:
        drawn, variants = [], list[WithShots]()
        for circuit in circuits:
            read = np.array(list(read_bits(circuit).values()))
            masks = Masks.drawn(len(read), self._masks, shots, self._jobs.generator(circuit))
            each = [flipped(circuit, set(read[mask > 0].tolist())) for mask in masks.rows]
            if self._backend is not None and "x" not in self._backend.operation_names:
                each = self._translate(each, None, 0)
            drawn.append(masks)
            variants += zip(each, masks.shots.tolist(), strict=True)
        taken = iter(_by_shots(variants, lambda batch, size: self._in_jobs(batch, size, label)))
        return [
            Counts.of_twirled(
                masks.undone(
                    [Counts.of_mapping(next(taken)).at_width(len(mask)) for mask in masks.rows]
                )
            )
            for masks in drawn
        ]

    def _in_jobs(
        self, circuits: list[QuantumCircuit], shots: int, label: str
    ) -> list[Counter[str]]:
        """The counts of each circuit, from as many jobs as the limits ask for."""
        most_shots = max(min(self._max_shots, shots), 1)
        size = int(min(self._max_circuits, self._runner.most_executions / most_shots))
        jobs = [
            (first, min(self._max_shots, shots - done))
            for done in range(0, shots, self._max_shots)
            for first in range(0, len(circuits), size)
        ]
        totals: list[Counter[str]] = [Counter() for _ in circuits]
        for first, portion in track(jobs, len(jobs), label):
            for place, counts in enumerate(
                self._job(circuits[first : first + size], portion), first
            ):
                # Under a twirl of ours too, the sampler's masks add nothing.
                is_pooled = self._runner.twirls and (self._masks or self._symmetrize)
                first_bit = -len(read_bits(circuits[place])) if is_pooled else 0
                for key, count in counts.items():
                    totals[place][key[first_bit:]] += count
        return totals

    def _job(self, circuits: list[QuantumCircuit], shots: int) -> list[RawCounts]:
        def run(seed: int) -> list[RawCounts]:
            try:
                raw = self._execute(circuits, shots, seed)
            except QiskitError as error:
                raise QunfoldError(f"The backend could not run the circuits: {error}") from None
            return [_written_bits(*pair) for pair in zip(circuits, raw, strict=True)]

        return self._jobs.counts(circuits, shots, run)

    def _execute(
        self, circuits: list[QuantumCircuit], shots: int, seed: int
    ) -> list[bits.BitCounts]:
        return self._runner.run(circuits, shots, seed)


class Placed:
    """A circuit that measures, on a device's qubits. It may still have parameters."""

    def __init__(
        self, machine: Device, circuit: QuantumCircuit, qubits: QubitsLike | None = None
    ) -> None:
        if circuit.layout is None:
            circuit = machine._laid_out(circuit, qubits)
        elif qubits is not None:
            raise QunfoldError(
                "The circuit is transpiled, and has its qubits already. Leave out `qubits`."
            )
        else:
            circuit = machine._of_transpiled(circuit)
        self.qubits, self.notes = tuple(read_bits(circuit).values()), machine._notes(circuit)
        self.instructions, self._machine = instructions_of(circuit), machine
        self._rotated: dict[Rotations, QuantumCircuit] = {(): circuit}

    def variant(
        self, rotations: Rotations = (), parameters: Mapping[str, float] | None = None
    ) -> QuantumCircuit:
        """With some bits measured in X or Y, and with values for its parameters by name."""
        if rotations not in self._rotated:
            turned = rotated(self._rotated[()], rotations)
            self._rotated[rotations] = self._machine._translate([turned], None, 0)[0]
        circuit = self._rotated[rotations]
        if parameters:
            circuit = circuit.assign_parameters(
                {parameter: parameters[parameter.name] for parameter in circuit.parameters}
            )
        return with_rzz_in_range(circuit) if self._machine._runner.is_remote else circuit


def measure_placed(machine: Device, circuits: Sequence[WithShots]) -> list[Measurement]:
    """Run variants of placed circuits."""
    with machine._jobs.resumable():
        taken = _by_shots(circuits, lambda batch, shots: machine._counts(batch, shots, "Measuring"))
    measurements = []
    for (circuit, _), counts in zip(circuits, taken, strict=True):
        read, notes = tuple(read_bits(circuit).values()), tuple(machine._notes(circuit))
        noted = replace(counts, written=_whole(counts), notes=notes).to_dict()
        measurements.append(Measurement(cast(RawCounts, noted), read, notes))
    return measurements


def _whole(counts: Counts) -> dict[Key, float]:
    return {key: int(count) for key, count in counts.written.items()}


def _by_shots(
    circuits: Sequence[WithShots], run: Callable[[list[QuantumCircuit], int], list[T]]
) -> list[T]:
    """What each circuit gives, where those of one number of shots are run together."""
    found: dict[int, T] = {}
    for shots in dict.fromkeys(shots for _, shots in circuits):
        places = [place for place, job in enumerate(circuits) if job[1] == shots]
        found.update(zip(places, run([circuits[place][0] for place in places], shots), strict=True))
    return [found[place] for place in range(len(circuits))]


def _written_bits(circuit: QuantumCircuit, counts: bits.BitCounts) -> RawCounts:
    """Clean counts without the classical bits that nothing was measured into."""
    kept = counts.marginal([*read_bits(circuit), *range(circuit.num_clbits, counts.width)])
    return {key: int(count) for key, count in kept.to_dict().items()}


def _by_samplers_mask(counts: Mapping[str, int], circuit: QuantumCircuit) -> Counts:
    """From strings that begin with the number of their mask. Those of 0.2 do not."""
    width = len(read_bits(circuit))
    wide = {key.zfill(width + MASK_BITS): count for key, count in counts.items()}
    read = Counts.of_mapping(wide).at_width(width + MASK_BITS)
    batch = bits.to_indices(read.bits[:, width:])
    return Counts.of_twirled(
        Shots(read.bits[:, :width], read.counts, batch if batch.any() else None)
    )


def _moved(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    moved = QuantumCircuit(max(qubits) + 1, name=circuit.name, metadata=circuit.metadata)
    moved.add_bits(circuit.clbits)
    for register in circuit.cregs:
        moved.add_register(register)
    return moved.compose(circuit, list(qubits), circuit.clbits)


def mask_count(twirl: bool | int) -> int:
    """The one way in for the `twirl` argument; 0 for none."""
    if isinstance(twirl, bool):
        return _DEFAULT_MASKS * twirl
    return whole_number(twirl, "twirl, unless true or false,", 2, _MOST_MASKS)


def masks_taken(width: int, most: int, shots: int) -> int:
    """How many masks a circuit gets: all that there are, or else whole pairs."""
    if 2**width <= min(most, shots // _LEAST_SHOTS):
        return int(2**width)
    return max(min(most, shots) // 2 * 2, 1)


@dataclass(frozen=True, eq=False)
class Masks:
    """Random masks come in complementary pairs, in which each qubit's asymmetry cancels."""

    rows: bits.Bits
    shots: Indices
    is_whole: bool

    @classmethod
    def drawn(cls, width: int, most: int, shots: int, rng: Rng) -> Masks:
        """At most so many."""
        count = masks_taken(width, most, shots)
        is_whole = count == 2**width and shots >= _LEAST_SHOTS * count
        if is_whole:
            rows = rng.permutation(bits.all_states(width))
        else:
            first = rng.integers(2, size=(-(-count // 2), width), dtype=np.uint8)
            rows = np.stack([first, 1 - first], axis=1).reshape(-1, width)[:count]
        return cls(rows, shots // count + (np.arange(count) < shots % count), is_whole)

    def undone(self, read: list[bits.BitCounts]) -> Shots:
        """What was read under each mask, flipped back. A pair is one batch."""
        each = zip(read, self.rows, strict=True)
        shots = Shots.of_batches(
            [bits.BitCounts(counts.bits ^ mask, counts.counts) for counts, mask in each]
        )
        assert shots.batch is not None
        return replace(shots, batch=None if self.is_whole else shots.batch // 2)
