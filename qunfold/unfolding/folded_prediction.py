"""A prediction as it would be measured, and what is uncertain about that."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from qunfold.checks.bins import flow_notes
from qunfold.core.arrays import Array
from qunfold.core.doubts import Doubt
from qunfold.core.errors import QunfoldError
from qunfold.core.linalg import principal_axes
from qunfold.histograms.covariance import to_covariance
from qunfold.histograms.histogram import HistogramLike
from qunfold.histograms.spectrum import Spectrum
from qunfold.measured import Measured, on_bins
from qunfold.methods.forward_model import ForwardModel
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.readout.model import Readout
from qunfold.response.product import readout_of
from qunfold.uncertainty.reweighting import Reweighting

# The sum over each of a prediction's bins is held to this share, while its shape inside is found.
_HELD = 1e-4


@dataclass(frozen=True, eq=False)
class FoldedPrediction:
    """On the bins that are tested.

    Attributes:
        signal: the fold, with its fakes.
        shifts: by source, a column for each nuisance parameter.
        samples: by source, the parts of the expectation that are sums of simulated entries.
        calibration_entry: the shots that one entry of a calibration stands for.
        notes, pass_notes: doubts about the prediction, and those that hold only if it passes.
    """

    data: Spectrum
    signal: Array
    background: Array
    shifts: dict[str, Array]
    samples: dict[str, Spectrum]
    calibration_entry: float
    notes: list[str]
    pass_notes: list[str]


def scaled_to_shots(prediction: Array, dataset: Dataset, folded: float) -> float:
    """The factor on a prediction whose fold has this total: 1, unless the shots are fixed."""
    if (prediction < 0).any():
        raise QunfoldError("The prediction must have no negative bin.")
    if not dataset.measured.fixed_total:
        return 1.0
    if not prediction.any():
        raise QunfoldError("The prediction is empty, so it cannot be scaled to the shots.")
    return float((dataset.measured.values.sum() - dataset.background.sum()) / folded)


def fold_on_bins(
    model: ForwardModel,
    prediction: Measured,
    covariance: HistogramLike | None,
    wanted: Collection[str],
) -> FoldedPrediction:
    """Through the forward model, with the sources that are `wanted`."""
    dataset, response = model.dataset, model.dataset.response
    given = on_bins(prediction, dataset.binning, "The prediction").values
    factor = scaled_to_shots(given, dataset, response.fold(given).sum())
    truth, entry = factor * given, 0.0
    signal = model.expected(truth) - dataset.background
    shifts, samples = (model.shifts(truth), model.samples(truth)) if wanted else ({}, {})
    if "response" not in wanted:
        samples.pop("response", None)
    elif model.is_calibrated and not response.is_exact:
        shifts["response"] = principal_axes(response.fold_covariance(truth))[0]
        entry = calibration_entry(readout_of(response), truth)
    elif (variances := model.response_variances(truth)).any():
        # The truth is made of the same entries, which leaves less than their Poisson variance.
        samples["response"] = Spectrum(signal, variances, dataset.measured.binning)
    if dataset.fine is not None and truth.any():
        change, shifts["nonclosure"] = _inside_bins(dataset, truth)
        signal = signal + change
    if "nonclosure" not in wanted:
        shifts = {name: own for name, own in shifts.items() if name not in ("fakes", "nonclosure")}
    if covariance is not None:
        own = to_covariance(covariance, dataset.binning, "The prediction's covariance")
        shifts["total"] = factor * model.matrix @ principal_axes(own)[0]
    notes = _notes(dataset, truth)
    return FoldedPrediction(
        dataset.measured, signal, dataset.background, shifts, samples, entry, notes, []
    )


def calibration_entry(readout: Readout, truth: Array) -> float:
    """For the shot of an average string, and the calibration's least measured state."""
    shots = min(own.shots.min() for own in readout.factors if own.shots is not None)
    return float(truth @ truth / truth.sum() / shots)


def _inside_bins(dataset: Dataset, truth: Array) -> tuple[Array, Array]:
    """What the shape inside a prediction's bins adds to its fold, and shifts for its uncertainty.

    The shapes are the reweightings of the simulation that have the predicted sums.
    """
    fine = dataset.fine
    assert fine is not None
    # A bin that is predicted empty, as below a threshold, says nothing of its neighbours' shape.
    sums, held = truth[truth > 0], np.diag((_HELD * truth[truth > 0]) ** 2)
    start = np.where(truth > 0, truth, sums.min())
    shapes = Reweighting.of(dataset).given(fine.summing()[truth > 0], sums, lambda _: held, start)
    inside = fine.divided(truth, shapes.mean)
    by_shape: Array = fine.model.matrix - dataset.response.matrix @ fine.summing()
    by_shape = dataset.fakes.put_back(by_shape * (inside > 0))
    return by_shape @ inside, principal_axes(by_shape @ shapes.covariance @ by_shape.T)[0]


def _notes(dataset: Dataset, truth: Array) -> list[str]:
    binning, response = dataset.binning, dataset.response
    notes = flow_notes(binning, truth, response.truth)
    untested = (response.efficiency == 0) & (truth > 0)
    if untested.any():
        text = (
            f"The response never measures the true bins {binning.name_bins(untested)}, so "
            "what is predicted for them is not tested."
        )
        notes.append(Doubt("untested_bins", text, untested))
    return notes
