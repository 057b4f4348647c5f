"""The likelihood ratio of counts against an uncertain expectation, and its law.

Each bin's simulated entries are a second Poisson count (Barlow and Beeston, Comput. Phys. Commun.
77, 219, with one factor a bin), and all else is a nuisance parameter with a normal constraint.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Rng, divide, root
from qunfold.core.chi_square import LEAST_NDF, Chi2
from qunfold.core.spectrum import WELL_FILLED

TOYS = 500
# An expectation that is known exactly is taken as made of entries this light.
_LIGHTEST = 1e-9
# The fit ends when a step lowers no ratio by this much.
_CONVERGED, _MOST_STEPS = 1e-3, 60


@dataclass(frozen=True, eq=False)
class CountingModel:
    """All in entries of the data.

    Attributes:
        simulated: the part of `expected` that is a sum of simulated entries.
        weights: the size of one such entry in each bin.
        shifts: a column for each constrained nuisance parameter.
        free: a column for each free one, as the signal's scale is at a fixed number of shots.
    """

    expected: Array
    simulated: Array
    weights: Array
    shifts: Array
    free: Array

    @cached_property
    def _columns(self) -> Array:
        return np.hstack([self.shifts, self.free])

    @cached_property
    def _constraints(self) -> Array:
        return np.repeat([1.0, 0.0], [self.shifts.shape[1], self.free.shape[1]])[:, None]

    @cached_property
    def _weights(self) -> Array:
        return np.maximum(self.weights, _LIGHTEST)[:, None]

    def _known(self, theta: Array) -> Array:
        return np.asarray((self.expected - self.simulated)[:, None] + self._columns @ theta)

    def _of_bins(self, seen: Array, simulated: Array, known: Array) -> tuple[Array, Array]:
        """Each bin's deviance with its factor profiled, and the data over their fit less 1.

        The deviance is twice the maximum over that r of
        seen log(1 + r) + (simulated / w) log(1 - w r) - known r, which is the root of a quadratic.
        """
        from scipy.special import xlog1py

        weights, is_spent = self._weights, (seen == 0) & (known <= -simulated)
        square, linear = known * weights, seen * weights + simulated + known * (1 - weights)
        excess = seen - simulated - known
        spread = root(linear**2 - 4 * square * excess)
        # The two forms of the root, each where it loses no digits.
        r = np.where(
            linear > 0, divide(2 * excess, linear + spread), divide(linear - spread, 2 * square)
        )
        r = np.where(is_spent, 0.0, r.clip(-1, 1 / weights))
        of_simulation = xlog1py(simulated / weights, np.maximum(-weights * r, -1 + 1e-15))
        return 2 * (xlog1py(seen, np.maximum(r, -1 + 1e-15)) + of_simulation - known * r), r

    def _profile(
        self, seen: Array, simulated: Array, centres: Array, start: Array
    ) -> tuple[Array, Array]:
        """The least ratio of each column and its parameters, by damped Fisher scoring."""

        def at(theta: Array) -> tuple[Array, Array]:
            deviances, r = self._of_bins(seen, simulated, self._known(theta))
            pulls = self._constraints * (theta - centres)
            return deviances.sum(axis=0) + (pulls**2).sum(axis=0), self._columns.T @ r - pulls

        variances = np.maximum(seen.mean(axis=1), 1.0) + self.weights * self.simulated
        information = (self._columns.T / variances) @ self._columns
        inverse = np.linalg.inv(information + np.diag(self._constraints[:, 0]))
        theta, lengths = start + np.zeros(centres.shape), np.ones(seen.shape[1])
        ratios, slopes = at(theta)
        for _ in range(_MOST_STEPS):
            step = lengths * (inverse @ slopes)
            if (step * slopes).sum(axis=0).max() < _CONVERGED:
                break
            tried, tried_slopes = at(theta + step)
            is_better = tried < ratios
            theta, slopes = theta + step * is_better, np.where(is_better, tried_slopes, slopes)
            ratios = np.minimum(tried, ratios)
            lengths = np.where(is_better, np.minimum(1.5 * lengths, 1.0), lengths / 4)
        return ratios.clip(0), theta

    def test(self, seen: Array, rng: Rng, toys: int = TOYS) -> Chi2:
        """By Wilks' theorem if all counts are large. Otherwise toys are drawn from the best fit,
        and the ratio is scaled to the chi-square law of their mean and variance."""
        seen, simulated = seen[:, None], self.simulated[:, None]
        zeros = np.zeros((self._columns.shape[1], 1))
        (ratio,), theta = self._profile(seen, simulated, zeros, zeros)
        known = self._known(theta)
        r = self._of_bins(seen, simulated, known)[1]
        # Where nothing was simulated and something was seen, the data alone tell the mean.
        sampled = np.where(
            seen > 0, divide(seen, 1 + r) - known, simulated / (1 + self._weights * (r < 0))
        ).clip(0)
        fitted, entries = (known + sampled).clip(0), sampled / self._weights
        is_simulated = (simulated > 0) & (self._weights > _LIGHTEST)
        if min(fitted.min(), entries[is_simulated].min(initial=np.inf)) >= WELL_FILLED:
            return Chi2(float(ratio), len(seen) - self.free.shape[1])
        counts, samples = (_poisson(rng, mean, toys) for mean in (fitted, entries))
        centres = theta + rng.standard_normal((len(theta), toys))
        ratios = self._profile(counts, samples * self._weights, centres, theta)[0]
        mean, variance = float(ratios.mean()), float(ratios.var())
        if 2 * mean**2 <= LEAST_NDF * variance or not variance:
            # Next to nothing is expected, and any entry still speaks against the prediction.
            return Chi2(float(ratio), 0 if ratio < _CONVERGED else 1)
        return Chi2(float(ratio) * 2 * mean / variance, 2 * mean**2 / variance)


def _poisson(rng: Rng, means: Array, toys: int) -> Array:
    """numpy cannot draw huge means, which are as good as normal."""
    is_huge = means > 1e12
    counts = rng.poisson(np.where(is_huge, 0.0, means), (len(means), toys))
    return np.asarray(counts + is_huge * rng.normal(means, np.sqrt(means), counts.shape))
