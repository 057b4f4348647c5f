"""The test of the fold against the data."""

import numpy as np
from pytest import approx

import qunfold as qu
from tests.helpers import case_inputs


def test_the_fit_test_follows_its_degrees_of_freedom():
    measured, response = case_inputs("d")
    exact = qu.Response.from_probabilities(response.matrix)
    truth, rng = response.truth, np.random.default_rng(0)
    for method in (qu.TUnfold(0, area_constraint=False), qu.IBU(3, truth)):
        fits = [
            qu.unfold(rng.poisson(exact.fold(truth)), exact, method, uncertainties=["stat"]).fit
            for _ in range(300)
        ]
        assert np.mean([fit.chi2 for fit in fits]) == approx(
            np.mean([fit.ndf for fit in fits]), rel=0.07
        )
    assert qu.unfold(measured, response, qu.TUnfold(0)).fit.ndf == approx(24 - 12, abs=0.5)
    assert any(
        "does not describe" in w for w in qu.unfold(measured, response, qu.TUnfold(10.0)).warnings
    )


def test_an_unregularised_fit_is_not_told_to_regularise_less():
    response = qu.Response(1e5 * np.array([[60, 3], [20, 20], [5, 30], [2, 30]]))
    data = response.reco / 1000 * [1, 1, 1.2, 1]
    (warning,) = qu.unfold(data, response, qu.TUnfold(0.0), uncertainties=["stat"]).warnings[:1]
    assert warning.code == "poor_fold" and "egularise" not in warning


def test_an_empty_bin_with_fakes_in_it_is_a_small_pull():
    """Nothing is seen where 0.01 fakes are expected. The signal there has drained away."""
    response = qu.Response(np.diag([1e6, 1e6, 1e3]), reco=[1e6 + 1e4, 1e6 + 1e4, 1e3 + 10])
    result = qu.unfold([1000, 1020, 0], response, qu.IBU(4), fakes=1e-3)
    assert 0 < result.fit.chi2 < 0.02
