"""The jobs of a device: their seeds, and the names and ages of their stored counts.

Objects are described by all of their attributes, not by a list of those that matter. What is not
understood can only make a description change more often, which costs a run and no wrong counts.
"""

from __future__ import annotations

import dataclasses
import enum
import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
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

from qunfold.core.arrays import Rng
from qunfold.core.errors import Doubt, QunfoldError, warn
from qunfold.core.seeds import Stream, generator
from qunfold.device.measured_bits import are_in_order

# The fields of the nodes of a classical expression, which are not ordinary attributes.
_EXPRESSION_FIELDS = ("op", "left", "right", "operand", "target", "index", "value", "type", "name")
# Settings that say how a job is filed or spread over cores, and not what it gives.
_BOOKKEEPING = ("environment", "executor", "id", "max_execution_time", "log_level")

RawCounts = dict[str, int]

# Two jobs are refused if their counts are the same, and chance would make them so less often.
_LEAST_CHANCE = 1e-9


# Devices are calibrated anew each day, and their readout drifts in between.
_HOURS_APART = 12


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


class Jobs:
    """The jobs of one device.

    Args:
        runner: gives the description of what runs them.
        clock: for hardware, which drifts, gives the time at which its latest job was run.
    """

    def __init__(
        self,
        seed: int,
        store: MutableMapping[str, RawCounts] | None,
        runner: Callable[[], object],
        clock: Callable[[], int] | None = None,
    ) -> None:
        self._clock, self._times, self._has_warned = clock, list[int](), False
        self._seed, self._store, self._describe = seed, store, runner
        self._runs: Counter[str] = Counter()
        self._latest: dict[str, list[RawCounts]] = {}

    def counts(
        self, circuits: list[QuantumCircuit], shots: int, run: Callable[[int], list[RawCounts]]
    ) -> list[RawCounts]:
        """Those in the store, or else those of `run`, with a seed that is far from any other."""
        content = digest((self._seed, shots, list(map(of_instructions, circuits))))
        self._runs[content] += 1
        name = digest(f"{content} {self._runs[content]}")
        keys = [] if self._store is None else self._keys(name, circuits)
        counts = self._stored(keys) or self._stored_by_first_release(name, circuits)
        dated = [f"time-{key}" for key in keys[:1] if self._clock]
        taken = (self._stored(dated) or [{}])[0].get("time", 0)
        if not counts:
            counts = run(int(name[:7], 16) * 8)
            _check_fresh(counts, self._latest.get(content))
            self._latest[content] = counts
            taken = self._clock() if self._clock else 0
            if self._store is not None:
                self._store.update({key: {"time": taken} for key in dated})
                self._store.update(zip(keys, counts, strict=True))
        self._check_age(taken)
        return counts

    def _check_age(self, taken: int) -> None:
        """Warn once of counts from different days. Those that were stored without a time have 0."""
        self._times = sorted([*self._times[:1], *self._times[-1:], taken])
        hours = (self._times[-1] - self._times[0]) / 3600
        if hours > _HOURS_APART and not self._has_warned:
            self._has_warned = True
            apart = f"{hours:.0f} hours" if self._times[0] else "an unknown number of days"
            text = (
                f"These counts were taken {apart} apart, and the readout drifts, so the "
                "calibration may not fit the measurements. To take all anew, use a new store or "
                "output folder."
            )
            warn([Doubt("stored_counts", text)])

    @contextmanager
    def resumable(self) -> Iterator[None]:
        """Work that is interrupted has not been run, so that its next try finds the same jobs."""
        before = self._runs.copy(), self._latest.copy()
        try:
            yield
        except BaseException:
            self._runs, self._latest = before
            raise

    def generator(self, circuit: QuantumCircuit) -> Rng:
        """Random numbers for one run of a circuit, which a repeated analysis draws again."""
        content = digest(("masks", of_instructions(circuit)))
        self._runs[content] += 1
        return generator(self._seed, Stream.MASKS, int(content[:15], 16), self._runs[content])

    def _keys(self, name: str, circuits: list[QuantumCircuit]) -> list[str]:
        described = name, self._describe(), list(map(of_circuit, circuits))
        return _numbered(digest(described), circuits)

    def _stored(self, keys: list[str]) -> list[RawCounts]:
        store = self._store or {}
        return [store[key] for key in keys] if all(key in store for key in keys) else []

    def _stored_by_first_release(
        self, name: str, circuits: list[QuantumCircuit]
    ) -> list[RawCounts]:
        """Its keys left out the runner, and all of a circuit but its plain instructions."""
        counts = self._stored(_numbered(name, circuits))
        if not counts or not all(map(is_told_by_instructions, circuits)):
            return []
        if not getattr(self._store, "is_of_one_device", False):
            warn(
                [
                    Doubt(
                        "stored_counts",
                        "Counts that qunfold 0.1 stored are used again. They do not say which "
                        "backend they are from; if it was another, give this one a store of its "
                        "own.",
                    )
                ]
            )
        return counts


def _numbered(name: str, circuits: list[QuantumCircuit]) -> list[str]:
    return [f"{name[:32]}-{place}" for place in range(len(circuits))]


def _check_fresh(counts: list[RawCounts], before: list[RawCounts] | None) -> None:
    """Refuse a runner that repeats its shots, by a seed that could not be reached."""
    if counts != before:
        return
    free = [count for outcomes in counts for count in sorted(outcomes.values())[:-1]]
    if -sum(math.log(2 * math.pi * count) / 2 for count in free) < math.log(_LEAST_CHANCE):
        raise QunfoldError(
            "Two jobs gave the very same counts, so the runner repeats its shots, and errors would "
            "be too small. Take away its seed."
        )
