"""Jobs on a backend or a sampler: their shots, their seeds, and the names of their stored counts.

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
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel

from qunfold.core.arrays import Rng
from qunfold.core.errors import Doubt, QunfoldError, warn
from qunfold.core.seeds import Stream, generator
from qunfold.device.measurements import are_in_order
from qunfold.readout import bits
from qunfold.readout.counts import of_backend_result, to_counts

_SIMULATORS = {"AerBackend", "BasicSimulator", "FakeBackendV2", "GenericBackendV2"}
# Aer seeds each shot with the next number, and each circuit of a job this much further on. With
# more shots than that, circuits share theirs.
_AER_STRIDE = 2113
# IBM refuses a sampler's job of more circuits x shots.
_IBM_EXECUTIONS = 10**7

# The fields of the nodes of a classical expression, which are not ordinary attributes.
_EXPRESSION_FIELDS = ("op", "left", "right", "operand", "target", "index", "value", "type", "name")
# Settings that say how a job is filed or spread over cores, and not what it gives.
_BOOKKEEPING = ("environment", "executor", "id", "max_execution_time", "log_level")

RawCounts = dict[str, int]

# Two jobs are refused if their counts are the same, and chance would make them so less often.
_LEAST_CHANCE = 1e-9


def _classes(item: object) -> set[str]:
    return {kind.__name__ for kind in type(item).__mro__}


class Runner:
    """A backend or a sampler, with the backend that circuits are transpiled for if there is one."""

    def __init__(self, runner: BackendV2 | BaseSamplerV2, backend: BackendV2 | None) -> None:
        if not hasattr(runner, "run"):
            raise QunfoldError(f"Expected a BackendV2 or a SamplerV2; got {type(runner).__name__}.")
        # Aer's sampler has no public way to its backend.
        behind: Any = getattr(runner, "backend", None) or getattr(runner, "_backend", None)
        behind = (
            runner if isinstance(runner, BackendV2) else behind() if callable(behind) else behind
        )
        self.runner, self._behind = runner, behind
        self.backend: BackendV2 | None = behind if backend is None else backend

    def limit(self, name: str) -> float:
        """The backend's "max_shots" or "max_circuits" for one job."""
        backend = self.backend
        configuration = getattr(backend, "configuration", lambda: None)()
        found = [getattr(backend, name, None), getattr(configuration, name, None)]
        if name == "max_shots" and backend is not None:
            allowed = getattr(backend.options, "validator", {}).get("shots")
            found.append(allowed[1] if isinstance(allowed, tuple) else None)
        return min([self.most_executions, *(int(limit) for limit in found if limit)])

    @property
    def most_executions(self) -> float:
        """The circuits times shots of one job."""
        modules = (kind.__module__ for kind in type(self.runner).__mro__)
        is_ibms = any(module.startswith("qiskit_ibm_runtime") for module in modules)
        return _IBM_EXECUTIONS if is_ibms and not isinstance(self.runner, BackendV2) else np.inf

    def described(self) -> object:
        """What tells its counts from another runner's. Hardware drifts, and keeps only its name."""
        found_backend, runner = self._behind, self.runner
        settings = [type(runner).__name__, getattr(found_backend, "name", None)]
        if runner is not found_backend:
            settings += [plain(getattr(runner, name, None)) for name in ("options", "seed")]
        if _classes(found_backend) & _SIMULATORS:
            # A fake backend adds its noise to its options at its first job, and has no public way
            # to do that sooner.
            if getattr(found_backend, "sim", getattr(found_backend, "_sim", True)) is None:
                getattr(found_backend, "_setup_sim", lambda: None)()
            errors = [
                (name, wires, getattr(known, "error", None), getattr(known, "duration", None))
                for name in sorted(found_backend.target)
                for wires, known in found_backend.target[name].items()
            ]
            settings += [plain(dict(found_backend.options.items())), errors]
        return settings

    def run(self, circuits: list[QuantumCircuit], shots: int, seed: int) -> list[bits.BitCounts]:
        """The counts of all classical bits of each circuit."""
        would_share = bool(_classes(self._behind) & _SIMULATORS) and shots > _AER_STRIDE
        # qiskit's own sampler starts every circuit of a job from the same seed.
        would_share |= "StatevectorSampler" in _classes(self.runner)
        if not would_share or len(circuits) == 1:
            return self._submit(circuits, shots, seed)
        seeds = np.random.SeedSequence(seed).generate_state(len(circuits)) >> 1
        return [self._submit([c], shots, int(s))[0] for c, s in zip(circuits, seeds, strict=True)]

    def _submit(
        self, circuits: list[QuantumCircuit], shots: int, seed: int
    ) -> list[bits.BitCounts]:
        runner = self.runner
        if isinstance(runner, BackendV2):
            seeded = {"seed_simulator": seed} if hasattr(runner.options, "seed_simulator") else {}
            return of_result(runner.run(circuits, shots=shots, **seeded).result(), circuits)
        circuits = [_with_bits_in_order(circuit) for circuit in circuits]
        with _reseeded(runner, self._behind, seed):
            results = runner.run(circuits, shots=shots).result()
        return [_of_pub(*pair) for pair in zip(results, circuits, strict=True)]


def of_result(result: Any, circuits: list[QuantumCircuit]) -> list[bits.BitCounts]:
    """The counts in a backend's result."""
    return [
        of_backend_result(result, place).at_width(circuit.num_clbits, trust_width=True)
        for place, circuit in enumerate(circuits)
    ]


def _with_bits_in_order(circuit: QuantumCircuit) -> QuantumCircuit:
    """Samplers give bits by register. Unless that is their order, a last register holds all."""
    if are_in_order(circuit):
        return circuit
    whole = ClassicalRegister(name="all_bits", bits=circuit.clbits)
    if circuit.has_control_flow_op():
        ordered = circuit.copy()
        ordered.add_register(whole)
        return ordered
    ordered = QuantumCircuit(circuit.qubits, whole, name=circuit.name, metadata=circuit.metadata)
    return ordered.compose(circuit, circuit.qubits, circuit.clbits)


def _of_pub(result: Any, circuit: QuantumCircuit) -> bits.BitCounts:
    counts = to_counts(result if are_in_order(circuit) else result.data[circuit.cregs[-1].name])
    if counts is None:
        raise QunfoldError(f"The runner returned a {type(result).__name__}, not counts.")
    return counts.at_width(circuit.num_clbits, trust_width=True)


@contextmanager
def _reseeded(sampler: Any, backend: Any, seed: int) -> Iterator[None]:
    """A seeded sampler gives every job the same shots. For one job, its seed is mixed with ours."""
    options = getattr(sampler, "options", None)
    places = [
        (getattr(options, "simulator", None), "seed_simulator"),
        (options, "seed_simulator"),
        (getattr(backend, "options", None), "seed_simulator"),
        # qiskit's and Aer's own samplers have no public way to change theirs.
        (sampler, "_seed"),
    ]
    seeds = [(owner, name, getattr(owner, name, None)) for owner, name in places]
    seeds = [setting for setting in seeds if isinstance(setting[2], int | np.integer)]
    try:
        for owner, name, original in seeds:
            mixed = np.random.SeedSequence([abs(int(original or 0)), seed]).generate_state(1)[0]
            setattr(owner, name, int(mixed >> 1))
        yield
    finally:
        for owner, name, original in seeds:
            setattr(owner, name, original)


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
    """

    def __init__(
        self, seed: int, store: MutableMapping[str, RawCounts] | None, runner: Callable[[], object]
    ) -> None:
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
        if not counts:
            counts = run(int(name[:7], 16) * 8)
            _check_fresh(counts, self._latest.get(content))
            self._latest[content] = counts
            if self._store is not None:
                self._store.update(zip(keys, counts, strict=True))
        return counts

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
