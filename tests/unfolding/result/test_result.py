"""What a result gives, and what it refuses."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.inputs.small_cases import EXACT, invert


def test_nearest_distribution():
    assert qu.nearest_distribution([0.6, 0.5, -0.1]) == approx([0.55, 0.45, 0])
    assert invert({"0": 1000}).nearest_distribution() == approx({"0": 1.0})


def test_what_was_not_computed_raises():
    result = invert([620, 380], uncertainties=())
    for name in ("errors", "covariance", "fit", "scan", "counts"):
        with pytest.raises(qu.QunfoldError):
            getattr(result, name)
    with pytest.raises(qu.QunfoldError, match="not computed"):
        invert([620, 380], uncertainties=["stat"]).covariances["response"]
    assert np.isnan(result.hist.variances()).all()


def test_results_are_frozen_and_leave_inputs_alone():
    data = np.array([620.0, 380.0])
    result = qu.unfold(data, EXACT)
    with pytest.raises(ValueError, match="read-only"):
        result.values[0] = 0
    with pytest.raises(AttributeError):
        result.method.iterations = 3
    data[0] = 1
    assert result.values.sum() == approx(1000)
