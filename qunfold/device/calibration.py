"""Calibration circuits, and their results as a calibration."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

from qiskit import QuantumCircuit
from qiskit.result import Result

from qunfold.core import limits
from qunfold.core.arrays import whole_number
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.readout.calibration import DESIGNS, DeviceCalibration, calibration_states
from qunfold.readout.counts import CountsLike, of_backend_result, to_counts


def calibration_circuits(
    qubits: int, design: str = "auto", *, repeats: int = 1
) -> list[QuantumCircuit]:
    """Circuits named "cal_<prepared string>".

    Args:
        design: "full" (all 2^n states), "two" (all zeros, all ones), "balanced" (2n to 4n, with
            every pair of qubits equally often in each state), "pairs" (about log2(n)^2, enough
            to find clusters), or "auto": full up to six qubits, and pairs beyond.
        repeats: the odd number of X gates that prepare a 1; more of them amplify gate noise.
    """
    check_choice("design", design, DESIGNS)
    whole_number(qubits, "The number of qubits", most=limits.KEY_BITS)
    if whole_number(repeats, "repeats", most=99) % 2 == 0:
        raise QunfoldError(f"repeats must be odd, or the X gates cancel; got {repeats}.")
    circuits = []
    for prepared in calibration_states(qubits, design):
        circuit = QuantumCircuit(
            qubits, qubits, name=f"cal_{prepared}", metadata={"prepared": prepared}
        )
        ones = [qubit for qubit, digit in enumerate(reversed(prepared)) if digit == "1"]
        for _ in range(repeats if ones else 0):
            circuit.x(ones)
            circuit.barrier()
        circuit.measure(range(qubits), range(qubits))
        circuits.append(circuit)
    return circuits


def calibration_counts(
    circuits: Sequence[QuantumCircuit], results: Result | Iterable[CountsLike]
) -> dict[str, dict[str, float]]:
    """{prepared: {measured: count}} from calibration circuits and what running them gave."""
    if isinstance(results, Result):
        results = [of_backend_result(results, place) for place in range(len(results.results))]
    given = [to_counts(result) for result in results]
    outcomes = [counts for counts in given if counts is not None]
    if not len(circuits) == len(given) == len(outcomes):
        raise QunfoldError(
            f"Expected the counts of {len(circuits)} circuits; got {len(given)} results."
        )
    merged: dict[str, Counter[str]] = {}
    qubits = next((counts.qubits for counts in outcomes if counts.qubits), None)
    for circuit, counts in zip(circuits, outcomes, strict=True):
        if "prepared" not in circuit.metadata:
            raise QunfoldError(f"The circuit {circuit.name!r} is not from calibration_circuits().")
        prepared = circuit.metadata["prepared"]
        clean = (
            (counts.on_qubits(qubits) if qubits else counts)
            .at_width(len(prepared), trust_width=True)
            .to_dict()
        )
        merged.setdefault(prepared, Counter()).update(clean)
    calibration = DeviceCalibration({prepared: dict(counts) for prepared, counts in merged.items()})
    calibration.taken_on = qubits
    return calibration
