"""Warnings about single bins."""

import numpy as np

import qunfold as qu
from tests.helpers import A


def test_counts_that_the_response_cannot_reach():
    result = qu.unfold([50, 30, 20], qu.Response([[90, 20], [10, 80], [0, 0]]), qu.IBU(3))
    assert any("cannot reach the measured bins 2" in warning for warning in result.warnings)


def test_negative_bins_after_subtraction_are_flagged():
    response = qu.Response.from_probabilities(A)
    for method in (qu.IBU(4), qu.TUnfold(0)):
        result = qu.unfold([900, 20], response, method, backgrounds=[[0, 30]])
        assert any("negative in bins 1" in warning for warning in result.warnings)
        assert np.isfinite(result.errors).all()
