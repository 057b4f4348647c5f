"""`compare` against closed forms and toys."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import A, flip
from tests.inputs.simulation import smeared

EXACT = qu.Response.from_probabilities(A)


def test_at_high_counts_it_is_pearsons_chi2():
    truth, data = np.array([6e5, 4e5]), np.array([621_000, 379_500.0])
    test = qu.compare(data, EXACT, truth)
    assert test.chi2 == approx(((data - A @ truth) ** 2 / (A @ truth)).sum(), rel=1e-2)
    assert test.ndf == approx(2, rel=1e-2)


def test_bit_strings_lose_a_degree_of_freedom_and_may_be_predicted_as_probabilities():
    test = qu.compare({"0": 62_300, "1": 37_700}, EXACT, {"0": 0.6, "1": 0.4})
    assert test.chi2 == approx(300**2 / (1e5 * 0.62 * 0.38), rel=1e-2)
    assert test.ndf == approx(1, rel=1e-2)


def test_a_backgrounds_scale_error_counts():
    truth, flat = np.array([6e5, 4e5]), np.array([1e5, 1e5])
    data, expected = A @ truth + 1.1 * flat, A @ truth + flat
    test = qu.compare(data, EXACT, truth, backgrounds=qu.Background(flat, 1, 0.05))
    covariance = np.diag(expected + flat) + 0.05**2 * np.outer(flat, flat)
    assert test.chi2 == approx(qu.chi2(data - expected, covariance).chi2, rel=1e-2)


@pytest.mark.slow
def test_it_rejects_the_truth_at_the_stated_rate_with_few_events():
    truth = 8 * np.exp(-np.arange(12) / 2.5)
    response, rng = smeared(1e9 * truth, 0.6), np.random.default_rng(0)
    toys = rng.poisson(response.fold(truth), (1000, 12))
    p_values = np.array([qu.compare(data, response, truth).p_value for data in toys])
    assert 0.02 < np.mean(p_values < 0.05) < 0.09


def test_many_qubits_tell_a_true_state_from_a_wrong_one():
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * 30, shots=10**5)
    counts = qu.apply_readout({"0" * 30: 5000, "1" * 30: 5000}, response)
    assert qu.compare(counts, response, {"0" * 30: 0.5, "1" * 30: 0.5}).p_value > 0.01
    assert qu.compare(counts, response, {"0" * 30: 0.55, "1" * 30: 0.45}).p_value < 1e-6


def test_a_negative_prediction_is_refused():
    with pytest.raises(qu.QunfoldError, match="no negative bin"):
        qu.compare([5, 5], EXACT, [11, -1])
