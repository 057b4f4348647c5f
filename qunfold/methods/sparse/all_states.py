"""IBU and inversion over all 2^n states, one cluster of qubits at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices, along_rows, falling
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.progress import track
from qunfold.methods.base import Method
from qunfold.methods.ibu_loop import after, iterate
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.neighbours import Folds, Neighbours
from qunfold.methods.sparse.observed_strings import ObservedStrings, competing_weights, sparse_ibu
from qunfold.methods.sparse.solution import NEGLIGIBLE, SparseSolution
from qunfold.methods.sparse.stopping_rule import StoppingRule
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.pseudo_counts import pseudo_counts

if TYPE_CHECKING:
    from qunfold.methods.ibu import IBU

# Past limits.LISTED_QUBITS a result lists at most this many, which keeps it within a gigabyte.
_MOST_REPORTED = 2**20

# Where the automatic choice ends: by then the leading strings of a sparse state have settled.
MOST_ITERATIONS = 100
# It ends sooner once an iteration moves under this share of the shots, which is two in 10,000.
_SETTLED = 2e-4
# A state with under this many shots counts as empty. On a floor of filled states, sparsity would
# only amplify their fluctuations.
_EMPTY = 0.5
# Past this many states x iterations, toys run among the filled strings only: those
# with a thousandth of a shot or more, and no more of them than a search of pairs takes in seconds.
_MOST_FOR_TOYS = 2**21
_LEAST_FILLED = 1e-3
_MOST_FILLED = 2**17


class AllStates(SparseSolution):
    """An exact result over all states, of which those that hold anything are reported."""

    def __init__(self, problem: Problem, method: Method, what: str) -> None:
        limits.check_vector_qubits(problem.readout.width, what)
        super().__init__(problem, method)
        self.observed = bits.to_indices(problem.counts.bits)

    def _report_vector(self, vector: Array) -> None:
        wanted, strings = bits.to_indices(self.requested), None
        if self.readout.width <= limits.LISTED_QUBITS:
            kept = np.arange(len(vector))
        else:
            kept = np.flatnonzero(np.abs(vector) > NEGLIGIBLE)
            if len(kept) > _MOST_REPORTED:
                largest = np.argpartition(-np.abs(vector[kept]), _MOST_REPORTED)
                kept = kept[largest[:_MOST_REPORTED]]
            kept = np.concatenate([kept[falling(vector[kept])], np.setdiff1d(wanted, kept)])
            strings = bits.from_indices(kept, self.readout.width)
        self.kept = kept
        self._report(vector[kept], strings, np.flatnonzero(np.isin(kept, wanted)))

    def as_vector(self, counts: Array) -> Array:
        """Counts of the measured strings as a vector over all states."""
        vector = np.zeros(2**self.readout.width)
        vector[self.observed] = counts
        return vector

    def inverted(self, readout: Readout, counts: Array) -> Array:
        """The exact inverse over all states."""
        return readout.inverse().fold(self.as_vector(counts))

    def inverse(self) -> tuple[Array, Array]:
        data = self.problem.measured
        added = pseudo_counts(self.as_vector(data.values / data.mean_weight)) * data.mean_weight**2
        variances = self.readout.inverse().squared.fold(self.as_vector(data.variances) + added)
        exact = self.inverted(self.readout, self.problem.counts.counts)
        return exact[self.kept], variances[self.kept]

    def notes(self) -> list[str]:
        shots = self.problem.counts.counts.sum()
        if len(self.values) < _MOST_REPORTED or abs(shots - self.values.sum()) <= 1e-6 * shots:
            return []
        return [
            Doubt(
                "states_left_out",
                f"Only the largest {_MOST_REPORTED} states are reported; the others hold "
                f"{shots - self.values.sum():.4g} shots.",
            )
        ]


class AllStatesInverse(AllStates):
    """It is linear, so its statistics have closed forms."""

    def __init__(self, problem: Problem, method: Method) -> None:
        super().__init__(problem, method, "Invert")
        self._report_vector(self.inverted(self.readout, problem.counts.counts))

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        return self.inverted(readout, counts)[self.kept]

    def apply(self, counts: Array) -> Array:
        return np.column_stack([self.unfold_with(self.readout, column) for column in counts.T])

    def unfold_fold_of(self, truth: bits.BitCounts, seed: int) -> Array:
        vector = truth.dense()
        return (self.readout.inverse().fold(self.readout.fold(vector)) - vector)[self.kept]

    def resolution_of(self, places: Indices) -> Array:
        return np.asarray(np.arange(len(self.values))[:, None] == places, dtype=np.float64)

    @property
    def prefers_toys(self) -> bool:
        return False


class AllStatesIBU(AllStates):
    """The same iterations as the dense IBU, in place and without derivatives."""

    method: IBU

    def __init__(self, problem: Problem, method: IBU) -> None:
        super().__init__(problem, method, "IBU(support='all')")
        states = 2**self.readout.width
        self._prior = np.array(method.prior) if isinstance(method.prior, tuple) else None
        if self._prior is not None and len(self._prior) != states:
            raise QunfoldError(f"The prior has {len(self._prior)} bins, not {states}.")
        if problem.sector is not None:
            prior = np.ones(states) if self._prior is None else self._prior
            is_inside = problem.sector.allowed.holds(bits.all_states(self.readout.width))
            self._prior = prior * problem.sector.reweighting(prior, is_inside)
        self._sparsity = 0.0 if isinstance(method.sparsity, str) else method.sparsity
        if isinstance(method.iterations, str):
            self.method, vector = self._choose(method)
        else:
            self._iterations = method.iterations
            vector = self._run(self.readout, problem.counts.counts, self.observed)
        self._report_vector(vector)

    def _choose(self, method: IBU) -> tuple[IBU, Array]:
        """Iterate until the result settles, and add sparsity if the leading strings stay low.

        An empty state takes shots when its count fluctuates up, and cannot give any when it
        fluctuates down. No number of iterations returns those shots to the leading strings.
        """
        self._iterations, vector, has_overshot = self._until_settled()
        method = replace(method, iterations=self._iterations)
        is_mostly_empty = 2 * np.count_nonzero(vector < _EMPTY) > len(vector)
        if has_overshot or not is_mostly_empty or not isinstance(method.sparsity, str):
            return method, vector
        on_observed = replace(method, prior=None, support="observed")
        sparsity = ObservedStrings(self.problem, on_observed).method.sparsity
        if not sparsity:
            return method, vector
        del vector
        self._sparsity = float(sparsity)
        vector = self._run(self.readout, self.problem.counts.counts, self.observed)
        return replace(method, sparsity=sparsity), vector

    def _iterate(self, readout: Readout, counts: Array, seen: Indices) -> Iterator[Array]:
        """The iterations without end, for counts of the states `seen`."""

        def backfold(ratios: Array) -> Array:
            vector = np.zeros(2**readout.width)
            vector[seen] = ratios
            return readout.backfold(vector)

        prior = np.broadcast_to(1.0, 2**readout.width) if self._prior is None else self._prior
        reweight = self._competing if self._sparsity else None
        return iterate(lambda values: readout.fold(values)[seen], backfold, counts, prior, reweight)

    def _competing(self, values: Array) -> Array:
        # In place and in pieces, since a vector of all states may take half a gigabyte.
        for piece in values.reshape(-1, min(len(values), 2**16)):
            piece[:] = competing_weights(piece, self._sparsity)
        return values

    def _run(self, readout: Readout, counts: Array, seen: Indices) -> Array:
        return after(self._iterations, self._iterate(readout, counts, seen))

    def _until_settled(self) -> tuple[int, Array, bool]:
        counts = np.maximum(self.problem.counts.counts, 0.0)
        rule = StoppingRule(self.readout, self.problem.counts)
        before: Array = np.zeros(len(self.observed))
        steps = islice(self._iterate(self.readout, counts, self.observed), MOST_ITERATIONS)
        for done, values in enumerate(track(steps, MOST_ITERATIONS, "Iterations"), 1):
            seen = values[self.observed]
            is_settled = np.abs(seen - before).sum() < _SETTLED * seen.sum()
            has_overshot = done > 1 and rule.refuses(before, seen)
            if is_settled or has_overshot:
                break
            before = seen
        return done, values, has_overshot

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        return self._run(readout, counts, self.observed)[self.kept]

    def unfold_fold_of(self, truth: bits.BitCounts, seed: int) -> Array:
        vector = truth.dense()
        unfolded = self._run(self.readout, self.readout.fold(vector), np.arange(len(vector)))
        return (unfolded - vector)[self.kept]

    @cached_property
    def _filled(self) -> tuple[Indices, Neighbours] | None:
        """The strings that hold nearly all shots, where toys over all states would be slow."""
        if 2**self.readout.width * self._iterations <= _MOST_FOR_TOYS:
            return None
        size = min(np.count_nonzero(self.values > _LEAST_FILLED), _MOST_FILLED)
        filled = falling(self.values)[:size]
        true = self.rows[filled]
        return filled, Neighbours(self.readout, true, self.values[filled], self.problem.counts.bits)

    def _among_filled(self, filled: Indices, folds: Folds, counts: Array) -> Array:
        prior = np.ones(len(filled)) if self._prior is None else self._prior[self.kept[filled]]
        values = np.zeros((len(self.values), *counts.shape[1:]))
        values[filled] = sparse_ibu(
            folds, counts, along_rows(prior, counts), self._iterations, self._sparsity
        )
        return values

    def unfold_replica(self, readout: Readout) -> Array:
        if self._filled is None:
            return super().unfold_replica(readout)
        filled, neighbours = self._filled
        return self._among_filled(filled, neighbours.replica(readout), self.problem.counts.counts)

    def apply(self, counts: Array) -> Array:
        if self._filled is None:
            return np.column_stack([self.unfold_with(self.readout, one) for one in counts.T])
        filled, neighbours = self._filled
        return self._among_filled(filled, neighbours.folds, counts)
