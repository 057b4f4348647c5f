"""How likely the subtracted data are, given what a truth folds to."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array, along_rows
from qunfold.core.linalg import principal_axes
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.problem import Problem

# Expected entries are kept above this, so that a bin which nothing reaches stays finite.
_LEAST_EXPECTED = 1e-9
# A bin's weight is raised towards that of so many neighbours on each side, by half of the way at so
# many entries. More than a few times its own is taken for a true trend of the weights.
_NEIGHBOURS = 3
_ENOUGH_ENTRIES = 30.0
_MOST_MISSED = 5.0


@dataclass(frozen=True, eq=False)
class Entries:
    """What the subtracted data no longer show of the measurement.

    Attributes:
        weights: the size of one entry in each bin.
        are_correlated: it came with a covariance, and not as counts.
    """

    weights: Array
    are_correlated: bool


class Likelihood(ABC):
    """All that the priors need of the data."""

    values: Array
    # The size of one entry in each bin.
    weights: Array

    @abstractmethod
    def log(self, folded: Array) -> float:
        """The log-likelihood, up to a constant."""

    @abstractmethod
    def whiten(self, folded: Array, vectors: Array) -> Array:
        """Changes of the fold, in the standard deviations that are expected at this fold."""


def entry_weights(data: Spectrum) -> Array:
    """The weight of one entry in each bin. Where a bin does not tell, its neighbours do."""
    if data.variances is data.values:
        return np.ones(len(data.values))
    tells = (data.values > 0) & (data.variances > 0) & (data.values**2 > 0.9 * data.variances)
    if not tells.any():
        return np.full(len(data.values), data.mean_weight or 1.0)
    own = data.variances[tells] / data.values[tells]
    entries = data.values[tells] / own
    # Few entries mostly miss the rare large weights, which their neighbours then show.
    window = np.ones(2 * _NEIGHBOURS + 1)
    sums = [np.convolve(x, window)[_NEIGHBOURS:-_NEIGHBOURS] for x in (entries * own, entries)]
    missed = (sums[0] / sums[1] - own).clip(0, _MOST_MISSED * own)
    own = own + np.where(missed > 1e-9 * own, missed, 0.0) / (1 + entries / _ENOUGH_ENTRIES)
    return np.interp(np.arange(len(tells)), np.flatnonzero(tells), own)


class ScaledPoisson(Likelihood):
    """Independent bins, as Poisson counts of weighted entries.

    What was subtracted, and any added variance, sit under the signal as a known offset.
    """

    def __init__(self, signal: Spectrum, weights: Array, added: Array) -> None:
        self.values, self.weights = signal.values, weights
        self._offset = np.maximum((signal.variances + added) / weights - signal.values, 0.0)
        self._entries = np.maximum(signal.values + self._offset, 0.0) / weights

    def _expected(self, folded: Array) -> Array:
        return np.maximum((folded + self._offset) / self.weights, _LEAST_EXPECTED)

    def log(self, folded: Array) -> float:
        expected, seen = self._expected(folded), self._entries
        # Relative to a perfect fit, so that huge counts do not swamp differences of one.
        ratio = expected / np.where(seen > 0, seen, 1.0)
        return float((seen * np.log(ratio) - (expected - seen)).sum())

    def whiten(self, folded: Array, vectors: Array) -> Array:
        return vectors / along_rows(self.weights * np.sqrt(self._expected(folded)), vectors)


class Correlated(Likelihood):
    """Data with a covariance of the user's."""

    def __init__(self, signal: Spectrum, weights: Array, added: Array) -> None:
        assert signal.covariance is not None
        self.values, self.weights = signal.values, weights
        # A bin without variance is given that of one entry, or it would constrain nothing.
        added = added + np.where(signal.variances > 0, 0.0, weights**2)
        self._half = principal_axes(signal.covariance + np.diag(added))[1]

    def log(self, folded: Array) -> float:
        return -0.5 * float(((self._half @ (self.values - folded)) ** 2).sum())

    def whiten(self, folded: Array, vectors: Array) -> Array:
        return self._half @ vectors


def entries_of(problem: Problem) -> Entries:
    """Where fakes are removed by a factor, an entry's weight shrinks by it."""
    measured = problem.measured
    weights = entry_weights(measured) * problem.fakes.entry_share
    return Entries(weights, measured.covariance is not None)
