"""What one method gave in many pseudo-experiments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.core.errors import QunfoldError
from qunfold.histograms.binning import Binning
from qunfold.methods.base import Method


@dataclass(frozen=True, eq=False, repr=False)
class Experiments:
    """One method on many pseudo-experiments. Arrays have one row an experiment.

    Attributes:
        truth: the expected true contents, which error bars are meant to cover.
        measured: each experiment's data.
        values: each experiment's result.
    """

    method: Method
    truth: Array
    measured: Array
    values: Array
    _binning: Binning
    _samples: Callable[[], Array]
    _errors: Array | None = None
    warnings: tuple[tuple[str, ...], ...] = ()
    _intervals: Array | None = None

    @cached_property
    def samples(self) -> Array:
        """Each experiment's own true counts."""
        return self._samples()

    @property
    def errors(self) -> Array:
        """Each experiment's total errors."""
        if self._errors is None:
            raise QunfoldError("Errors were not computed. Give pseudo_experiments() uncertainties.")
        return self._errors

    @property
    def residuals(self) -> Array:
        """Values less each experiment's own true counts."""
        return self.values - self.samples

    @property
    def bias(self) -> Array:
        """The mean value of each bin less the truth."""
        return np.asarray(self.values.mean(axis=0) - self.truth)

    @property
    def spread(self) -> Array:
        """The standard deviation of each bin."""
        return np.asarray(self.values.std(axis=0, ddof=1))

    @property
    def pulls(self) -> Array:
        """(value - truth) / error; NaN where the error is zero."""
        return np.where(self.errors > 0, divide(self.values - self.truth, self.errors), np.nan)

    @property
    def coverage(self) -> Array:
        """For each bin, how often `Result.intervals` covered the truth."""
        if self._intervals is not None:
            low, high = self._intervals.swapaxes(0, 1)
            return np.asarray(((low <= self.truth) & (self.truth <= high)).mean(axis=0))
        return np.asarray((np.abs(self.values - self.truth) <= self.errors).mean(axis=0))

    def __repr__(self) -> str:
        rms = np.sqrt(((self.values - self.truth) ** 2).mean())
        return f"<{len(self.values)} experiments with {self.method!r}, rms error {rms:.4g}>"


def binning_of(experiments: Experiments) -> Binning:
    """The bins that the columns stand for."""
    return experiments._binning
