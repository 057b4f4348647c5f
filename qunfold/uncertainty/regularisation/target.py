"""Whose uncertainty the automatic choice minimises."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.errors import check_choice
from qunfold.histograms.binning import Binning
from qunfold.histograms.histogram import HistogramLike
from qunfold.measured import on_bins
from qunfold.readout import bits
from qunfold.readout.observables import Term, eigenvalues, to_terms
from qunfold.uncertainty.reported_bins import ReportedBins

# "mean" or "max" over bins, a Z string or a sum of them, or a weight for each bin.
TargetLike: TypeAlias = str | dict[str, float] | HistogramLike


@dataclass(frozen=True, eq=False)
class Target:
    """The mean or the largest error over bins, or the error of one weighted sum."""

    largest: bool = False
    terms: Sequence[Term] = ()
    weights: Array | None = None

    @property
    def is_sum(self) -> bool:
        """Whether one weighted sum matters, rather than each bin."""
        return bool(self.terms) or self.weights is not None

    def weights_on(self, bins: ReportedBins, shots: float) -> Array | None:
        """The weight of each reported value. A Z string is a mean over the shots."""
        if self.terms:
            return eigenvalues(self.terms, bins.rows) / shots
        if self.weights is None or bins.strings is None:
            return self.weights
        return self.weights[bits.to_indices(bins.strings)]

    def reduce(self, errors: Array) -> Array:
        """One number for each column of the errors that matter."""
        return np.asarray(errors.max(axis=0) if self.largest else errors.sum(axis=0) / len(errors))


def to_target(given: TargetLike, binning: Binning) -> Target:
    """The one way in for the `target` argument."""
    if isinstance(given, str) and not (given.isupper() and binning.width):
        check_choice("target, unless a Z string or weights,", given, ("mean", "max"))
        return Target(largest=given == "max")
    if isinstance(given, str | dict):
        return Target(terms=to_terms(given, binning.width or 0))
    return Target(weights=on_bins(given, binning, "The target").values)
