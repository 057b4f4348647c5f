"""A qiskit Estimator whose values are corrected for readout, and whose errors say so."""

from __future__ import annotations

import math
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import (
    BaseEstimatorV2,
    BasePrimitiveJob,
    BaseSamplerV2,
    DataBin,
    EstimatorPubLike,
    PrimitiveResult,
    PubResult,
)
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import BackendV2, JobStatus
from qiskit.transpiler import PassManager

from qunfold.core.arrays import Array, real_number, root, whole_number
from qunfold.core.errors import QunfoldError, check_choice, warn
from qunfold.device.measured_bits import read_bits
from qunfold.device.running import Device, Placed, measure_placed
from qunfold.readout.calibration import DESIGNS, Calibration, to_calibration
from qunfold.readout.keys import QubitsLike
from qunfold.readout.observables import ALL_LETTERS, Setting, Term, settings_for, to_terms
from qunfold.response.measured import to_measured
from qunfold.response.response import Response, to_response
from qunfold.unfolding.expectations.expectation import as_series
from qunfold.unfolding.expectations.joint_means import Means, joint_means
from qunfold.unfolding.expectations.shot_estimates import Reading

# Values get one covariance up to this many, which takes 32 MB a source.
_MOST_JOINT = 2048
# So many placed circuits are kept, so that a loop does not transpile its own again.
_KEPT = 16


class _FinishedJob(BasePrimitiveJob):  # type: ignore[misc]
    """`Estimator.run` returns when all is done."""

    def __init__(self, result: PrimitiveResult) -> None:
        super().__init__(str(uuid.uuid4()))
        self._result = result

    def result(self) -> PrimitiveResult:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE

    def done(self) -> bool:
        return True

    def running(self) -> bool:
        return False

    def cancel(self) -> bool:
        return False

    in_final_state, cancelled = done, running


@dataclass(frozen=True, eq=False)
class _Point:
    """One circuit at one set of parameters. `places` number its values among those of all pubs."""

    placed: Placed
    parameters: dict[str, float]
    shots: int
    settings: list[Setting]
    places: list[int]


def _measuring(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    """The circuit with a last register that reads these qubits."""
    measuring, register = circuit.copy(), ClassicalRegister(len(qubits), "estimated")
    measuring.add_register(register)
    measuring.measure(qubits, register)
    return measuring


def _active_qubits(circuit: QuantumCircuit) -> set[int]:
    used = (item for item in circuit.data if item.name not in ("barrier", "delay"))
    return {circuit.find_bit(qubit).index for item in used for qubit in item.qubits}


class Estimator(BaseEstimatorV2):  # type: ignore[misc]
    """Takes the place of any qiskit estimator. `stds` hold the shots' and the calibration's error.

    Args:
        machine: a `Device`, or a backend or sampler to make one of.
        default_precision: each basis of each circuit gets 1 / precision² shots.
        response: one to use, instead of calibrating when the first circuits are run.
        calibration_shots, design: as `shots` and `design` of `Device.calibrate`.
        drift: calibrate again after each run, and use the mean of before and after.
        qubits: those on which circuits start, unless they are transpiled.
        optimization_level, pass_manager: as in `Device`, if `machine` is none yet.

    The result's `metadata["covariance"]` is that of the `evs` of all pubs, flat and in order.
    Its `metadata["expectations"]` has them as one measurement, with their sources and `apply`.
    """

    def __init__(
        self,
        machine: Device | BackendV2 | BaseSamplerV2,
        *,
        default_precision: float = 0.015625,
        response: Response | None = None,
        calibration_shots: int = 8192,
        design: str = "auto",
        drift: bool = False,
        qubits: QubitsLike | None = None,
        optimization_level: int | None = None,
        pass_manager: PassManager | None = None,
    ) -> None:
        check_choice("design", design, DESIGNS)
        if drift and response is not None:
            raise QunfoldError("A given response is never calibrated again. Leave out the one.")
        if not isinstance(machine, Device):
            machine = Device(
                machine, optimization_level=optimization_level, pass_manager=pass_manager
            )
        elif optimization_level is not None or pass_manager is not None:
            raise QunfoldError("Give optimization_level or pass_manager to the Device.")
        self._machine, self._qubits = machine, qubits
        self._precision = real_number(default_precision, "default_precision")
        self._settings = whole_number(calibration_shots, "calibration_shots"), design
        self._response = None if response is None else to_response(response)
        self._is_given, self._follows_drift = response is not None, drift
        self._latest: Calibration | None = None
        self._placed: list[tuple[QuantumCircuit, Placed]] = []
        self._warned: set[str] = set()

    @property
    def response(self) -> Response:
        """The one that the latest run used."""
        if self._response is None:
            raise QunfoldError("There is no response yet. It is calibrated in the first run.")
        return self._response

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> BasePrimitiveJob:
        """Estimate each pub of (circuit, observables, parameter values, precision)."""
        default = self._precision if precision is None else precision
        listed = [EstimatorPub.coerce(pub, default) for pub in pubs]
        starts = np.cumsum([0, *(pub.size for pub in listed)]).tolist()
        points = [
            point for pair in zip(listed, starts, strict=False) for point in self._points(*pair)
        ]
        readings = self._readings(points)
        values, raw, variances = np.zeros((3, starts[-1]))
        metadata: dict[str, object] = {"version": 2}
        notes: list[str] = []
        for places, means in self._in_chunks(points, readings):
            covariance = np.sum(list(means.covariances.values()), axis=0)
            values[places], raw[places] = means.values, means.raw
            variances[places], notes = np.diagonal(covariance), notes + means.notes
            if len(places) == len(values):
                found = as_series(means, list(map(str, places)), np.zeros(1))
                metadata["expectations"] = found = found.select(np.argsort(places).tolist())
                metadata["covariance"] = found.covariance.copy()
        metadata["warnings"] = notes = list(dict.fromkeys(notes))
        warn([note for note in notes if note not in self._warned])
        self._warned.update(notes)
        numbers = np.array([values, root(variances), raw])
        parts = zip(listed, np.hsplit(numbers, starts[1:-1]), strict=False)
        return _FinishedJob(PrimitiveResult([_pub_result(*part) for part in parts], metadata))

    def _place(self, circuit: QuantumCircuit) -> Placed:
        for known, placed in self._placed:
            if known.layout == circuit.layout and known == circuit:
                return placed
        placed = Placed(self._machine, circuit, self._qubits)
        self._placed = [(circuit, placed), *self._placed[: _KEPT - 1]]
        return placed

    def _points(self, pub: EstimatorPub, start: int) -> Iterator[_Point]:
        circuit, sweep, shots = pub.circuit, pub.parameter_values, _shots(pub)
        if read_bits(circuit):
            circuit = circuit.remove_final_measurements(inplace=False)
        each = [
            to_terms(operator, circuit.num_qubits, ALL_LETTERS)
            for operator in np.ravel(pub.observables)
        ]
        wanted = {qubit for terms in each for _, letters in terms for qubit, _ in letters}
        # Qubits without a letter are read too, since they may belong to another one's cluster.
        qubits = sorted(wanted | _active_qubits(circuit)) or [0]
        placed = self._place(_measuring(circuit, qubits))
        bit_of = {qubit: bit for bit, qubit in enumerate(qubits, len(placed.qubits) - len(qubits))}
        each = [
            [
                Term(weight, tuple((bit_of[q], letter) for q, letter in letters))
                for weight, letters in terms
            ]
            for terms in each
        ]
        point_of, observable_of = (
            np.broadcast_to(np.arange(array.size).reshape(array.shape), pub.shape).ravel()
            for array in (sweep, pub.observables)
        )
        names = [parameter.name for parameter in pub.circuit.parameters]
        table = sweep.as_array(pub.circuit.parameters).reshape(sweep.size, len(names))
        for point, numbers in enumerate(table.tolist()):
            places = np.flatnonzero(point_of == point)
            settings = settings_for([each[place] for place in observable_of[places]])
            parameters = dict(zip(names, numbers, strict=True))
            yield _Point(placed, parameters, shots, settings, (start + places).tolist())

    def _calibration(self, qubits: Sequence[int]) -> Calibration:
        return to_calibration(self._machine.calibrate(qubits, *self._settings), qubits)

    def _calibrate_for(self, qubits: set[int]) -> None:
        """Again only if there are new qubits."""
        known = () if self._latest is None else self._latest.qubits or ()
        if self._response is not None and self._is_given:
            whole = self._response
            whole._with(named_qubits=whole._taken_on or whole._named_qubits).select(sorted(qubits))
        elif not qubits.issubset(known):
            self._latest = self._calibration(sorted(qubits.union(known)))
            self._response = Response._of_calibration(self._latest, "auto")

    def _readings(self, points: Sequence[_Point]) -> list[list[Reading]]:
        """Run all circuits: for each point, those of its settings."""
        if not points:
            return []
        self._calibrate_for({qubit for point in points for qubit in point.placed.qubits})
        circuits = [
            (point.placed.variant(setting.rotations, point.parameters), point.shots)
            for point in points
            for setting in point.settings
        ]
        taken = iter(measure_placed(self._machine, circuits))
        if self._follows_drift and self._latest is not None:
            before, self._latest = self._latest, self._calibration(self._latest.qubits or ())
            self._response = Response._of_calibration(before, "auto", self._latest)
        whole = self.response
        return [
            [
                Reading.of_measured(to_measured(next(taken), "The counts"), whole)
                for _ in point.settings
            ]
            for point in points
        ]

    def _in_chunks(
        self, points: Sequence[_Point], readings: Sequence[list[Reading]]
    ) -> Iterator[tuple[list[int], Means]]:
        """The means of as many points at a time as one covariance holds, with their places."""
        places: list[int] = []
        asked: list[Reading] = []
        for point, of_point in zip(points, readings, strict=True):
            if places and len(places) + len(point.places) > _MOST_JOINT:
                yield places, joint_means(asked, self.response)
                places, asked = [], []
            for setting, reading in zip(point.settings, of_point, strict=True):
                asked.append(reading.of_setting(setting, len(places)))
            places += point.places
        if places:
            yield places, joint_means(asked, self.response)


def _shots(pub: EstimatorPub) -> int:
    if not pub.precision > 0:
        raise QunfoldError("The precision must be above 0, since it sets the number of shots.")
    return max(math.ceil(round(pub.precision**-2, 6)), 2)


def _pub_result(pub: EstimatorPub, numbers: Array) -> PubResult:
    values, errors, raw = (array.reshape(pub.shape) for array in numbers)
    metadata = {
        "target_precision": pub.precision,
        "shots": _shots(pub),
        "circuit_metadata": pub.circuit.metadata,
        "raw_evs": raw,
    }
    return PubResult(DataBin(evs=values, stds=errors, shape=pub.shape), metadata)
