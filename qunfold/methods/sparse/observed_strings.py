"""IBU among the strings that were measured, at any width.

With a sector, it takes misread shots back inside, and leaves the true share outside.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, along_rows, divide, falling
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.seeds import Stream, generator
from qunfold.methods.ibu_loop import after, iterate
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.neighbours import Folds, Neighbours
from qunfold.methods.sparse.solution import NEGLIGIBLE, SparseSolution
from qunfold.methods.sparse.stopping_rule import StoppingRule, schedule
from qunfold.readout import bits
from qunfold.readout.model import Readout, flip_rates
from qunfold.readout.sectors import Allowed, SectorShare

if TYPE_CHECKING:
    from qunfold.methods.ibu import IBU

# Simulated experiments in a closure test. A tenth of one experiment's variance is left as noise.
_CLOSURE_EXPERIMENTS = 10

# A string that was never read is judged by the chance of each bit, given this many before it.
_MEMORY = 4
# Each string read outside proposes its likeliest repairs. More than two only blur the result.
_REPAIRS = 2
# No repair starts with more shots than this, since it was never seen.
_MOST_UNSEEN = 0.5
# The outside's weight is sought within e^±40, by halving that range until it is known to 1e-8.
_LOG_RANGE, _HALVINGS = 40.0, 33


class ObservedStrings(SparseSolution):
    """The true states are limited to the measured strings."""

    method: IBU

    def __init__(self, problem: Problem, method: IBU) -> None:
        super().__init__(problem, method)
        if isinstance(method.prior, tuple):
            raise QunfoldError("On observed strings the prior must be None or 'flat'.")
        self._measured = bits.BitCounts(problem.counts.bits, np.maximum(problem.counts.counts, 0.0))
        self._pairs = self._pairs_of(self.readout, self._measured)
        self._rule = StoppingRule(self.readout, problem.counts)
        self.method, values = self._choose(schedule(method, problem))
        is_kept = (values > NEGLIGIBLE) | (self.method.support == "listed")
        if problem.sector is None:
            # A string that may be real stays listed, with its error, even if sparsity erased it.
            is_kept[self._rule.significant] = True
        kept = falling(values)
        kept = kept[is_kept[kept]]
        strings, wanted = self._pairs.true, np.empty(0, dtype=np.intp)
        if len(self.requested):
            strings = np.concatenate([strings, self.requested])
            places = bits.distinct(strings)[1]
            first = np.unique(places, return_index=True)[1]
            wanted = first[places[len(values) :]]
            kept = np.concatenate([kept, np.setdiff1d(wanted, kept)])
        # A requested string that was never measured reads the zero appended to the values.
        self._kept = np.minimum(kept, len(values))
        self._report(self._reported(values), strings[kept], np.flatnonzero(np.isin(kept, wanted)))

    def _pairs_of(self, readout: Readout, measured: bits.BitCounts) -> Pairs:
        sector = self.problem.sector
        return (
            Pairs(readout, measured) if sector is None else SectorPairs(readout, measured, sector)
        )

    def _reported(self, values: Array) -> Array:
        return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[self._kept]

    def _choose(self, candidates: list[IBU]) -> tuple[IBU, Array]:
        """The last setting before one that the stopping rule refuses, and its values."""
        counts = self._measured.counts
        best, *stronger = candidates
        values = self._pairs.run(best, counts)
        for candidate in stronger:
            tried = self._pairs.run(candidate, counts)
            if self._rule.refuses(values, tried):
                break
            best, values = candidate, tried
        return best, values

    def apply(self, counts: Array) -> Array:
        return self._reported(self._pairs.run(self.method, counts))

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        pairs = self._pairs_of(readout, self._measured)
        values = pairs.run(self.method, counts)
        if self.problem.sector is not None:
            # Another readout proposes other repairs.
            values = bits.BitCounts(pairs.true, values).at(self._pairs.true)
        return self._reported(values)

    def unfold_replica(self, readout: Readout) -> Array:
        return self._reported(self._pairs.run(self.method, self._measured.counts, readout))

    def unfold_fold_of(self, truth: bits.BitCounts, seed: int) -> Array:
        # The result depends on which strings were seen, so the fold is drawn shot by shot.
        rng, rows = generator(seed, Stream.CLOSURE), self.rows
        shots, chances = max(round(truth.counts.sum()), 1), truth.counts / truth.counts.sum()
        shift = np.zeros(len(rows))
        for _ in range(_CLOSURE_EXPERIMENTS):
            sample = bits.BitCounts(truth.bits, rng.multinomial(shots, chances).astype(np.float64))
            read = self.readout.read_counts(sample, rng)
            order = falling(read.counts)
            strings, counts = read.bits[order], read.counts[order]
            pairs = self._pairs_of(self.readout, bits.BitCounts(strings, counts))
            unfolded = bits.BitCounts(pairs.true, pairs.run(self.method, counts))
            shift += unfolded.at(rows) - sample.at(rows)
        return shift / _CLOSURE_EXPERIMENTS

    def notes(self) -> list[str]:
        shots, right = self._measured.counts.sum(), self.readout.chance_of_no_flip
        if shots < 2:
            return [
                Doubt(
                    "no_shots",
                    "The data add up to one, but on observed strings IBU goes by numbers of "
                    "shots, even beside a measured_covariance. It hardly corrects such data, and "
                    "its errors are then far too large. Give counts, and their covariance.",
                )
            ]
        unresolved = self.values[self.values < 2].sum() / shots
        if right >= 0.25 and unresolved <= 0.1:
            return []
        return [
            Doubt(
                "rare_strings",
                f"A whole distribution of {self.readout.width} qubits tells little: about "
                f"{100 * right:.2g} % of shots are read without a flip, so a state rarer than "
                f"{min(1 / (right * shots), 1):.1g} is probably never seen, and "
                f"{100 * unresolved:.0f} % of the result lies in strings of under two shots, "
                "which may as well be noise. Rely on the leading strings, on marginal() and on "
                "expectation().",
            )
        ]


def competing_weights(values: Array, sparsity: float) -> Array:
    """The next prior: a true string holding n shots competes with n exp(-sparsity / n)."""
    if not sparsity:
        return values
    # The floor lets a string that nothing else explains keep its shots.
    return np.asarray(values * np.exp(np.maximum(-sparsity / (values + 1e-60), -60.0)))


def sparse_ibu(folds: Folds, data: Array, prior: Array, iterations: int, sparsity: float) -> Array:
    """IBU on a sparse matrix, for one set of counts or for one in each column.

    Its columns are not renormalised: a string that was not observed is evidence too.
    """
    reweight = partial(competing_weights, sparsity=sparsity)
    return after(iterations, iterate(*folds, data, prior, reweight))


class Pairs:
    """The true strings are the measured ones, which must come by falling count.

    Attributes:
        true: the strings that get a value. They start with the measured ones, in their order.
    """

    def __init__(self, readout: Readout, measured: bits.BitCounts) -> None:
        self.true = measured.bits
        self._neighbours = Neighbours(readout, measured.bits, measured.counts, measured.bits)

    def _folds(self, replica: Readout | None) -> Folds:
        return self._neighbours.folds if replica is None else self._neighbours.replica(replica)

    def run(self, method: IBU, counts: Array, replica: Readout | None = None) -> Array:
        """The values for one set of counts, or for one in each column."""
        counts = np.maximum(counts, 0.0)
        prior = counts if method.prior is None else np.ones(counts.shape)
        iterations, sparsity = int(method.iterations), float(method.sparsity)
        return sparse_ibu(self._folds(replica), counts, prior, iterations, sparsity)


def _markov_chain(inside: bits.BitCounts) -> Callable[[bits.Bits], Array]:
    """The chances of any strings, under the chain that some counts suggest."""
    windows = [range(max(bit - _MEMORY, 0), bit + 1) for bit in range(inside.width)]
    tables = []
    for window in windows:
        seen = np.bincount(bits.to_indices(inside.bits, window), inside.counts, 2 ** len(window))
        halves = seen.reshape(2, -1) + 0.5
        tables.append(np.log(halves / halves.sum(axis=0)).ravel())

    def chances(rows: bits.Bits) -> Array:
        logs = (table[bits.to_indices(rows, at)] for table, at in zip(tables, windows, strict=True))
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
        counts, folds = np.maximum(counts, 0.0), self._folds(replica)
        unseen = along_rows(self._unseen, counts) * np.ones(counts.shape[1:])
        prior = counts if method.prior is None else np.ones(counts.shape)
        weights = np.concatenate([prior, unseen])[self._order]
        is_inside = along_rows(self._is_inside.astype(np.float64), counts)

        def balanced(weights: Array) -> Array:
            factor = np.exp(-_LOG_RANGE)
            if self._share > 0:
                inside, outside = (folds.fold(weights * on) for on in (is_inside, 1 - is_inside))
                factor = _outside_factor(counts, inside, outside, self._share)
            return np.asarray(weights * (is_inside + factor * (1 - is_inside)))

        def reweight(values: Array) -> Array:
            competing = competing_weights(values, float(method.sparsity))
            return balanced(np.where(is_inside, competing, values))

        steps = iterate(*folds, counts, balanced(weights), reweight)
        values = after(int(method.iterations), steps)
        return np.asarray(values[np.argsort(self._order)])
