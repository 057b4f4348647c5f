"""A prediction as it would be measured, and what is uncertain about that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qunfold.checks.bins import flow_notes
from qunfold.checks.deviance import Sample
from qunfold.core.arrays import TINY, Array, divide
from qunfold.core.doubts import Doubt
from qunfold.core.errors import QunfoldError
from qunfold.histograms.covariance import to_covariance
from qunfold.histograms.histogram import HistogramLike
from qunfold.histograms.spectrum import Spectrum
from qunfold.measured import Measured, on_bins
from qunfold.methods.priors.family import simulated_truth
from qunfold.methods.priors.likelihood import entry_weights
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.readout.rare_flips import RareFlips, with_unseen_entries
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Derivative
from qunfold.response.product import rare_flips_of_states, readout_of
from qunfold.truths.fakes_shape import shape_shifts
from qunfold.truths.inside_bins import shape_inside_bins

# A shift with this many times its true variance costs nothing in the test.
_FREE = 100.0


class Fold(ABC):
    """A prediction, as it would be measured in the bins that are tested."""

    nominal: Dataset
    data: Spectrum

    @abstractmethod
    def signal(self, dataset: Dataset) -> Array:
        """The fold through a dataset's response, with its fakes."""

    @abstractmethod
    def of_response(self) -> Array:
        """The covariance of that from the response's statistics."""

    @abstractmethod
    def rare_flips(self) -> RareFlips | None:
        """Those of a readout, on the tested bins."""

    def of_shapes(self) -> Array | float:
        """Its covariance from the shapes that the prediction leaves open."""
        return 0.0

    def of_prediction(self, covariance: HistogramLike) -> Array:
        """Its covariance from that of the prediction."""
        raise QunfoldError("Above ten qubits compare takes no covariance. Use Result.chi2.")

    @abstractmethod
    def grain(self) -> Array | float:
        """What one entry of the simulation adds to a bin that it left empty."""

    def notes(self) -> list[str]:
        """Doubts about the prediction."""
        return []

    def pass_notes(self) -> list[str]:
        """Doubts that hold only if the prediction passes."""
        return []

    def tested(self, values: Array) -> Array:
        """A vector on the dataset's measured bins, on the tested ones."""
        return values

    def expected(self, dataset: Dataset) -> Array:
        """The whole expectation."""
        signal, background = self.signal(dataset), self.tested(dataset.background)
        return np.asarray(signal * self._scale(signal, background) + background)

    def _scale(self, signal: Array, background: Array) -> float:
        if not self.data.fixed_total:
            return 1.0
        return float((self.data.values.sum() - background.sum()) / signal.sum())

    @cached_property
    def _room(self) -> Array:
        """At a fixed total, the shares in which the signal gives way to more background."""
        signal = self.signal(self.nominal)
        return signal / float(signal.sum()) if self.data.fixed_total else np.zeros(len(signal))

    def of_shift(self, shift: Array) -> Array:
        """How the expectation moves with a shift of a background."""
        return np.asarray(self.tested(shift) - self._room * shift.sum())

    def as_sample(self, backgrounds: Sequence[Spectrum]) -> tuple[Sample, Array]:
        """Backgrounds as entries of their largest weight, and the covariance that this leaves."""
        weight, contents, variances = np.zeros((3, len(self._room)))
        for own in (background for background in backgrounds if background.variances.any()):
            values, spread = self.tested(own.values), self.tested(own.variances)
            weight = np.maximum(weight, entry_weights(Spectrum(values, spread, self.data.binning)))
            contents, variances = contents + values, variances + spread
        # Negative weights leave more variance than any count of that size has.
        entries = divide(np.minimum(variances, weight * contents.clip(0)), weight**2)
        rest = np.diag((variances - entries * weight**2).clip(0))
        # At a fixed total their noise also rescales the signal, whose size is therefore left free.
        free = _FREE * variances.sum() * np.outer(self._room, self._room)
        return Sample(entries, weight), rest + free


def checked_prediction(values: Array, *, may_be_empty: bool = False) -> Array:
    """The same values, unless they cannot be a prediction."""
    if (values < 0).any():
        raise QunfoldError("The prediction must have no negative bin.")
    if not values.any() and not may_be_empty:
        raise QunfoldError("The prediction is empty, so it cannot be scaled to the shots.")
    return values


class FoldOfBins(Fold):
    def __init__(self, nominal: Dataset, prediction: Measured) -> None:
        self.nominal, self.data = nominal, nominal.measured
        given = on_bins(prediction, nominal.binning, "The prediction").values
        truth = checked_prediction(given, may_be_empty=not self.data.fixed_total)
        self.factor = self._scale(nominal.response.fold(truth), nominal.background)
        self.truth = truth * self.factor
        # What the shape inside bins adds to the fold; variations are taken to share it.
        self.reshaping: Array = np.zeros(len(self.data.values))
        self.reshaping_shifts: Array = np.zeros((len(self.data.values), 0))
        if nominal.fine is not None:
            inside, shifts = shape_inside_bins(nominal.fine, self.truth)
            self.reshaping = nominal.fine.model.fold(inside) - nominal.response.fold(self.truth)
            self.reshaping_shifts = nominal.fine.model.fold(shifts)

    def rare_flips(self) -> RareFlips | None:
        return rare_flips_of_states(self.nominal.response, self.data)

    def grain(self) -> Array | float:
        response = self.nominal.response
        if not isinstance(response, MatrixModel):
            filled = with_unseen_entries(readout_of(response))
            return 0.0 if filled is None else filled.fold(self.truth) - response.fold(self.truth)
        worth = self.truth * divide(entry_weights(simulated_truth(response)), response.truth)
        return float(worth @ self.truth / max(self.truth.sum(), TINY))

    def notes(self) -> list[str]:
        binning, response = self.nominal.binning, self.nominal.response
        notes = flow_notes(binning, self.truth, response.truth)
        untested = (response.efficiency == 0) & (self.truth > 0)
        if untested.any():
            notes.append(
                Doubt(
                    "untested_bins",
                    f"The response never measures the true bins {binning.name_bins(untested)}, so "
                    "what is predicted for them is not tested.",
                    untested,
                )
            )
        return notes

    def of_prediction(self, covariance: HistogramLike) -> Array:
        gain = self.factor * self._with_fakes @ self.nominal.response.matrix
        gain = gain - np.outer(self._room, gain.sum(axis=0))
        own = to_covariance(covariance, self.nominal.binning, "The prediction's covariance")
        return np.asarray(gain @ own @ gain.T)

    def signal(self, dataset: Dataset) -> Array:
        folded = dataset.response.fold(self.truth) + self.reshaping
        return folded + dataset.fakes.expected(folded) if dataset.fakes.is_subtracted else folded

    @cached_property
    def _with_fakes(self) -> Array:
        """How the expectation moves with the fold, which takes its fakes along."""
        fakes, unit = self.nominal.fakes, np.eye(len(self.data.values))
        return np.linalg.pinv(fakes.jacobian(unit)) if fakes.is_subtracted else unit

    def of_response(self) -> Array:
        dataset, gain = self.nominal, self._with_fakes
        own = Derivative([(-gain, self.truth)])
        derivative = dataset.fakes.derivative(own, lambda: gain, self.signal(dataset))
        covariance = dataset.response.covariance(derivative)
        fakes = dataset.fakes.statistics(self.data.binning)
        return covariance if fakes is None else covariance + np.diag(fakes.variances)

    def of_shapes(self) -> Array | float:
        dataset, shifts = self.nominal, self._with_fakes @ self.reshaping_shifts
        if dataset.fakes.is_subtracted:
            of_fakes = shape_shifts(dataset.response, self.data.binning, self.signal(dataset))
            shifts = np.hstack([shifts, of_fakes])
        return np.asarray(shifts @ shifts.T)
