"""IBU between the measured strings and the true strings that may have caused them.

With a sector, it takes misread shots back inside, and leaves the true share outside.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, along_rows, divide, falling
from qunfold.methods.ibu_iterations import after, iterate
from qunfold.methods.sparse.neighbours import Neighbours
from qunfold.readout import bits
from qunfold.readout.flip_rates import flip_rates
from qunfold.readout.model import Readout
from qunfold.readout.sectors import Allowed, SectorShare

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from qunfold.methods.ibu import IBU

# A string that was never read is judged by the chance of each bit, given this many before it.
_MEMORY = 4
# Each string read outside proposes its likeliest repairs. More than two only blur the result.
_REPAIRS = 2
# No repair starts with more shots than this, since it was never seen.
_MOST_UNSEEN = 0.5
# The outside's weight is sought within e^±40, by halving that range until it is known to 1e-8.
_LOG_RANGE, _HALVINGS = 40.0, 33


def competing_weights(values: Array, sparsity: float) -> Array:
    """The next prior: a true string holding n shots competes with n exp(-sparsity / n)."""
    if not sparsity:
        return values
    # The floor lets a string that nothing else explains keep its shots.
    return np.asarray(values * np.exp(np.maximum(-sparsity / (values + 1e-60), -60.0)))


def sparse_ibu(
    matrix: csr_array, data: Array, prior: Array, iterations: int, sparsity: float
) -> Array:
    """IBU on a sparse matrix, for one set of counts or for one in each column.

    Columns of `matrix` are not renormalised: a string that was not observed is evidence too.
    """
    reweight = partial(competing_weights, sparsity=sparsity)
    return after(iterations, iterate(matrix.dot, matrix.T.dot, data, prior, reweight))


class Pairs:
    """The true strings are the measured ones, which must come by falling count.

    Attributes:
        true: the strings that get a value. They start with the measured ones, in their order.
    """

    def __init__(self, readout: Readout, measured: bits.BitCounts) -> None:
        self.true = measured.bits
        self._neighbours = Neighbours(readout, measured.bits, measured.counts, measured.bits)

    def _matrix(self, replica: Readout | None) -> csr_array:
        return self._neighbours.matrix if replica is None else self._neighbours.replica(replica)

    def run(self, method: IBU, counts: Array, replica: Readout | None = None) -> Array:
        """The values for one set of counts, or for one in each column."""
        counts = np.maximum(counts, 0.0)
        prior = counts if method.prior is None else np.ones(counts.shape)
        iterations, sparsity = int(method.iterations), float(method.sparsity)
        return sparse_ibu(self._matrix(replica), counts, prior, iterations, sparsity)


def _markov_chain(inside: bits.BitCounts) -> Callable[[bits.Bits], Array]:
    """The chances of any strings, under the chain that some counts suggest."""
    windows = [range(max(bit - _MEMORY, 0), bit + 1) for bit in range(inside.width)]
    tables = []
    for window in windows:
        seen = np.bincount(bits.to_indices(inside.bits, window), inside.counts, 2 ** len(window))
        halves = seen.reshape(2, -1) + 0.5
        tables.append(np.log(halves / halves.sum(axis=0)).ravel())

    def chances(rows: bits.Bits) -> Array:
        logs = (own[bits.to_indices(rows, at)] for own, at in zip(tables, windows, strict=True))
        return np.exp(sum(logs, np.zeros(len(rows))))

    return chances


def _repairs(readout: Readout, measured: bits.BitCounts, sector: Allowed) -> bits.BitCounts:
    """Unseen strings of the sector, one flip from a measured one, and the shots they may hold."""
    is_inside = sector.holds(measured.bits)
    inside = bits.BitCounts(measured.bits[is_inside], measured.counts[is_inside])
    chances, misread = _markov_chain(inside), measured.bits[~is_inside]
    scores, flips = np.zeros(misread.shape), np.eye(measured.width, dtype=np.uint8)
    for bit, (up, down, _) in enumerate(flip_rates(readout)):
        repaired = misread ^ flips[bit]
        fits = sector.holds(repaired)
        scores[fits, bit] = chances(repaired[fits]) * np.where(misread[fits, bit], up, down)
    best = np.argsort(-scores, axis=1)[:, :_REPAIRS]
    proposed = (misread[:, None] ^ flips[best])[np.take_along_axis(scores, best, axis=1) > 0]
    strings = bits.distinct(proposed)[0]
    strings = strings[bits.BitCounts(measured.bits, np.ones(len(is_inside))).at(strings) == 0]
    unseen = inside.counts.sum() * chances(strings) * (1 - readout.chance_of_no_flip)
    return bits.BitCounts(strings, np.minimum(unseen, _MOST_UNSEEN))


def _outside_factor(counts: Array, inside: Array, outside: Array, share: float) -> Array:
    """That on the fold from outside, under which it explains the given share of the counts."""
    wanted, log_factor = share * counts.sum(axis=0), np.zeros(counts.shape[1:])
    odds = divide(inside, outside) + 1e100 * (outside <= 1e-100)
    for halving in range(_HALVINGS):
        explained = (counts / (1 + odds * np.exp(-log_factor))).sum(axis=0)
        log_factor += np.where(explained < wanted, 0.5, -0.5) * _LOG_RANGE / 2**halving
    return np.exp(log_factor)


class SectorPairs(Pairs):
    """The true strings are the measured ones and their repairs.

    Any string that was read outside explains itself best. So at each iteration, the outside as a
    whole is held to the share that the exact inverse gives it.
    """

    def __init__(self, readout: Readout, measured: bits.BitCounts, sector: SectorShare) -> None:
        repairs = _repairs(readout, measured, sector.allowed)
        self.true, self._unseen = np.concatenate([measured.bits, repairs.bits]), repairs.counts
        is_inside, self._share = sector.allowed.holds(self.true), sector.outside
        seen = np.r_[measured.counts, np.full(len(repairs.counts), _MOST_UNSEEN)]
        # The search drops explanations that another outdoes, and one from outside must outdo none.
        seen = np.where(is_inside, seen, np.minimum(seen, np.maximum(seen * self._share, 1.0)))
        self._order = order = falling(seen)
        self._is_inside = is_inside[order]
        self._neighbours = Neighbours(readout, self.true[order], seen[order], measured.bits)

    def run(self, method: IBU, counts: Array, replica: Readout | None = None) -> Array:
        counts, matrix = np.maximum(counts, 0.0), self._matrix(replica)
        unseen = along_rows(self._unseen, counts) * np.ones(counts.shape[1:])
        prior = counts if method.prior is None else np.ones(counts.shape)
        weights = np.concatenate([prior, unseen])[self._order]
        is_inside = along_rows(self._is_inside.astype(np.float64), counts)

        def balanced(weights: Array) -> Array:
            factor = np.exp(-_LOG_RANGE)
            if self._share > 0:
                folds = matrix @ (weights * is_inside), matrix @ (weights * (1 - is_inside))
                factor = _outside_factor(counts, *folds, self._share)
            return np.asarray(weights * (is_inside + factor * (1 - is_inside)))

        def reweight(values: Array) -> Array:
            competing = competing_weights(values, float(method.sparsity))
            return balanced(np.where(is_inside, competing, values))

        steps = iterate(matrix.dot, matrix.T.dot, counts, balanced(weights), reweight)
        values = after(int(method.iterations), steps)
        return np.asarray(values[np.argsort(self._order)])
