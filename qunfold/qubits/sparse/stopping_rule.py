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
# The peaks hold at least this share of the shots. Like the pulls in `has_overshot`, it is a
# judgement, which the distances that `make bench` prints bear out.
_PEAK_SHARE = 0.3
# A string is there if its inverse is this many errors above zero, as that of one empty string in
# 700 is by chance. A total is clearly off if it is this many from that of the inverse.
_SIGNIFICANT, _CLEARLY = 3.0, 2.0
# From this many errors a string is worth listing, even if the result leaves it empty.
_HINTED = 2.0


class StoppingRule:
    """The inverse's totals for two sets of strings: all that recur, and the peaks."""

    def __init__(self, readout: Readout, measured: bits.BitCounts) -> None:
        """`measured` must come by falling count. As in the unfolding, a negative one is zero."""
        counts: Array = np.maximum(measured.counts, 0.0)
        self.counts = counts
        # That adds shots, which a strong sparsity would gather in one false string.
        self._margin = 0.0 if (measured.counts < 0).any() else _CLEARLY
        most = int(min(_MOST_STRINGS, max(_MOST_PAIRS / len(counts), 20)))
        size = min(int((counts >= 3).sum() or (counts >= 2).sum()), most)
        self._totals: list[tuple[int, float, float]] = []
        self._exact, self._errors = np.zeros((2, size))
        self._scale = 1.0
        if not size:
            return
        rows = inverse_rows(readout, measured.bits[:size], measured.bits)
        self._exact, self._errors = rows @ counts, np.sqrt(rows**2 @ counts)
        pulls = divide(self._exact, self._errors)
        # No string is negative. The deepest one shows how far chance and a wrong readout model
        # reach among so many strings, and they reach as far above zero.
        self._scale = max(1.0, -pulls.min() / _SIGNIFICANT)

        per_shot = rows.sum(axis=0) - self._own_part(rows)
        total = per_shot @ counts
        self._add(size, total, (per_shot - total / counts.sum()) ** 2 @ counts)

        by_share = np.searchsorted(np.cumsum(counts), _PEAK_SHARE * counts.sum()) + 1
        significant = np.cumprod(pulls > _SIGNIFICANT).sum()
        peaks = int(min(max(by_share, significant), size))
        per_shot = rows[:peaks].sum(axis=0)
        total = per_shot @ counts
        # The unfolding sees the same true shots, so only the noise of their readout tells.
        self._add(peaks, total, max(per_shot**2 @ counts - total, 1.0))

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

    def _add(self, size: int, total: float, variance: float) -> None:
        self._totals.append((size, total, max(self._scale * variance**0.5, 1e-9)))

    def _pulls(self, values: Array) -> list[float]:
        return [float((values[:size].sum() - total) / error) for size, total, error in self._totals]

    def _misfit(self, values: Array) -> float:
        return sum(pull**2 for pull in self._pulls(values))

    def has_overshot(self, values: Array, margin: float = 0.0) -> bool:
        """Whether values on the measured strings give the leading ones too much.

        The recurring strings may have `margin` errors more than their inverse.
        """
        if not self._totals:
            return True
        recurring, peaks = self._pulls(values)
        return (recurring > margin and peaks > -1) or peaks > _CLEARLY

    def refuses(self, before: Array, after: Array) -> bool:
        """Whether a step to a more decided setting goes too far."""
        is_worse = self._misfit(after) >= self._misfit(before)
        return (is_worse and self.has_overshot(after, self._margin)) or self._erases(before, after)

    def _erases(self, before: Array, after: Array) -> bool:
        """Whether a step takes away a string that the inverse shows to be there.

        The totals do not notice that, since its shots go to a leading neighbour. Among hundreds of
        strings one may seem erased by chance, so a step that clearly nears the inverse is let pass.
        """
        exact, errors, size = self._exact, self._errors, len(self._exact)
        lowest = np.minimum(exact - errors, before[:size] - errors / 4)
        is_erased = (exact > _SIGNIFICANT * self._scale * errors) & (after[:size] < lowest)
        if not is_erased.any():
            return False
        gain = max(far(before) - far(after) for far in (self._distance, self._misfit))
        return gain < _SIGNIFICANT**2

    @property
    def hinted(self) -> Indices:
        """The places of the strings whose inverse is not compatible with zero."""
        return np.flatnonzero(self._exact > _HINTED * self._errors)

    def _distance(self, values: Array) -> float:
        """From the inverse, string by string, as a chi2."""
        return float((divide(values[: len(self._exact)] - self._exact, self._errors) ** 2).sum())
