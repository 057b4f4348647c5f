"""A circuit's measurements: which qubit each bit reads, and the gates that are put in front."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    Qubit,
)
from qiskit.circuit.classical import expr

from qunfold.core.errors import Doubt, QunfoldError, check_choice, listing, warn

# The place in the whole circuit of each qubit and bit of one of its blocks.
_Places = Mapping[Qubit | Clbit, int]
# In place of a qubit: the bit may keep its first value of 0.
_UNREAD = -1


@dataclass
class _Bits:
    """What is known of the classical bits at one point of a circuit.

    Attributes:
        sources: for each bit, the qubits whose reading it may hold.
        steering: the bits whose present value has decided what the circuit does.
        may_leave: a `break` or `continue` may have skipped what follows.
    """

    sources: dict[int, set[int]] = field(default_factory=dict)
    steering: set[int] = field(default_factory=set)
    may_leave: bool = False

    def copy(self) -> _Bits:
        return _Bits(dict(self.sources), set(self.steering), self.may_leave)

    def become_any_of(self, ways: list[_Bits]) -> None:
        written = {bit for way in ways for bit in way.sources}
        self.sources = {
            bit: set().union(*(way.sources.get(bit, {_UNREAD}) for way in ways)) for bit in written
        }
        self.steering = set().union(*(way.steering for way in ways))
        self.may_leave = any(way.may_leave for way in ways)

    def follow(self, block: QuantumCircuit, outer: list[int]) -> _Bits:
        """Go through a block whose qubits and then bits have the given places."""
        places = dict(zip([*block.qubits, *block.clbits], outer, strict=True))
        for item in block.data:
            if is_measurement(item):
                bit = places[item.clbits[0]]
                before = self.sources.get(bit, {_UNREAD}) if self.may_leave else set()
                self.sources[bit] = before | {places[item.qubits[0]]}
                self.steering.discard(bit)
            elif item.name in ("break_loop", "continue_loop"):
                self.may_leave = True
            elif item.name == "store":
                self._store(item.operation.lvalue, item.operation.rvalue, places)
            elif item.is_control_flow():
                self._branch(item, places)
            elif item.clbits and getattr(item.operation, "definition", None) is not None:
                self.follow(item.operation.definition, _places_of(item, places))
        return self

    def _store(self, target: expr.Expr, value: expr.Expr, places: _Places) -> None:
        if _bits_in(target, places):
            raise QunfoldError(
                "The circuit computes a classical bit, whose errors are not those of any qubit. "
                "Keep the measured bits, and compute it from the result."
            )
        self.steering |= _bits_in(value, places)

    def _branch(self, item: CircuitInstruction, places: _Places) -> None:
        operation, outer = item.operation, _places_of(item, places)
        deciding = _bits_in(getattr(operation, "condition", None), places)
        deciding |= _bits_in(getattr(operation, "target", None), places)
        self.steering |= deciding
        ways = [self.copy().follow(block, outer) for block in operation.blocks]
        if item.name in ("for_loop", "while_loop"):
            # A second round shows what the first one's bits steer.
            ways[0].steering |= deciding
            ways[0].may_leave = self.may_leave
            ways.append(ways[0].copy().follow(operation.blocks[0], outer))
            ways[1].may_leave = self.may_leave
        self.become_any_of(ways if _always_runs(operation) else [*ways, self.copy()])


def _always_runs(operation: ControlFlowOp) -> bool:
    """Whether one of the blocks is run in every shot."""
    if operation.name == "for_loop":
        return bool(operation.params[0])
    if operation.name == "switch_case":
        return CASE_DEFAULT in operation.cases()
    return bool(operation.name == "box" or len(operation.blocks) == 2)


def _places_of(item: CircuitInstruction, places: _Places) -> list[int]:
    return [places[bit] for bit in (*item.qubits, *item.clbits)]


def _bits_in(condition: object, places: _Places) -> set[int]:
    """The bits that a condition, a switch's target or an expression reads."""
    if isinstance(condition, tuple):
        return _bits_in(condition[0], places)
    if isinstance(condition, expr.Expr):
        return set().union(*(_bits_in(leaf.var, places) for leaf in expr.iter_vars(condition)))
    if isinstance(condition, ClassicalRegister):
        return {places[bit] for bit in condition}
    return {places[condition]} if isinstance(condition, Clbit) else set()


def is_measurement(item: CircuitInstruction) -> bool:
    """Whether this is `measure`, or one of IBM's mid-circuit kinds such as `measure_2`."""
    name = item.name
    return (name == "measure" or name.startswith("measure_")) and len(item.clbits) == 1


def _at_the_end(circuit: QuantumCircuit) -> _Bits:
    return _Bits().follow(circuit, [*range(circuit.num_qubits), *range(circuit.num_clbits)])


def read_bits(circuit: QuantumCircuit) -> dict[int, int]:
    """For each classical bit that is written, in order, the qubit last measured into it."""
    found = {}
    for bit, sources in sorted(_at_the_end(circuit).sources.items()):
        found[bit], *others = sorted(sources - {_UNREAD})
        if others:
            raise QunfoldError(
                f"Bit {bit} reads qubit {found[bit]} in some shots and qubit {listing(others)} in "
                "others, so it has no one response. Give each measurement a bit of its own."
            )
    return found


def feed_forward_notes(circuit: QuantumCircuit) -> list[str]:
    """Warnings about bits that no response describes. They are numbered as in the counts."""
    state = _at_the_end(circuit)
    written = sorted(state.sources)
    steering = [place for place, bit in enumerate(written) if bit in state.steering]
    skipped = [place for place, bit in enumerate(written) if _UNREAD in state.sources[bit]]
    notes: list[str] = []
    if steering:
        notes.append(
            Doubt(
                "feed_forward",
                f"Bit {listing(steering)} steers later gates. A wrong reading of it has changed "
                "the state, and cannot be corrected afterwards: unfolding it can be worse than "
                "not. Give it the identity as its response, or take a marginal of the other bits.",
            )
        )
    if skipped:
        notes.append(
            Doubt(
                "feed_forward",
                f"Bit {listing(skipped)} is measured only in some branches, and is a faultless 0 "
                "in the others, which no response describes. Measure it in all, or leave it out.",
            )
        )
    return notes


def measured_qubits(circuit: QuantumCircuit) -> list[int]:
    """The qubit on which each bit of a transpiled circuit is read, for `Response.select`."""
    found = read_bits(circuit)
    if list(found) != list(range(circuit.num_clbits)) or not found:
        raise QunfoldError(
            f"Only the bits {list(found)} of {circuit.num_clbits} are measured. Remove the others, "
            "as with measure_all(add_bits=False)."
        )
    warn([*feed_forward_notes(circuit), *instruction_notes(circuit)])
    qubits = _ReadQubits(found.values())
    qubits.instructions = instructions_of(circuit)
    return qubits


class _ReadQubits(list[int]):
    """It tells `read_response` and `Device.calibrate` which qubits another instruction reads."""

    instructions: dict[int, str]


def instructions_of(circuit: QuantumCircuit) -> dict[int, str]:
    """The qubits that only one of IBM's mid-circuit kinds reads into the counts, with its name."""
    kinds = defaultdict(set)
    for item in map(circuit.data.__getitem__, _last_measurements(circuit)):
        kinds[circuit.find_bit(item.qubits[0]).index].add(item.name)
    return {qubit: min(names) for qubit, names in kinds.items() if "measure" not in names}


def instruction_notes(circuit: QuantumCircuit) -> list[str]:
    """A warning, since a response does not say which instruction it was calibrated with."""
    names = sorted(name for name in circuit.count_ops() if name.startswith("measure_"))
    if not names:
        return []
    text = (
        f"The mid-circuit measurement {listing(names)} has rates of its own. Calibrate with "
        f"instructions={instructions_of(circuit)}. A qubit that `measure` reads too has one "
        "response "
        "for both."
    )
    return [Doubt("mid_circuit", text)]


def read_with(circuit: QuantumCircuit, kinds: Mapping[int, str], backend: Any) -> QuantumCircuit:
    """The circuit with some qubits measured by the backend's instruction of another name."""
    made = circuit.copy_empty_like()
    for item in circuit.data:
        name = kinds.get(circuit.find_bit(item.qubits[0]).index) if is_measurement(item) else None
        if name is not None:
            check_choice("instruction", name, getattr(backend, "operation_names", ()))
        made.append(
            item.replace(operation=backend.target.operation_from_name(name)) if name else item
        )
    return made


def are_in_order(circuit: QuantumCircuit) -> bool:
    """Whether the registers, one after another, are just the circuit's bits."""
    return bool([bit for register in circuit.cregs for bit in register] == circuit.clbits)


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
