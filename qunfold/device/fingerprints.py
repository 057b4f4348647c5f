"""Descriptions of circuits and backends, from which the names and seeds of jobs are made.

Objects are described by all of their attributes, not by a list of those that matter. What is not
understood can only make a description change more often, which costs a run and no wrong counts.
"""

from __future__ import annotations

import dataclasses
import enum
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    ClassicalRegister,
    Clbit,
    ControlledGate,
    Gate,
    Instruction,
    ParameterExpression,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit_aer.noise import NoiseModel

from qunfold.device.measured_bits import are_in_order

# The fields of the nodes of a classical expression, which are not ordinary attributes.
_EXPRESSION_FIELDS = ("op", "left", "right", "operand", "target", "index", "value", "type", "name")
# Settings that say how a job is filed or spread over cores, and not what it gives.
_BOOKKEEPING = ("environment", "executor", "id", "max_execution_time", "log_level")


def digest(described: object) -> str:
    """The SHA-256 of a description."""
    text = described if isinstance(described, str) else repr(described)
    return hashlib.sha256(text.encode()).hexdigest()


def of_circuit(circuit: QuantumCircuit) -> list[object]:
    """All that decides a circuit's counts."""
    return [
        (
            item.name,
            item.label,
            [circuit.find_bit(bit).index for bit in (*item.qubits, *item.clbits)],
            plain(item.params if item.is_standard_gate() else item.operation, circuit),
        )
        for item in circuit.data
    ]


def _attributes(item: Any) -> dict[str, object]:
    if isinstance(item, expr.Expr):
        fields = {name: getattr(item, name, None) for name in _EXPRESSION_FIELDS}
        return fields | ({"var": item.var} if not getattr(item, "standalone", True) else {})
    if dataclasses.is_dataclass(item):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    attributes = dict(vars(item))
    # A gate of a class of its own works out its definition from the rest, and only when asked.
    # qiskit keeps it under this private name, which has to be set for the description to be stable.
    if isinstance(item, Instruction) and type(item) not in (Instruction, Gate, ControlledGate):
        attributes["_definition"] = (
            None if item.base_class.__module__.startswith("qiskit") else item.definition
        )
    return attributes


def plain(item: Any, circuit: QuantumCircuit | None = None) -> object:
    """Anything as nested lists. Classical bits are numbered within `circuit`."""
    if isinstance(item, QuantumCircuit):
        return of_circuit(item)
    if isinstance(item, Clbit) and circuit is not None:
        return "bit", circuit.find_bit(item).index
    if isinstance(item, NoiseModel):
        return plain(item.to_dict())
    if isinstance(item, np.ndarray | np.generic):
        return plain(item.tolist(), circuit)
    if isinstance(item, Mapping):
        kept = (key for key in item if key not in _BOOKKEEPING and "parallel" not in str(key))
        return [(str(key), plain(item[key], circuit)) for key in kept]
    if isinstance(item, set | frozenset):
        return sorted(repr(plain(member, circuit)) for member in item)
    if isinstance(item, list | tuple | ClassicalRegister):
        return [plain(member, circuit) for member in item]
    if isinstance(item, ParameterExpression | enum.Enum | type):
        return str(item)
    if isinstance(item, expr.Expr) or dataclasses.is_dataclass(item) or hasattr(item, "__dict__"):
        return type(item).__name__, plain(_attributes(item), circuit)
    return repr(item)


def of_instructions(circuit: QuantumCircuit) -> list[object]:
    """Names, parameters and wires alone. Seeds come from these, and so did the keys of 0.1."""

    def listed(parameter: object) -> object:
        is_block = isinstance(parameter, QuantumCircuit)
        return of_instructions(parameter) if is_block else np.asarray(parameter).tolist()

    return [
        (
            item.operation.name,
            [listed(parameter) for parameter in item.operation.params],
            [circuit.find_bit(bit).index for bit in (*item.qubits, *item.clbits)],
        )
        for item in circuit.data
    ]


def is_told_by_instructions(circuit: QuantumCircuit) -> bool:
    """Whether `of_instructions` leaves nothing out, and 0.1 read the circuit's bits rightly."""
    known = {*get_standard_gate_name_mapping(), "barrier", "unitary", "initialize"}
    return are_in_order(circuit) and known.issuperset(circuit.count_ops())
