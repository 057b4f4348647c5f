"""A backend or a sampler: its limits, and how a job is submitted and read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    ClassicalRegister,
)
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qunfold.core.errors import QunfoldError
from qunfold.device.fingerprints import of_circuit, plain
from qunfold.device.measured_bits import are_in_order
from qunfold.device.queued_jobs import Queue
from qunfold.device.stored_counts import RawCounts
from qunfold.readout import bits
from qunfold.readout.counts import of_backend_result, to_counts
from qunfold.readout.shots import Shots
from qunfold.readout.vendor_results import NOT_BITS, sampler_masks

_SIMULATORS = {"AerBackend", "BasicSimulator", "FakeBackendV2", "GenericBackendV2"}
# Aer seeds each shot with the next number, and each circuit of a job this much further on. With
# more shots than that, circuits share theirs.
_AER_STRIDE = 2113
# IBM refuses a sampler's job of more circuits x shots.
_IBM_EXECUTIONS = 10**7

# The number of a shot's mask, where the sampler twirls, is kept as so many further bits.
MASK_BITS = 16


def _classes(item: object) -> set[str]:
    return {kind.__name__ for kind in type(item).__mro__}


class Runner:
    """A backend or a sampler, with the backend that circuits are transpiled for if there is one."""

    def __init__(
        self,
        runner: BackendV2 | BaseSamplerV2,
        backend: BackendV2 | None,
        store: MutableMapping[str, RawCounts] | None = None,
        fetch: Callable[[str], Any] | None = None,
    ) -> None:
        if not hasattr(runner, "run"):
            raise QunfoldError(f"Expected a BackendV2 or a SamplerV2; got {type(runner).__name__}.")
        # Aer's sampler has no public way to its backend.
        behind: Any = getattr(runner, "backend", None) or getattr(runner, "_backend", None)
        behind = (
            runner if isinstance(runner, BackendV2) else behind() if callable(behind) else behind
        )
        self.runner, self._behind = runner, behind
        self.backend: BackendV2 | None = behind if backend is None else backend
        self.queue = (
            Queue(self.backend, store, fetch, self._is_simulator) if self.is_remote else None
        )

    @property
    def _is_simulator(self) -> bool:
        return bool(_classes(self._behind) & _SIMULATORS)

    @property
    def _is_ibms_sampler(self) -> bool:
        modules = (kind.__module__ for kind in type(self.runner).__mro__)
        is_ibms = any(module.startswith("qiskit_ibm_runtime") for module in modules)
        return is_ibms and not isinstance(self.runner, BackendV2)

    @property
    def is_remote(self) -> bool:
        """Whether its jobs wait in a queue and cost time, or rehearse that."""
        return self._is_ibms_sampler or not (self._is_simulator or self._behind is None)

    @property
    def twirls(self) -> bool:
        """Whether it is a sampler that twirls the measurements by itself."""
        twirling = getattr(getattr(self.runner, "options", None), "twirling", None)
        return getattr(twirling, "enable_measure", None) is True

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
        return _IBM_EXECUTIONS if self._is_ibms_sampler else np.inf

    def described(self) -> object:
        """What tells its counts from another runner's. Hardware drifts, and keeps only its name."""
        found_backend, runner = self._behind, self.runner
        settings = [type(runner).__name__, getattr(found_backend, "name", None)]
        if runner is not found_backend:
            settings += [plain(getattr(runner, name, None)) for name in ("options", "seed")]
        if self._is_simulator:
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
        would_share = self._is_simulator and (shots > _AER_STRIDE or self._is_ibms_sampler)
        # IBM's local sampler and qiskit's own start every circuit of a job from the same seed.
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
            return of_result(self._result(circuits, shots, seed, **seeded), circuits)
        circuits = [_with_bits_in_order(circuit) for circuit in circuits]
        with _reseeded(runner, self._behind, seed):
            results = self._result(circuits, shots, seed)
        return [_of_pub(*pair, self.twirls) for pair in zip(results, circuits, strict=True)]

    def _result(self, circuits: list[QuantumCircuit], shots: int, seed: int, **options: int) -> Any:
        submit = partial(self.runner.run, circuits, shots=shots, **options)
        if self.queue is None:
            return submit().result()
        return self.queue.result(
            submit, lambda: [self.described(), shots, seed, *map(of_circuit, circuits)]
        )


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


def _of_pub(result: Any, circuit: QuantumCircuit, is_twirled: bool) -> bits.BitCounts:
    if not hasattr(result, "join_data"):
        raise QunfoldError(f"The runner returned a {type(result).__name__}, not counts.")
    read = result.join_data() if are_in_order(circuit) else result.data[circuit.cregs[-1].name]
    counts = to_counts(read)
    if counts is None:
        raise QunfoldError(NOT_BITS)
    if not is_twirled:
        return counts.at_width(circuit.num_clbits, trust_width=True)
    rows = read.to_bool_array("little").astype(np.uint8)
    shots = Shots.in_blocks(rows, sampler_masks(result.metadata, {}) or 1)
    assert shots.batch is not None
    return bits.BitCounts(
        np.hstack([shots.rows, bits.from_indices(shots.batch, MASK_BITS)]), shots.counts
    )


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
