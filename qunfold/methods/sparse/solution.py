"""What the solutions on many qubits share: their data and values are on lists of strings."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from qunfold.core.arrays import SMALL_STEP, Array, Indices, divide, falling
from qunfold.core.errors import QunfoldError, listing
from qunfold.methods.base import Method, Solution
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.exact_inverse import ExactInverse
from qunfold.methods.sparse.neighbours import folded_values, response_rows
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.sectors import SectorShare

# Covariances cover this many leading strings, besides the requested ones. With the default toys
# such a matrix still has full rank.
LEADING = 64
# Values below this many shots are rounding, and are not reported.
NEGLIGIBLE = 1e-9
# The resolution folds back at most this many strings of the result, which takes a second or so.
_FOLDED_STRINGS = 4096


class SparseSolution(Solution):
    """A solution that never holds a matrix over all states.

    Attributes:
        strings: those of the values; None where they are all states in order.
        covered: the places of the values that get a covariance.
        named: the places of the strings that the user requested.
    """

    method: Method

    def __init__(self, problem: Problem, method: Method) -> None:
        assert problem.requested is not None
        self.problem, self.method = problem, method
        self.readout, self.requested = problem.readout, problem.requested

    def _report(self, values: Array, strings: bits.Bits | None, named: Indices) -> None:
        self.values, self.strings, self.named = values, strings, named
        self.covered = np.union1d(falling(values)[:LEADING], named)

    @property
    def rows(self) -> bits.Bits:
        """The bit string of every value."""
        return bits.all_states(self.readout.width) if self.strings is None else self.strings

    @property
    def counts(self) -> bits.BitCounts:
        """The values with their strings."""
        return bits.BitCounts(self.rows, self.values)

    def reported(self, other: bits.BitCounts) -> Array:
        """Another distribution, as these values are reported."""
        return other.at(self.rows)

    @abstractmethod
    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        """The values under another readout."""

    def unfold_replica(self, readout: Readout) -> Array:
        """The same for a replica of the readout, of which only the spread matters."""
        return self.unfold_with(readout, self.problem.counts.counts)

    @abstractmethod
    def unfold_fold_of(self, truth: bits.BitCounts, seed: int) -> Array:
        """Unfolded less true, for the fold of a truth."""

    def moved_by(self, shifts: Array) -> Array:
        counts = self.problem.counts.counts[:, None]
        above = self.apply(counts + SMALL_STEP * shifts)
        return (above - self.apply(counts - SMALL_STEP * shifts)) / (2 * SMALL_STEP)

    @property
    def jacobian(self) -> Array:
        return self.moved_by(np.eye(len(self.problem.counts.counts)))

    @property
    def prefers_toys(self) -> bool:
        # Finite differences take two unfoldings for each measured string.
        return True

    @property
    def bends(self) -> bool:
        return self.prefers_toys

    def inverse(self) -> tuple[Array, Array]:
        """The exact inverse of each reported string, and its variance from the data."""
        return ExactInverse(self.problem).each(self.rows, self.values)

    def covered_inverse(self) -> tuple[Array, Array]:
        """The exact inverse of the covered strings, with its covariance from all sources."""
        return ExactInverse(self.problem).covariance(self.rows[self.covered])

    def resolution_of(self, places: Indices) -> Array:
        """How the values move with one more true shot of some strings.

        Most strings that such a shot can be read as were never seen. The seen ones stand in for
        them, each in the measure in which it was seen more often than expected.
        """
        strings, counts = self.problem.counts.bits, self.problem.counts.counts.clip(0)
        filled = falling(self.values)[: min(np.count_nonzero(self.values > 1e-3), _FOLDED_STRINGS)]
        truth = bits.BitCounts(self.rows[filled], self.values[filled])
        seen_over_expected = divide(counts, folded_values(self.readout, truth, strings))
        shifts = response_rows(self.readout, self.rows[places], strings) * seen_over_expected
        return self.moved_by((shifts * divide(1.0, np.maximum(shifts.sum(axis=1), 1.0))[:, None]).T)


class InSector(SparseSolution):
    """The distribution given the sector, for as many shots as were taken."""

    def __init__(self, whole: SparseSolution, sector: SectorShare) -> None:
        super().__init__(whole.problem, whole.method)
        self._whole, self._sector = whole, sector
        self._shots, requested = self.problem.counts.counts.sum(), self.requested
        if not (is_allowed := sector.allowed.holds(requested)).all():
            named = listing(bits.to_strings(requested[~is_allowed]))
            raise QunfoldError(f"The strings {named} are outside {sector.allowed.name}.")
        self._inside = np.flatnonzero(sector.allowed.holds(whole.rows))
        if whole.values[self._inside].sum() <= 0:
            raise QunfoldError(
                f"No shot was read inside {sector.allowed.name}, so its distribution is unknown. "
                "Use expectations()."
            )
        rows = whole.rows[self._inside]
        wanted = np.flatnonzero(bits.BitCounts(requested, np.ones(len(requested))).at(rows))
        self._report(self._given(whole.values), rows, wanted)

    def _given(self, values: Array) -> Array:
        inside = values[self._inside]
        return np.asarray(inside * divide(self._shots, inside.sum(axis=0)))

    def apply(self, counts: Array) -> Array:
        return self._given(self._whole.apply(counts))

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        return self._given(self._whole.unfold_with(readout, counts))

    def unfold_replica(self, readout: Readout) -> Array:
        return self._given(self._whole.unfold_replica(readout))

    def unfold_fold_of(self, truth: bits.BitCounts, seed: int) -> Array:
        true = truth.at(self._whole.rows)
        share = truth.counts @ self._sector.allowed.holds(truth.bits) / self._shots
        unfolded = self._given(true + self._whole.unfold_fold_of(truth, seed))
        return unfolded - divide(true[self._inside], share)

    def inverse(self) -> tuple[Array, Array]:
        share, (exact, variances) = 1 - self._sector.outside, self._whole.inverse()
        return exact[self._inside] / share, variances[self._inside] / share**2

    def covered_inverse(self) -> tuple[Array, Array]:
        share, (exact, covariance) = 1 - self._sector.outside, super().covered_inverse()
        # The share's own error scales all strings alike, and dividing by it takes that out.
        scaling = exact * self._sector.error / share
        return exact / share, (covariance - np.outer(scaling, scaling)) / share**2

    def notes(self) -> list[str]:
        return self._whole.notes()


def within_sector(whole: SparseSolution) -> SparseSolution:
    """The part of a solution inside its problem's sector, if that has one."""
    return whole if whole.problem.sector is None else InSector(whole, whole.problem.sector)
