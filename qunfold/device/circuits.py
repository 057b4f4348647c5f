"""The states to measure, circuit files, and what a perfect device would read."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import AnnotatedOperation, Gate, Qubit
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Statevector

from qunfold.core import limits
from qunfold.core.arrays import real_number, whole_number
from qunfold.core.errors import QunfoldError, import_extra, located
from qunfold.core.files import Location, decode, locate, read_bytes, replacing
from qunfold.device.measured_bits import read_bits
from qunfold.readout import bits

# A state vector of this many qubits takes 16 MB, and seconds to compute.
_IDEAL_UP_TO = 20
_IDLE = ("barrier", "delay")


def _empty(qubits: int, name: str) -> QuantumCircuit:
    return QuantumCircuit(
        whole_number(qubits, "The number of qubits", most=limits.KEY_BITS), name=name
    )


def ghz_circuit(qubits: int) -> QuantumCircuit:
    """All zeros and all ones, in equal parts."""
    circuit = _empty(qubits, "ghz")
    circuit.h(0)
    for qubit in range(1, qubits):
        circuit.cx(qubit - 1, qubit)
    return circuit


def w_circuit(qubits: int) -> QuantumCircuit:
    """One excitation, handed down a chain of controlled rotations and shared equally."""
    circuit = _empty(qubits, "w")
    circuit.x(0)
    for qubit in range(qubits - 1):
        circuit.cry(2 * math.acos((qubits - qubit) ** -0.5), qubit, qubit + 1)
        circuit.cx(qubit + 1, qubit)
    return circuit


def gaussian_circuit(qubits: int, sigma: float = 3.5) -> QuantumCircuit:
    """Basis states distributed as a normal variable around 2^(n-1), floored and clipped."""
    from scipy.special import ndtr

    size = 2 ** whole_number(
        qubits, "The number of qubits of a Gaussian state", most=limits.MATRIX_QUBITS
    )
    edges = np.concatenate([[-np.inf], np.arange(1, size), [np.inf]])
    chances = np.diff(ndtr((edges - size / 2) / real_number(sigma, "sigma", 1e-3)))
    circuit = _empty(qubits, "gaussian")
    circuit.append(StatePreparation(np.sqrt(chances), normalize=True), range(qubits))
    return circuit


def _is_version_3(text: str) -> bool:
    """Its version line is optional, and that of version 2 is often left out too."""
    code = re.sub(r"//.*|/\*[\s\S]*?\*/", "", text)
    stated = re.search(r"OPENQASM\s+(\d)", code)
    return stated[1] == "3" if stated else bool(re.search(r"stdgates\.inc|\bqubit\b|\$\d", code))


def load_circuit(location: Location) -> QuantumCircuit:
    """The circuit in an OpenQASM 2, OpenQASM 3 or QPY file."""
    path = locate(location)[0]
    with located(path):
        data = read_bytes(path)
        text = "" if data.startswith(b"QISKIT") else decode(data)
        is_version_3 = _is_version_3(text)
        if is_version_3:
            import_extra("qiskit_qasm3_import", "qasm3")
        try:
            if not text:
                circuits = qpy.load(io.BytesIO(data))
            elif is_version_3:
                circuits = [qasm3.loads(text)]
            else:
                legacy = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
                circuits = [
                    qasm2.loads(text, include_path=[path.parent], custom_instructions=legacy)
                ]
        except Exception as error:  # each of the three parsers has errors of its own
            raise QunfoldError(f"This is not a whole OpenQASM or QPY circuit: {error}") from None
        if len(circuits) != 1:
            raise QunfoldError(
                f"The file holds {len(circuits)} circuits. Save the one to measure alone."
            )
        return circuits[0]


def with_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit itself if it measures, else a copy that reads qubit i into bit i."""
    if not isinstance(circuit, QuantumCircuit):
        raise QunfoldError(f"Expected a QuantumCircuit; got {type(circuit).__name__}.")
    if circuit.parameters:
        raise QunfoldError("The circuit has free parameters. Assign them values first.")
    return ending_in_measurements(circuit)


def ending_in_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """The same for a circuit that may still have parameters."""
    if read_bits(circuit):
        return circuit
    if circuit.layout is not None:
        raise QunfoldError(
            "The transpiled circuit measures nothing. Add measurements before transpiling."
        )
    measuring = circuit.copy()
    if circuit.num_clbits == circuit.num_qubits:
        measuring.measure(range(circuit.num_qubits), range(circuit.num_qubits))
    else:
        measuring.measure_all()
    return measuring


def ideal_probabilities(circuit: QuantumCircuit) -> dict[str, float] | None:
    """What a perfect device would read; None if the circuit is too wide or not unitary."""
    measuring = with_measurements(circuit)
    bare = measuring.remove_final_measurements(inplace=False)
    if bare.num_qubits > _IDEAL_UP_TO or bare.num_clbits or not _is_unitary(bare, set()):
        return None
    read = list(read_bits(measuring).values())
    qubits = sorted(set(read))
    chances = Statevector(bare).probabilities(qubits)
    seen = np.flatnonzero(chances > 1e-14)
    states = bits.BitCounts(bits.from_indices(seen, len(qubits)), chances[seen])
    return states.marginal([qubits.index(qubit) for qubit in read]).to_dict()


def _is_unitary(circuit: QuantumCircuit, used: set[Qubit]) -> bool:
    """Whether it acts as gates alone do. A qubit that is not yet `used` may also be reset."""
    for item in circuit.data:
        operation = item.operation
        if item.name in ("reset", "initialize"):
            if used.intersection(item.qubits):
                return False
        elif not isinstance(operation, Gate | AnnotatedOperation) and item.name not in _IDLE:
            inner = getattr(operation, "definition", None)
            if inner is None or item.clbits:
                return False
            pairs = zip(inner.qubits, item.qubits, strict=True)
            if not _is_unitary(inner, {inner for inner, outer in pairs if outer in used}):
                return False
        used.update(() if item.name in (*_IDLE, "reset") else item.qubits)
    return True


def without_boxes(circuit: QuantumCircuit) -> QuantumCircuit:
    """The contents of each box in its place, for backends that know no boxes."""
    if not circuit.has_control_flow_op():
        return circuit
    flat = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "box":
            body = without_boxes(item.operation.body)
            flat.compose(body, item.qubits, item.clbits, inplace=True, inline_captures=True)
        elif item.is_control_flow():
            blocks = map(without_boxes, item.operation.blocks)
            flat.append(item.replace(operation=item.operation.replace_blocks(list(blocks))))
        else:
            flat.append(item)
    return flat


def export_circuits(circuits: Iterable[QuantumCircuit], path: Location) -> None:
    """Write circuits to one QPY file, to be run elsewhere."""
    if Path(path).suffix.lower() != ".qpy":
        raise QunfoldError(f"{path}: circuits are exported as QPY, so the name must end in .qpy.")
    with replacing(path) as scratch, scratch.open("wb") as file:
        qpy.dump(list(circuits), file)
