"""Gates that are put in front of a circuit's measurements: rotations to a basis, and flips."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from qiskit import QuantumCircuit
from qiskit.circuit import Qubit

from qunfold.core.errors import QunfoldError
from qunfold.device.measurements import is_measurement, read_bits


def _last_measurements(circuit: QuantumCircuit) -> dict[int, int]:
    """By the place of a measurement in the circuit, the bit of the counts that it gives."""
    bit_of = {clbit: bit for bit, clbit in enumerate(read_bits(circuit))}
    last = {
        bit_of[circuit.find_bit(item.clbits[0]).index]: place
        for place, item in enumerate(circuit.data)
        if is_measurement(item)
    }
    return {place: bit for bit, place in last.items()}


def rotated(circuit: QuantumCircuit, rotations: Iterable[tuple[int, str]]) -> QuantumCircuit:
    """The circuit with some bits of its counts measured in "X" or "Y"."""
    bases, bit_at, turned = dict(rotations), _last_measurements(circuit), circuit.copy_empty_like()
    read = list(read_bits(circuit).values())
    for bit in bases:
        if bit not in bit_at.values() or (read.count(read[bit]) > 1 and bit != _last(read, bit)):
            raise QunfoldError(f"Bit {bit} is not a final measurement, so it cannot be X or Y.")
    for place, item in enumerate(circuit.data):
        basis = bases.get(bit_at.get(place, -1))
        if basis == "Y":
            turned.sdg(item.qubits[0])
        if basis:
            turned.h(item.qubits[0])
        turned.append(item)
    return turned


def _last(read: list[int], bit: int) -> int:
    return max(other for other, qubit in enumerate(read) if qubit == read[bit])


def check_flippable(circuit: QuantumCircuit, how: str) -> None:
    """Refuse a circuit in which an X before a measurement would change what follows."""
    if circuit.has_control_flow_op():
        raise QunfoldError(f"A circuit that acts on its own measurements cannot be {how}.")
    measured = set[Qubit]()
    for item in circuit.data:
        if item.name != "barrier" and measured.intersection(item.qubits):
            raise QunfoldError(f"Only measurements at the end of a circuit can be {how}.")
        if item.clbits and not is_measurement(item):
            raise QunfoldError(f"Measurements inside an instruction cannot be {how}.")
        measured.update(item.qubits if item.clbits else ())


def flipped(circuit: QuantumCircuit, qubits: Collection[int]) -> QuantumCircuit:
    """The circuit with an X before the measurement of some qubits."""
    made = circuit.copy_empty_like()
    for item in circuit.data:
        if item.clbits and circuit.find_bit(item.qubits[0]).index in qubits:
            made.x(item.qubits[0])
        made.append(item, copy=False)
    return made
