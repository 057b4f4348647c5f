"""`compare`: a prediction is folded and tested against the data, with nothing unfolded."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from qunfold.checks.chi_square import Chi2
from qunfold.checks.folded_chi2 import folded_chi2
from qunfold.checks.rejections import coarse_response_notes, dominance_notes
from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError, located, warn
from qunfold.core.linalg import any_axes
from qunfold.histograms.histogram import Histogram, HistogramLike
from qunfold.histograms.spectrum import Spectrum
from qunfold.measured import MeasuredLike, to_measured
from qunfold.response.product import ProductModel
from qunfold.response.rebinning import histogram_onto
from qunfold.response.response import Response
from qunfold.unfolding.datasets import on_all_bins, on_listed_strings, requested_strings
from qunfold.unfolding.folded_prediction import Fold, FoldOfBins, FoldOfStrings
from qunfold.unfolding.one_measurement import with_defaults
from qunfold.unfolding.plans import FULL_COVARIANCE_QUBITS
from qunfold.unfolding.request import Options, to_request

# A variation's curve is followed to this many of its standard deviations.
_FARTHEST = 4.0


def compare(
    measured: MeasuredLike,
    response: Response,
    prediction: MeasuredLike,
    covariance: HistogramLike | None = None,
    **options: Unpack[Options],
) -> Chi2:
    """Test a prediction of the true entries against the data. No regularisation enters.

    The prediction is folded, fakes and backgrounds are added, and the variances are those of the
    expectation. For bit strings only its shape counts, since the number of shots is fixed.
    The prediction counts as exact, whatever errors its histogram has, unless you give `covariance`.

    The options are those of `unfold`; the ones that steer a method have no effect. The data's
    statistics always count. "nonclosure" here covers the shape of the fakes and, where the response
    has finer true bins, the shape inside the prediction's bins.
    """
    if options.get("sector") is not None:
        raise QunfoldError(
            "compare folds a prediction of all strings, and takes no sector. Use chi2 of the "
            "result of unfold, or of expectations."
        )
    request = to_request(measured, response, None, with_defaults(options))
    truth = request.response.aligned(to_measured(prediction, "The prediction"), "The prediction")
    if options.get("rebin") and isinstance(truth, Histogram):
        with located("The prediction"):
            truth = histogram_onto(truth, request.response.true)
    model = request.response.model
    if isinstance(model, ProductModel) and model.width > FULL_COVARIANCE_QUBITS:
        datasets, strings = on_listed_strings(request)
        fold: Fold = FoldOfStrings(datasets.nominal, strings, truth, requested_strings(request))
    else:
        datasets = on_all_bins(request, needs_signal=False)
        fold = FoldOfBins(datasets.nominal, truth)
    nominal, wanted = datasets.nominal, request.settings.uncertainties
    expected = fold.expected(nominal)
    total = np.zeros((len(expected), len(expected)))
    if covariance is not None:
        total += fold.of_prediction(covariance)
    is_finite = "response" in wanted and not model.is_exact
    of_response = fold.of_response() if is_finite else np.zeros(total.shape)
    total += of_response
    if "nonclosure" in wanted:
        total += fold.of_shapes()
    backgrounds = nominal.backgrounds if wanted else ()
    sample, rest = fold.as_sample([background.scaled for background in backgrounds])
    total += rest
    for background in backgrounds:
        shift = fold.of_shift(background.normalisation_shift)
        total += np.outer(shift, shift)
    two_sided, variances = [], {}
    for name, sides in datasets.varied.items() if wanted else ():
        shifts = np.array([fold.expected(side) - expected for side in sides])
        total += shifts.T @ shifts / len(sides)
        variances[name] = (shifts**2).mean(axis=0)
        if len(sides) == 2 and name not in request.settings.ensembles:
            two_sided.append(shifts)
    data = fold.data
    centres, noise = [expected], np.maximum(data.variances, data.mean_weight * expected)
    if two_sided:
        centres.append(_along_curves(data, noise, expected, total, np.array(two_sided)))
    grain = fold.grain() if is_finite else 0.0
    tests = (folded_chi2(data, centre, total, grain, sample) for centre in centres)
    test = min(tests, key=lambda test: test.chi2)
    doubts = dominance_notes(test, variances, noise)
    doubts += coarse_response_notes(test, data.values, expected, noise, np.diagonal(of_response))
    warn([*request.doubts, *fold.notes(), *doubts])
    return test


def _along_curves(
    data: Spectrum, noise: Array, expected: Array, total: Array, shifts: Array
) -> Array:
    """The expectation, bent as the parabolas through up and down are at the data's pulls.

    At a pull z, the mean of both shifts counts z^2 times, and the covariance allows for it once.
    Two shifts do not fix the curve, so the test takes this or the straight line, if that is better.
    """
    slopes, bends = (shifts[:, 0] - shifts[:, 1]) / 2, shifts.mean(axis=1)
    whiten = any_axes(total + (np.diag(noise) if data.covariance is None else data.covariance))[1]
    pulls = (slopes @ whiten.T) @ (whiten @ (data.values - expected))
    bent: Array = expected + np.minimum(pulls**2, _FARTHEST**2) @ bends
    return np.maximum(bent, expected / 2)
