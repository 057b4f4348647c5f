"""Likelihood ratios of a count against its expectation, part of which may itself be a count."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import TINY, Array, divide
from qunfold.histograms.counting import WELL_FILLED

# Counts up to here hold all of a Poisson law whose mean is below `WELL_FILLED`.
_COUNTS = np.arange(100.0)
_NORMAL = np.linspace(-4.5, 4.5, 37)


@dataclass(frozen=True, eq=False)
class Sample:
    """A background that was estimated from so many `entries` in each bin, of so much `weight`."""

    entries: Array
    weight: Array

    def fitted(self, seen: Array, known: Array) -> Array:
        """The mean of the entries that best explains both them and the data (Barlow and Beeston).

        Args:
            known: the rest of the data's expectation.
        """
        weight, entries = self.weight, self.entries
        square, linear = weight * (weight + 1), (weight + 1) * known - weight * (seen + entries)
        spread = np.sqrt(linear**2 + 4 * square * entries * known)
        # The two forms of the root, each where it loses no digits.
        return np.where(
            linear > 0,
            divide(2 * entries * known, spread + linear),
            divide(spread - linear, 2 * square),
        )

    def deviance(self, seen: Array, known: Array) -> Array:
        """Twice the log-likelihood ratio of the data and the entries together."""
        mean = self.fitted(seen, known)
        return _deviance(seen, known + self.weight * mean) + _deviance(self.entries, mean)


def _deviance(seen: Array, expected: Array) -> Array:
    from scipy.special import xlogy

    ratio = seen / np.maximum(expected, TINY)
    return np.asarray(2 * (xlogy(seen, ratio) - seen + expected)).clip(0)


def _outcomes(mean: float) -> tuple[Array, Array]:
    """The values that a Poisson count takes, and their chances."""
    from scipy.special import gammaln, xlogy

    if mean >= WELL_FILLED:
        chances = np.exp(-(_NORMAL**2) / 2)
        return mean + np.sqrt(mean) * _NORMAL, chances / chances.sum()
    counts = _COUNTS[: int(mean + 12 * np.sqrt(mean) + 10)]
    return counts, np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))


def deviance_moments(known: float, entries: float, weight: float) -> tuple[float, float]:
    """Its mean and variance in one bin, which are 1 and 2 only for large expectations."""
    seen, chances = _outcomes(known + weight * entries)
    sampled, of_sampled = _outcomes(entries)
    deviances = Sample(sampled, np.array(weight)).deviance(seen[:, None], np.array(known))
    mean = float(chances @ deviances @ of_sampled)
    return mean, float(chances @ deviances**2 @ of_sampled) - mean**2
