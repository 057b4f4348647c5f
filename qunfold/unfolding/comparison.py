"""`compare`: a prediction is folded and tested against the data, with nothing unfolded."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from qunfold.checks.chi_square import Chi2
from qunfold.checks.folded_chi2 import folded_chi2
from qunfold.checks.pulled_fold import Spread
from qunfold.checks.rejections import REJECTED, coarse_response_notes, dominance_notes
from qunfold.core.errors import QunfoldError, located, warn
from qunfold.histograms.histogram import Histogram, HistogramLike
from qunfold.measured import MeasuredLike, to_measured
from qunfold.methods.subtraction.dataset import Varied
from qunfold.response.product import ProductModel
from qunfold.response.rebinning import histogram_onto
from qunfold.response.response import Response
from qunfold.uncertainty.source import Settings
from qunfold.unfolding.datasets import on_all_bins, on_listed_strings, requested_strings
from qunfold.unfolding.folded_prediction import Fold, FoldOfBins
from qunfold.unfolding.folded_strings import FoldOfStrings
from qunfold.unfolding.one_measurement import with_defaults
from qunfold.unfolding.plans import FULL_COVARIANCE_QUBITS
from qunfold.unfolding.request import Options, to_request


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
    test, doubts = _test(fold, datasets.varied, request.settings, covariance)
    warn([*request.doubts, *fold.notes(), *doubts])
    return test


def _test(
    fold: Fold, varied: Varied, settings: Settings, covariance: HistogramLike | None
) -> tuple[Chi2, list[str]]:
    """The test of a fold with all its uncertainties, and the doubts about its outcome."""
    nominal, wanted = fold.nominal, settings.uncertainties
    expected = fold.expected(nominal)
    total = np.zeros((len(expected), len(expected)))
    if covariance is not None:
        total += fold.of_prediction(covariance)
    is_finite = "response" in wanted and not nominal.response.is_exact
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
    two_sided, variances, of_variations = [], {}, np.zeros(total.shape)
    for name, sides in varied.items() if wanted else ():
        shifts = np.array([fold.expected(side) - expected for side in sides])
        of_variations += shifts.T @ shifts / len(sides)
        variances[name] = (shifts**2).mean(axis=0)
        if len(sides) == 2 and name not in settings.ensembles:
            two_sided.append(shifts)
    data = fold.data
    noise = np.maximum(data.variances, data.mean_weight * expected)
    systematic = total + of_variations
    spread = Spread(data, noise, systematic, of_variations)
    if is_finite and (flips := fold.rare_flips()) is not None:
        spread = spread.with_rare_flips(flips, expected, of_response)
    spread = spread.refitted(expected)
    centres = [expected, *([spread.bent(expected, np.array(two_sided))] if two_sided else [])]
    grain = fold.grain() if is_finite else 0.0
    tests = (
        folded_chi2(data, centre, spread.systematic, grain, sample, spread.moved(centre))
        for centre in centres
    )
    test = min(tests, key=lambda test: test.chi2)
    doubts = dominance_notes(test, variances, noise)
    quoted, lacking = np.diagonal(of_response), np.diagonal(spread.systematic - systematic)
    doubts += coarse_response_notes(test, data.values, expected, noise, quoted, lacking)
    doubts += [] if test.p_value < REJECTED else fold.pass_notes()
    return test, doubts
