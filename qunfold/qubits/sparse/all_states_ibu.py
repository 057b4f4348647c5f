"""IBU over all states."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count, islice

import numpy as np
from scipy.sparse import csr_array

from qunfold.core.arrays import Array, Indices, along_rows, divide, falling
from qunfold.core.errors import QunfoldError
from qunfold.core.tasks import track
from qunfold.methods import IBU
from qunfold.qubits.sparse.all_states import AllStates
from qunfold.qubits.sparse.estimator import SparseProblem
from qunfold.qubits.sparse.iterations import competing_weights, sparse_ibu
from qunfold.qubits.sparse.neighbours import Neighbours
from qunfold.qubits.sparse.observed_strings import ObservedStrings
from qunfold.qubits.sparse.stopping_rule import StoppingRule
from qunfold.readout import bits
from qunfold.readout.model import Readout

# Where the automatic choice ends: by then the leading strings of a sparse state have settled.
MOST_ITERATIONS = 100
# It ends sooner once an iteration moves under this share of the shots, which is two in 10,000.
_SETTLED = 2e-4
# A state with under this many shots counts as empty. On a floor of filled states, sparsity would
# only amplify their fluctuations.
_EMPTY = 0.5
# Past this many states x iterations (some 30 ms), toys run among the filled strings only: those
# with a thousandth of a shot or more, and no more of them than a search of pairs takes in seconds.
_AFFORDABLE = 2**21
_LEAST_FILLED = 1e-3
_MOST_FILLED = 2**17


class AllStatesIBU(AllStates):
    """The same iterations as the dense IBU, in place and without derivatives."""

    method: IBU

    def __init__(self, problem: SparseProblem, method: IBU) -> None:
        super().__init__(problem, "IBU(support='all')")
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
            self.method, self._iterations = method, method.iterations
            vector = self._run(self.readout, problem.signal.counts, self.observed)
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
        sparsity = ObservedStrings(self.problem, IBU(self._iterations)).method.sparsity
        if not sparsity:
            return method, vector
        del vector
        self._sparsity = float(sparsity)
        vector = self._run(self.readout, self.problem.signal.counts, self.observed)
        return replace(method, sparsity=sparsity), vector

    def _iterate(self, readout: Readout, counts: Array, seen: Indices) -> Iterator[Array]:
        """The iterations without end, for counts of the states `seen`."""
        counts, ratio = np.maximum(counts, 0.0), np.zeros(2**readout.width)
        values = np.ones(len(ratio)) if self._prior is None else self._prior.copy()
        for _ in count():
            ratio[seen] = divide(counts, readout.fold(values)[seen])
            values *= readout.backfold(ratio)
            # Left to decay, empty states reach subnormal numbers, which are very slow.
            values[values < 1e-150] = 0.0
            yield values
            if self._sparsity:
                # In pieces, since a temporary vector of all states may take half a gigabyte.
                for piece in values.reshape(-1, min(len(values), 2**16)):
                    piece[:] = competing_weights(piece, self._sparsity)

    def _run(self, readout: Readout, counts: Array, seen: Indices) -> Array:
        return next(islice(self._iterate(readout, counts, seen), self._iterations - 1, None))

    def _until_settled(self) -> tuple[int, Array, bool]:
        counts = np.maximum(self.problem.signal.counts, 0.0)
        rule = StoppingRule(self.readout, self.problem.signal)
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

    def unfold_fold_of(self, truth: bits.BitCounts) -> Array:
        vector = truth.dense()
        unfolded = self._run(self.readout, self.readout.fold(vector), np.arange(len(vector)))
        return (unfolded - vector)[self.kept]

    @cached_property
    def _filled(self) -> tuple[Indices, Neighbours] | None:
        """The strings that hold nearly all shots, where toys over all states would be slow."""
        if 2**self.readout.width * self._iterations <= _AFFORDABLE:
            return None
        size = min(np.count_nonzero(self.values > _LEAST_FILLED), _MOST_FILLED)
        filled = falling(self.values)[:size]
        true = self.bins.rows[filled]
        return filled, Neighbours(self.readout, true, self.values[filled], self.problem.strings)

    def _among_filled(self, filled: Indices, matrix: csr_array, counts: Array) -> Array:
        prior = np.ones(len(filled)) if self._prior is None else self._prior[self.kept[filled]]
        values = np.zeros((len(self.values), *counts.shape[1:]))
        counts = np.maximum(counts, 0.0)
        values[filled] = sparse_ibu(
            matrix, counts, along_rows(prior, counts), self._iterations, self._sparsity
        )
        return values

    def unfold_replica(self, readout: Readout) -> Array:
        if self._filled is None:
            return super().unfold_replica(readout)
        filled, neighbours = self._filled
        return self._among_filled(filled, neighbours.replica(readout), self.problem.signal.counts)

    def unfold_counts(self, counts: Array) -> Array:
        if self._filled is None:
            return np.column_stack([self.unfold_with(self.readout, one) for one in counts.T])
        filled, neighbours = self._filled
        return self._among_filled(filled, neighbours.matrix, counts)
