"""`compare`: a prediction is folded and tested against the data, with nothing unfolded."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from qunfold.checks.chi_square import Chi2
from qunfold.checks.folded_chi2 import folded_chi2
from qunfold.core.errors import warn
from qunfold.measured import MeasuredLike, to_measured
from qunfold.response.product import ProductModel
from qunfold.response.response import Response
from qunfold.unfolding.datasets import on_all_bins, on_listed_strings
from qunfold.unfolding.folded_prediction import Fold, FoldOfBins, FoldOfStrings
from qunfold.unfolding.one_measurement import with_defaults
from qunfold.unfolding.plans import FULL_COVARIANCE_QUBITS
from qunfold.unfolding.request import Options, to_request


def compare(
    measured: MeasuredLike, response: Response, prediction: MeasuredLike, **options: Unpack[Options]
) -> Chi2:
    """Test a prediction of the true entries against the data. No regularisation enters.

    The prediction is folded, fakes and backgrounds are added, and the variances are those of the
    expectation. For bit strings only its shape counts, since the number of shots is fixed.

    The options are those of `unfold`; the ones that steer a method have no effect. The data's
    statistics always count. "nonclosure" here covers the shape of the fakes and, where the response
    has finer true bins, the shape inside the prediction's bins.
    """
    request = to_request(measured, response, None, with_defaults(options))
    truth = request.response.aligned(to_measured(prediction, "The prediction"), "The prediction")
    model = request.response.model
    if isinstance(model, ProductModel) and model.width > FULL_COVARIANCE_QUBITS:
        datasets, strings = on_listed_strings(request)
        fold: Fold = FoldOfStrings(datasets.nominal, strings, truth)
    else:
        datasets = on_all_bins(request)
        fold = FoldOfBins(datasets.nominal, truth)
    nominal, wanted = datasets.nominal, request.settings.uncertainties
    expected = fold.expected(nominal)
    covariance = np.zeros((len(expected), len(expected)))
    if "response" in wanted and not model.is_exact:
        covariance += fold.of_response()
    if "nonclosure" in wanted:
        covariance += fold.of_shapes()
    for background in nominal.backgrounds if wanted else ():
        covariance += fold.of_noise(background.scaled.variances)
        shift = fold.of_shift(background.normalisation_shift)
        covariance += np.outer(shift, shift)
    for sides in datasets.varied.values() if wanted else ():
        shifts = np.array([fold.expected(side) - expected for side in sides])
        covariance += shifts.T @ shifts / len(sides)
    warn(request.response.notes)
    return folded_chi2(fold.data, expected, covariance)
