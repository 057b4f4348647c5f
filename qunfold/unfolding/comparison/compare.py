"""`compare`: a prediction is folded and tested against the data, with nothing unfolded."""

from __future__ import annotations

from typing import Any

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.core.chi_square import Chi2, chi2
from qunfold.core.errors import QunfoldError, located, warn
from qunfold.core.histogram import Histogram, HistogramLike
from qunfold.core.progress import step
from qunfold.core.seeds import Stream, generator
from qunfold.core.spectrum import PSEUDO_COUNT, WELL_FILLED, Spectrum
from qunfold.response.measured import MeasuredLike, to_measured
from qunfold.response.rebinning import histogram_onto
from qunfold.response.response import Response
from qunfold.uncertainty.reported_bins import ReportedBins
from qunfold.uncertainty.settings import Settings
from qunfold.unfolding.arguments import pose
from qunfold.unfolding.comparison.folded_prediction import (
    FoldedPrediction,
    fold_on_bins,
    fold_on_strings,
)
from qunfold.unfolding.comparison.likelihood_ratio import TOYS, CountingModel
from qunfold.unfolding.result.prediction_chi2 import REJECTED, dominance_notes
from qunfold.unfolding.unfold import as_call

# A thin bin of a weighted simulation takes its weight from so many bins on each side.
_NEIGHBOURS = 3


@step("Comparing")
def compare(
    measured: MeasuredLike,
    response: Response,
    prediction: MeasuredLike,
    covariance: HistogramLike | None = None,
    **options: Any,
) -> Chi2:
    """Test a prediction of the true entries against the data. No regularisation enters.

    The prediction is folded, and fakes and backgrounds are added. The test is a likelihood ratio,
    with a nuisance parameter for each uncertainty, whose law comes from toys if any bin is thin.
    For bit strings only its shape counts, since the number of shots is fixed.
    The prediction counts as exact, whatever errors its histogram has, unless you give `covariance`.

    The options are those of `unfold`; the ones that steer a method have no effect. The data's
    statistics always count. "nonclosure" here covers the shape of the fakes and, where the response
    has finer true bins, the shape inside the prediction's bins.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response([[900, 200], [100, 800]])
        >>> qu.compare([620, 380], response, [600, 400]).p_value > 0.99
        True
        >>> qu.compare([620, 380], response, [400, 600]).p_value < 1e-6
        True
    """
    if options.get("sector") is not None:
        raise QunfoldError(
            "compare folds a prediction of all strings, and takes no sector. Use chi2 of the "
            "result of unfold, or of expectations."
        )
    problem, _, settings = pose(as_call(measured, response, None, options), is_test=True)
    bins = ReportedBins(problem.binning, qubits=problem.qubits)
    truth = to_measured(bins.aligned(prediction, "The prediction"), "The prediction")
    if options.get("rebin") and isinstance(truth, Histogram):
        with located("The prediction"):
            truth = histogram_onto(truth, problem.binning)
    if problem.strings is None:
        fold = fold_on_bins(problem, truth, covariance, settings.uncertainties)
    elif covariance is None:
        fold = fold_on_strings(problem, truth, settings.uncertainties)
    else:
        raise QunfoldError("Above ten qubits compare takes no covariance. Use Result.chi2.")
    test = _test(fold, settings)
    varied = {
        name: (shifts**2).sum(axis=1)
        for name, shifts in fold.shifts.items()
        if name in problem.variations
    }
    noise = np.maximum(fold.data.variances, fold.data.mean_weight * (fold.signal + fold.background))
    doubts = dominance_notes(test, varied, noise) if test.p_value < REJECTED else fold.pass_notes
    warn([*problem.warnings, *fold.notes, *doubts])
    return test


def _smoothed_weights(sample: Spectrum) -> Array:
    """A bin of few entries mostly misses the rare large weights, which its neighbours then show."""
    weights, contents = sample.entry_weights, sample.values.clip(0)
    window = np.ones(2 * _NEIGHBOURS + 1)
    squares, sums = (
        np.convolve(x, window)[_NEIGHBOURS:-_NEIGHBOURS] for x in (weights * contents, contents)
    )
    nearby = np.where(sums > 0, divide(squares, sums), weights)
    return np.asarray(
        weights + (nearby - weights) * WELL_FILLED / (WELL_FILLED + contents / nearby)
    )


def _test(fold: FoldedPrediction, settings: Settings) -> Chi2:
    data, expected = fold.data, (fold.signal + fold.background).clip(0)
    shifts = np.hstack([np.empty((len(expected), 0)), *fold.shifts.values()])
    # The samples of a bin count as one, with their variance and their skew. A pseudo-count of each
    # gives the weight of an empty bin.
    variances, squares, cubes = np.zeros((3, len(expected)))
    for sample in fold.samples.values():
        weights = _smoothed_weights(sample)
        of_sample = weights * sample.values.clip(0) + sample.other_variances
        padded = of_sample + PSEUDO_COUNT * weights**2
        variances, squares, cubes = (
            variances + of_sample,
            squares + padded,
            cubes + weights * padded,
        )
    if data.covariance is not None:
        noise = data.covariance_at(expected) + np.diag(squares)
        return chi2(data.values - expected, noise + shifts @ shifts.T)
    unit = _smoothed_weights(data)
    weights = np.maximum(divide(cubes, squares), fold.calibration_entry)
    # What the user has subtracted from the data is put back, as if it were known.
    offset = data.other_variances / unit + (-data.values).clip(0)
    model = CountingModel(
        expected=(expected + offset) / unit,
        simulated=divide(variances, weights) / unit,
        weights=weights / unit,
        shifts=shifts / unit[:, None],
        free=(fold.signal / unit)[:, None][:, : data.fixed_total],
    )
    rng = generator(settings.seed, Stream.COMPARISON)
    return model.test((data.values + offset) / unit, rng, settings.toys or TOYS)
