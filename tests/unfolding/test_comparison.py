"""`compare` against closed forms and toys."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize
from scipy.special import kl_div

import qunfold as qu
from tests.helpers import A, case_inputs, flip, histogram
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


@pytest.mark.parametrize("factors", [[0, 1, 1, 1, 1], [1, 1, 1, 1, 0.1], [1, 1, 3, 1, 1]])
@pytest.mark.parametrize("threshold", [0, 4])
def test_a_step_between_bins_is_not_rejected_by_the_shape_inside_their_neighbours(
    factors, threshold
):
    simulated = 1e10 * np.exp(-np.arange(20) / 8) * (np.arange(20) >= threshold)
    response = smeared(simulated, 2).rebin(np.arange(0, 21, 4))
    truth = 1e-5 * response.truth * factors
    assert qu.compare(response.fold(truth), response, truth).p_value > 0.5


def test_a_smooth_trend_is_followed_inside_the_bins():
    fine = np.arange(24) + 0.5
    response, nature = smeared(1e12 * np.exp(-fine / 12), 2), 1e6 * np.exp(-fine / 7)
    data, truth = response.fold(nature), nature.reshape(6, 4).sum(axis=1)
    merged = response.rebin(np.arange(0, 25, 4))
    assert qu.compare(data, merged, truth).chi2 < 1
    assert ((data - merged.fold(truth)) ** 2 / data).sum() > 10 * len(data)


def test_a_search_may_see_less_than_its_background_or_nothing_at_all():
    exact = qu.Background(np.array([1e10, 1e10]), 1e-8)
    deviance = 2 * kl_div([95, 98], 100).sum()
    assert qu.compare([95, 98], EXACT, [0, 0], backgrounds=exact).chi2 == approx(deviance, rel=1e-5)
    assert qu.compare([0, 0], EXACT, [0.1, 0.1]).p_value > 0.2
    assert qu.compare([0, 0], EXACT, [10, 10]).p_value < 1e-6


def test_a_predictions_covariance_is_folded():
    truth, own = np.array([6e3, 4e3]), np.diag([600.0, 400]) ** 2
    data, expected = A @ truth * 1.1, A @ truth

    def ratio(pulls):
        return 2 * kl_div(data, expected + A @ own**0.5 @ pulls).sum() + pulls @ pulls

    assert qu.compare(data, EXACT, truth, own).chi2 == approx(minimize(ratio, [0, 0]).fun, abs=2e-3)


def test_what_is_not_tested_is_warned_of():
    with pytest.warns(qu.QunfoldWarning, match="never measures the true bins 1"):
        qu.compare([90, 10], qu.Response([[900, 0], [100, 0]], truth=[1000, 50]), [100, 1e6])
    with pytest.warns(qu.QunfoldWarning, match="leaves out a part of the residual"):
        qu.chi2([0, 100], [[1, 0], [0, 0]])
    measured, response = case_inputs("g_flow_bins")
    with pytest.warns(qu.QunfoldWarning, match="empty in all flow bins"):
        qu.compare(measured, response, np.pad(response.truth[1:-1], 1))


@pytest.mark.slow
def test_few_entries_with_spread_weights_are_not_rejected():
    truth = 40 * np.exp(-np.arange(6) / 2)
    response, rng, rejected = smeared(1e9 * truth, 0.6), np.random.default_rng(0), []
    for counts in rng.poisson(response.fold(truth), (500, 6)):
        weights = [rng.exponential(size=count) for count in counts]
        sums = [[(own**power).sum() for own in weights] for power in (1, 2)]
        data = histogram(*sums, [np.arange(7)])
        rejected.append(qu.compare(data, response, truth).p_value < 0.05)
    assert 0.02 < np.mean(rejected) < 0.1


def test_an_entry_where_the_simulation_happened_to_have_none_is_no_discovery():
    response = qu.Response([[8000, 0, 0], [0, 8000, 0], [0, 0, 8000]])
    assert qu.compare([199, 200, 1], response, [200, 200, 0]).p_value > 1e-3
    assert qu.compare([190, 200, 10], response, [200, 200, 0]).p_value < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("level", "scale"), [(5, 5), (20, 5), (2, 1), (400, 100)])
def test_a_background_of_few_simulated_entries_is_no_discovery(level, scale):
    truth = 25 * np.exp(-np.arange(12) / 3)
    response, rng = smeared(1e9 * truth, 0.6), np.random.default_rng(0)
    toys = rng.poisson(response.fold(truth) + level, (300, 12))
    simulated = rng.poisson(level / scale, (300, 12))
    p_values = np.array(
        [
            qu.compare(data, response, truth, backgrounds=qu.Background(own, scale)).p_value
            for data, own in zip(toys, simulated, strict=True)
        ]
    )
    assert 0.02 < np.mean(p_values < 0.05) < 0.09
    assert p_values.min() > 1e-5


@pytest.mark.parametrize("size", [0, 1e-9, 1e-3])
def test_events_exclude_a_prediction_of_next_to_none(size):
    assert qu.compare([900, 1100], EXACT, [size, size]).p_value < 1e-100


@pytest.mark.parametrize("width", [12, 70])
def test_a_peak_that_the_prediction_lacks_is_not_lost_among_the_other_strings(width):
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * width, shots=8192)
    ideal, peak = {"0" * width: 10_000, "1" * width: 9900}, "01" * (width // 2)
    counts = qu.apply_readout(ideal | {peak: 100}, response)
    assert qu.compare(counts, response, ideal).p_value < 5.7e-7
    # Without one, the data add no string to the test.
    plain = qu.compare(qu.apply_readout(ideal, response), response, ideal)
    assert plain.ndf == approx(2)


def test_requested_strings_are_tested_on_their_own():
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * 12)
    ideal, weak = {"1" * 12: 20_000}, "0" + "1" * 11
    counts = qu.apply_readout({"1" * 12: 19_800, weak: 200}, response)
    assert qu.compare(counts, response, ideal, strings=[weak]).p_value < 1e-6
    assert qu.compare(counts, response, ideal).p_value > 1e-6


def test_thin_bins_follow_a_variation():
    def device(scale):
        return qu.Response.from_qubits([flip(0.012 * scale, 0.035 * scale)] * 8)

    truth, drift = {"0" * 8: 10_000, "1" * 8: 10_000}, {"drift": (device(1.2), device(0.8))}
    pulls = np.random.default_rng(0).normal(size=100)
    read = (qu.apply_readout(truth, device(1 + 0.2 * z), seed) for seed, z in enumerate(pulls))
    found = np.array([qu.compare(own, device(1), truth, variations=drift).p_value for own in read])
    assert np.mean(found < 0.05) < 0.12
    assert found.mean() == approx(0.5, abs=0.09)


def test_a_broad_prediction_is_tested_beyond_its_first_strings():
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * 12)
    flat = {f"{state:012b}": 20 for state in range(0, 4000, 4)}
    wrong = {string: 20 + 10 * (n > 600) * (-1) ** n for n, string in enumerate(flat)}
    assert qu.compare(qu.apply_readout(flat, response), response, flat).p_value > 0.001
    assert qu.compare(qu.apply_readout(wrong, response), response, flat).p_value < 1e-10


def test_a_pass_on_a_small_part_of_a_prediction_is_doubted():
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * 12)
    flat = {f"{state:012b}": 1 for state in range(4096)}
    with pytest.warns(qu.QunfoldWarning, match="only 1024 strings one by one, which hold 25 %"):
        qu.compare(qu.apply_readout(flat, response), response, flat)


@pytest.mark.parametrize("is_multinomial", [True, False])
def test_a_covariance_of_counts_may_have_empty_bins(is_multinomial):
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * 6, shots=8192)
    truth, wrong, found = {"0" * 6: 4000, "1" * 6: 4000}, {"0" * 6: 4500, "1" * 6: 3500}, []
    for seed in range(40):
        counts = qu.apply_readout(truth, response.replica(seed), seed)
        seen = np.array([counts.get(f"{state:06b}", 0) for state in range(64)])
        covariance = np.diag(seen) - is_multinomial * np.outer(seen, seen) / 8000
        tests = (
            qu.compare(counts, response, own, measured_covariance=covariance)
            for own in (truth, wrong)
        )
        found.append([test.p_value < 0.05 for test in tests])
    false, right = np.mean(found, axis=0)
    assert false < 0.15 and right > 0.9


def test_a_thin_simulation_is_a_second_count():
    """Against a direct fit of both Poisson means."""
    data, simulated, scale = np.array([130.0, 70]), np.array([30.0, 60]), 2.0
    background = qu.Background(simulated, scale)

    def ratio(means):
        return 2 * (kl_div(data, A @ [20, 10] + scale * means) + kl_div(simulated, means)).sum()

    test = qu.compare(data, EXACT, [20, 10], backgrounds=background)
    assert (test.chi2, test.ndf) == approx((minimize(ratio, simulated).fun, 2), abs=1e-4)


def test_a_weighted_simulation_of_few_entries_gives_no_discovery():
    rng, chances = np.random.default_rng(0), []
    edges, centres = np.arange(21.0), np.arange(20) + 0.5
    for _ in range(150):
        true = np.repeat(centres, rng.poisson(30, 20))
        weights = rng.choice([0.4, 1, 4], len(true), p=[0.5, 0.4, 0.1])
        reco = np.where(rng.random(len(true)) < 0.5, true, -1)
        response = qu.Response.from_events(
            reco, true, reco_edges=edges, truth_edges=edges, weights=weights
        )
        chances.append(qu.compare(rng.poisson(30, 20), response, np.full(20, 60)).p_value)
    # At a true rate of 0.3 %, four or more of 150 happen once in a thousand times.
    assert np.sum(np.array(chances) < 1e-3) < 4
