"""How likely the subtracted data are, given what a truth folds to."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from qunfold.core.arrays import Array, along_rows
from qunfold.core.linalg import principal_axes
from qunfold.core.spectrum import Spectrum

# Expected entries are kept above this, so that a bin which nothing reaches stays finite.
_LEAST_EXPECTED = 1e-9


class DataLikelihood(ABC):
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


class ScaledPoisson(DataLikelihood):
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


class Correlated(DataLikelihood):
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
