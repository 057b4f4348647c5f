"""How far to unfold many qubits: until the leading strings hold what the exact inverse gives.

The inverse is unbiased but noisy string by string; summed over the leading strings it is
precise. Unfolding moves shots towards those strings, and past that sum it invents sparsity.
"""

import numpy as np

from qunfold.core.arrays import Array, Indices, divide
from qunfold.qubits.sparse.neighbours import inverse_rows
from qunfold.readout import bits
from qunfold.readout.model import Readout

# The inverse is worked out for so many leading strings, and so many pairs of strings, at most.
# Both bound its time to a small part of that of the unfolding.
_MOST_STRINGS = 400
_MOST_PAIRS = 2e7
# The very first strings are those that hold this share of the shots. Like the pulls in
# `has_overshot`, it is a judgement, which the distances that `make bench` prints bear out.
_PEAK_SHARE = 0.3
# A string is there if its inverse is this many errors above zero, as that of one empty string in
# 700 is by chance. It is being erased if it lies this many errors below its inverse.
_SIGNIFICANT, _ERASED = 3.0, 2.0
# From this many errors a string is worth listing, even if the result leaves it empty.
_HINTED = 2.0


class StoppingRule:
    """The inverse's totals for two sets of strings: all that recur, and the very first."""

    def __init__(self, readout: Readout, measured: bits.BitCounts) -> None:
        """`measured` must come by falling count."""
        self.counts = counts = measured.counts
        most = int(min(_MOST_STRINGS, max(_MOST_PAIRS / len(counts), 20)))
        size = min(int((counts >= 3).sum() or (counts >= 2).sum()), most)
        self.totals: list[tuple[int, float, float]] = []
        self._exact, self._errors = np.zeros((2, size))
        if not size:
            return
        rows = inverse_rows(readout, measured.bits[:size], measured.bits)
        self._exact, self._errors = rows @ counts, np.sqrt(rows**2 @ counts)
        peaks = min(int(np.searchsorted(np.cumsum(counts), _PEAK_SHARE * counts.sum())) + 1, size)
        self._add(size, rows.sum(axis=0) - self._own_part(rows))
        self._add(peaks, rows[:peaks].sum(axis=0))

    def _own_part(self, rows: Array) -> Array:
        """Holds each shot out of the choice of the set.

        A shot that alone lifted its string into the set does not count for that string.
        """
        counts, size = self.counts, len(rows)
        least = counts[size - 1]
        # Of the strings tied at the least count, only this share is in the set.
        share = (counts[:size] == least).sum() / (counts == least).sum()
        lifted = (counts[:size] == least) + (1 - share) * (counts[:size] == least + 1)
        is_borderline = size < len(counts) and counts[size] >= least - 1
        return np.pad(np.diagonal(rows) * lifted * is_borderline, (0, len(counts) - size))

    def _add(self, size: int, per_shot: Array) -> None:
        total = float(per_shot @ self.counts)
        error = float(np.sqrt((per_shot - total / self.counts.sum()) ** 2 @ self.counts))
        self.totals.append((size, total, max(error, 1e-9)))

    def _pulls(self, values: Array) -> list[float]:
        return [float((values[:size].sum() - total) / error) for size, total, error in self.totals]

    def misfit(self, values: Array) -> float:
        """How far values on the measured strings are from both totals."""
        return sum(pull**2 for pull in self._pulls(values))

    def has_overshot(self, values: Array) -> bool:
        """Whether they give the leading strings too much."""
        if not self.totals:
            return True
        recurring, peaks = self._pulls(values)
        return (recurring > 0 and peaks > -1) or peaks > 4

    def erases(self, before: Array, after: Array) -> bool:
        """Whether a step takes away a string that the inverse shows to be there.

        The totals do not notice that, since its shots go to a leading neighbour. Among hundreds of
        strings one may seem erased by chance, so a step that clearly nears the inverse is let pass.
        """
        exact, errors, size = self._exact, self._errors, len(self._exact)
        lowest = np.minimum(exact - _ERASED * errors, before[:size] - errors / 4)
        is_erased = (exact > _SIGNIFICANT * errors) & (after[:size] < lowest)
        gain = max(far(before) - far(after) for far in (self._distance, self.misfit))
        return bool(is_erased.any()) and gain < _SIGNIFICANT**2

    @property
    def hinted(self) -> Indices:
        """The places of the strings whose inverse is not compatible with zero."""
        return np.flatnonzero(self._exact > _HINTED * self._errors)

    def _distance(self, values: Array) -> float:
        """From the inverse, string by string, as a chi2."""
        return float((divide(values[: len(self._exact)] - self._exact, self._errors) ** 2).sum())
