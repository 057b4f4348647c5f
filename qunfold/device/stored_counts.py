"""The counts of finished jobs, which are stored so that none is run twice, and their seeds."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager

from qiskit import QuantumCircuit

from qunfold.core.arrays import Rng
from qunfold.core.errors import Doubt, QunfoldError, warn
from qunfold.core.seeds import Stream, generator
from qunfold.device.fingerprints import digest, is_told_by_instructions, of_circuit, of_instructions

RawCounts = dict[str, int]

# Two jobs are refused if their counts are the same, and chance would make them so less often.
_LEAST_CHANCE = 1e-9


# Devices are calibrated anew each day, and their readout drifts in between.
_HOURS_APART = 12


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
