"""Where the data pull a folded prediction, within its uncertainties.

A covariance alone treats the noise as that of the unpulled prediction, and each uncertainty as
linear and normal. Neither holds for thin bins, curved variations or a calibration's rare flips.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.linalg import any_axes
from qunfold.histograms.counting import EXPECTED_SHARE
from qunfold.histograms.spectrum import Spectrum
from qunfold.readout.rare_flips import RareFlips

# A variation's curve is followed to this many of its standard deviations.
_FARTHEST = 4.0
# The entries that a calibration lacks and their variance depend on each other, and settle fast.
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Spread:
    """How far data may lie from an expectation.

    Attributes:
        noise: the data's variances.
        systematic: the covariance of the expectation.
        followed: the part of that along which thin bins are moved.
    """

    data: Spectrum
    noise: Array
    systematic: Array
    followed: Array

    @cached_property
    def _whiten(self) -> Array:
        if self.data.covariance is not None:
            return any_axes(self.systematic + self.data.covariance)[1]
        # An empty bin is known to about one entry, and must not pin the fit.
        return any_axes(self.systematic + np.diag(np.maximum(self.noise, self.data.mean_weight)))[1]

    def weighed(self, expected: Array) -> Array:
        """The residual, times the inverse of its whole covariance."""
        return np.asarray(self._whiten.T @ (self._whiten @ (self.data.values - expected)))

    def moved(self, expected: Array) -> Array:
        """The best fit's distance from the expectation, along what is followed."""
        if not self.followed.any():
            return np.zeros(len(expected))
        return self.followed @ self.weighed(expected)

    def refitted(self, expected: Array) -> Spread:
        """With the noise of the best fit. That of the data would favour the bins that are low."""
        if not self.followed.any():
            return self
        data, weight = self.data, self.data.mean_weight
        beyond_counts = (data.variances - weight * data.values).clip(0)
        fitted = (expected + self.moved(expected)).clip(0)
        return replace(self, noise=weight * fitted + beyond_counts)

    def bent(self, expected: Array, shifts: Array) -> Array:
        """The expectation, bent as the parabolas through up and down are at the data's pulls.

        At a pull z, the mean of both shifts counts z^2 times, and the covariance allows for it
        once. Two shifts do not fix the curve, so a test takes the better of this and the line.
        """
        slopes, bends = (shifts[:, 0] - shifts[:, 1]) / 2, shifts.mean(axis=1)
        pulls = slopes @ self.weighed(expected)
        bent: Array = expected + np.minimum(pulls**2, _FARTHEST**2) @ bends
        return np.maximum(bent, expected / 2)

    def with_rare_flips(self, flips: RareFlips, expected: Array, of_response: Array) -> Spread:
        """With each flip's variance taken nearer to the count that the data suggest.

        `of_response` is the part of `systematic` that has their counts' own variances.
        """
        entries, lacking = flips.entries, np.ones(len(flips.entries))
        for _ in range(_ROUNDS):
            # A flip's shift is not exactly the one in `of_response`, so its pull can be read only
            # from a fit that has the whole of it, besides that one.
            free = self.systematic + _covariance(flips, entries + lacking)
            pulls = replace(self, systematic=free).weighed(expected) @ flips.shifts
            lacking = EXPECTED_SHARE * (2 * entries + lacking) * pulls.clip(0)
        added = _covariance(flips, lacking)
        followed = self.followed + of_response + added
        return replace(self, systematic=self.systematic + added, followed=followed)


def _covariance(flips: RareFlips, variances: Array) -> Array:
    return np.asarray((flips.shifts * variances) @ flips.shifts.T)
