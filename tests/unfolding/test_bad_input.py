"""Mistakes in a call, each of which must raise our error."""

import numpy as np
import pytest

import qunfold as qu
from tests.helpers import A
from tests.inputs.small_cases import EXACT, invert


@pytest.mark.parametrize(
    ("measured", "cause"),
    [
        ([np.nan, 1], "NaN"),
        ([np.inf, 1], "infinite"),
        ([-1, 5], "negative"),
        ([0, 0], "empty"),
        ([], "no bins"),
        ([1, 2, 3], "3 bins"),
        ({}, "empty"),
        ({"0": -1, "1": 4}, "negative"),
        ({"0": float("nan")}, "finite"),
        ({"0": "many"}, "finite"),
        ({"0": 1, "0x0": 2}, "twice"),
        ({"x": 1}, "not a bit string"),
        ("file.json", "real numbers"),
        (None, "NaN"),
        ([1j, 2], "real"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        ([[1, 2], [3]], "rows of one length"),
    ],
)
def test_bad_data(measured, cause):
    with pytest.raises(qu.QunfoldError, match=cause):
        invert(measured)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: qu.IBU(0),
        lambda: qu.IBU(2.5),
        lambda: qu.IBU(True),
        lambda: qu.IBU(prior=[-1, 2]),
        lambda: qu.SVD(k=-1),
        lambda: qu.TUnfold(-1.0),
        lambda: qu.TUnfold("lcurv"),
        lambda: qu.TUnfold(regularization="smooth"),
        lambda: qu.unfold([1, 2], A),
        lambda: qu.unfold([1, 2], EXACT, "ibu"),
        lambda: qu.unfold([1, 2], EXACT, qu.SVD(3)),
        lambda: invert([1, 2], uncertainties=["stats"]),
        lambda: invert([1, 2], fakes="extra_bin"),
        lambda: invert([1, 2], seed=-1),
        lambda: invert([1, 2], measured_covariance=[[1, 2], [2, 1]]),
        lambda: invert([1, 2], backgrounds=[[5, 5]]),
        lambda: invert([1, 2], variations={"stat": EXACT}),
        lambda: qu.Response([[1, -1], [0, 1]]),
        lambda: qu.Response([1, 2]),
        lambda: EXACT.select([3]),
        lambda: qu.Response.from_qubits([A, A], qubits=[1, 1]),
        lambda: qu.expectation({"0": 1}, EXACT, "X"),
        lambda: qu.Response.from_calibration({"0": 5}),
        lambda: qu.Response.from_probabilities(100 * A),
    ],
)
def test_mistakes_raise_our_error(mistake):
    with pytest.raises(qu.QunfoldError):
        mistake()
