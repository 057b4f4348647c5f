"""The likelihood where the answer is known, or can be found by brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq, minimize
from scipy.special import xlogy

import qunfold as qu
from analysis.validation.spectra import spectra
from qunfold.methods.likelihood import minimum
from qunfold.methods.likelihood.templates import TotalFactors, even_part
from qunfold.unfolding.arguments import pose
from qunfold.unfolding.unfold import as_call
from tests.helpers import A, as_counts, close, flip, histogram

WIDE = np.array([[0.6, 0.1], [0.2, 0.2], [0.1, 0.6], [0.0, 0.05]])


def exact(matrix):
    return qu.Response.from_probabilities(matrix)


def fit(measured, response, tau=0.0, **options):
    return qu.unfold(measured, response, qu.Likelihood(tau), **options)


def ends(deviance, best, most):
    low = brentq(lambda x: deviance(x) - 1, 1e-12, best) if best else 0.0
    return low, brentq(lambda x: deviance(x) - 1, best, most) if best < most else most


def test_single_counts_have_the_poisson_interval():
    counts = np.array([0.0, 1.0, 3.0, 100.0, 1e7])
    result = fit(counts, exact(0.5 * np.eye(5)))
    wanted = [
        ends(lambda m, n=n: 2 * (m - n + xlogy(n, n / m)) if m else 0, n, 2e7) for n in counts
    ]
    assert result.values == approx(2 * counts, abs=1e-3, rel=1e-7)
    reach = np.array(result.intervals) - result.values
    assert reach == approx(2 * (np.transpose(wanted) - counts), rel=2e-3, abs=1e-3)


@pytest.mark.parametrize("ones", [0, 2, 50, 100])
def test_shots_have_the_binomial_interval(ones):
    seen = np.array([100.0 - ones, ones])
    result = fit(as_counts(seen), qu.Response.from_qubits([np.eye(2)]))

    def deviance(mean):
        return 2 * xlogy(seen, seen / np.maximum([100 - mean, mean], 1e-300)).sum()

    wanted = np.array(ends(deviance, ones, 100))
    assert np.array(result.intervals)[:, 1] == approx(wanted, abs=0.01)
    assert np.array(result.intervals)[:, 0] == approx(100 - wanted[::-1], abs=0.01)
    assert np.array(result.normalized().intervals)[:, 1] == approx(wanted / 100, abs=1e-4)


@pytest.mark.parametrize(
    "response",
    [
        qu.Response.from_qubits([A], shots=500),
        qu.Response.from_calibration(
            {"0": {"0": 450, "1": 50}, "1": {"0": 100, "1": 400}}, model="full"
        ),
    ],
)
def test_away_from_zero_a_square_fit_is_the_inverse_with_its_errors(response):
    counts = {"0": 620, "1": 380}
    ours, inverse = fit(counts, response), qu.unfold(counts, response, qu.Invert())
    assert ours.values == approx(inverse.values, abs=0.01)
    for source in ("stat", "response"):
        close(ours.covariances[source], inverse.covariances[source], 1e-3)


def test_the_calibration_of_two_qubits_moves_the_result_as_it_does_the_inverse():
    counts = as_counts([400, 150, 250, 900])
    product = qu.Response.from_qubits([flip(0.02, 0.05), flip(0.1, 0.03)], shots=300)
    for response in (product, qu.Response.from_probabilities(product.matrix, shots=300)):
        inverse = qu.unfold(counts, response, qu.Invert())
        close(fit(counts, response).covariances["response"], inverse.covariances["response"], 1e-3)


def test_the_sources_add_up_to_the_inverse_hessian_and_the_data_constrain_a_background():
    truth, flat = np.array([4000.0, 2000.0]), np.full(4, 300.0)
    tilt = np.array([[0.02, 0], [-0.02, 0.01], [0, -0.01], [0, 0]])
    background = qu.Background(histogram(flat, 0 * flat, [range(5)]), 1.0, 0.2, "flat")
    with pytest.warns(qu.QunfoldWarning, match="taken as exact"):
        result = fit(
            WIDE @ truth + flat,
            exact(WIDE),
            backgrounds=background,
            variations={"tilt": (exact(WIDE + tilt), exact(WIDE - tilt))},
        )
    design = np.column_stack([WIDE, tilt @ truth, 0.2 * flat])
    inverse = np.linalg.inv(design.T / (WIDE @ truth + flat) @ design + np.diag([0, 0, 1, 1]))
    # The slope of the factor on a total is only nearly the mean of its two sides.
    close(result.covariance, inverse[:2, :2], 0.01)
    close(result.shifts["tilt"][0], inverse[:2, 2], 0.01)
    assert result.pulls["tilt"] == approx((0, inverse[2, 2] ** 0.5), abs=0.005)
    assert result.pulls["flat_norm"][1] == approx(inverse[3, 3] ** 0.5, rel=0.01)
    assert result.pulls["flat_norm"][1] < 0.5
    assert (result.fit.chi2, result.fit.ndf) == approx((0, 2), abs=1e-6)


@pytest.mark.parametrize("tau", [0.0, 3.0])
def test_the_minimum_is_that_of_the_documented_function(tau):
    rng = np.random.default_rng(1)
    matrix = np.eye(6, 4) * 0.5 + np.eye(6, 4, -1) * 0.2 + np.eye(6, 4, -2) * 0.1
    simulated = np.array([900.0, 700, 400, 300])
    cells, counts = matrix * simulated, rng.poisson(matrix @ (simulated * [0.3, 0.2, 0.35, 0.2]))
    result = fit(counts, qu.Response(cells, truth=simulated), tau)
    reference = simulated * counts.sum() / cells.sum()
    rough = qu.unfold(counts, qu.Response(cells, truth=simulated), qu.IBU(10)).values
    squares = (cells @ (rough / simulated) ** 2) / (matrix @ rough) ** 2

    def function(x):
        mu, gamma = x[:4], x[4:]
        mean = gamma * (matrix @ (mu * reference))
        penalty = tau**2 * (np.diff(mu, 2) ** 2).sum()
        return (
            2 * (mean - counts * np.log(mean)).sum() + ((gamma - 1) ** 2 / squares).sum() + penalty
        )

    best = minimize(function, np.ones(10), method="SLSQP", bounds=[(0.1, 5)] * 10, tol=1e-13).x
    assert np.abs(best[:4] * reference - result.values).max() < 0.002 * result.errors.min()


def test_weights_scale_everything():
    counts, response = np.array([30.0, 12, 0, 2]), exact(WIDE)
    plain = fit(counts, response)
    weighted = fit(histogram(0.01 * counts, 1e-4 * counts, [range(5)]), response)
    assert np.array(weighted.intervals) == approx(0.01 * np.array(plain.intervals), rel=1e-3)
    assert weighted.errors == approx(0.01 * plain.errors, rel=1e-3)


def test_an_ensemble_is_as_one_variation_for_each_member():
    rng, counts = np.random.default_rng(2), np.array([2600.0, 1250, 1580, 110])
    members = [WIDE * (1 + 0.01 * rng.standard_normal(WIDE.shape)) for _ in range(9)]
    ensemble = qu.Variation("all", ensemble=[exact(own) for own in members])
    apart = {f"m{n}": exact(WIDE + (own - WIDE) / 3) for n, own in enumerate(members)}
    ours, theirs = (fit(counts, exact(WIDE), variations=own) for own in (ensemble, apart))
    assert ours.values == approx(theirs.values, abs=0.01 * ours.errors.min())
    close(ours.covariances["all"], sum(theirs.covariances[name] for name in apart), 0.01)


@pytest.mark.parametrize("fakes", ["scaled", "purity", "ignored", 0.2])
def test_fakes_are_treated_as_in_the_other_methods(fakes):
    cells = 1e4 * A
    response = qu.Response(
        cells, truth=[1.2e4, 1.1e4], reco=cells.sum(axis=1) + np.array([2000, 500])
    )
    ours, inverse = (
        qu.unfold([3000, 1500], response, m, fakes=fakes) for m in (qu.Likelihood(), qu.Invert())
    )
    assert ours.values == approx(inverse.values, abs=0.01)
    close(ours.covariances["stat"], inverse.covariances["stat"], 1e-3)
    close(ours.resolution, np.eye(2), 1e-9)
    if fakes != "ignored":
        close(ours.covariances["fakes"], inverse.covariances["fakes"], 0.01)


def test_a_bin_of_nothing_but_background_is_a_control_region():
    matrix, flat = np.vstack([A, [0, 0]]), qu.Background([1e5, 1e5, 1e6], 1e-3, 5e-4, "flat")
    result = fit([700, 500, 1200], exact(matrix), backgrounds=flat)
    assert result.values == approx(np.linalg.solve(A, [580, 380]), abs=1)
    assert result.pulls["flat_norm"] == approx((0.4, 0.07), abs=0.03)
    assert not result.warnings


@given(st.floats(-2, 2), st.floats(0.3, 3), st.floats(0.3, 3))
def test_the_interpolation_passes_through_its_sides_and_has_the_slope_it_states(theta, up, down):
    totals, step = TotalFactors(np.array([[up]]), np.array([[down]])), 1e-6
    at = [totals.at(np.array([own]))[0].item() for own in (1 - 1e-12, -1 + 1e-12, 0, 2)]
    assert at == approx([up, down, 1, up**2])
    near = np.log([totals.at(np.array([theta + own]))[0].item() for own in (step, -step)])
    assert totals.at(np.array([theta]))[1].item() == approx(
        (near[0] - near[1]) / 2 / step, abs=1e-5
    )
    values, slopes = even_part(np.array([theta + step, theta - step, theta, 1, -1, 0]))
    assert slopes[2] == approx((values[0] - values[1]) / 2 / step, abs=1e-5)
    assert values[3:] == approx([1, 1, 0])


def test_the_gradient_is_exact():
    options = {
        "backgrounds": qu.Background([40, 30, 20, 10], 1.0, 0.3),
        "variations": {"v": (exact(WIDE**1.1), exact(WIDE * 1.05))},
    }
    response = qu.Response(1e3 * WIDE, truth=[1e3, 1e3])
    problem = pose(as_call([300, 0, 200, 25], response, qu.Likelihood(), options))[0]
    objective = qu.Likelihood(2.0, regularization="size").objective(problem)
    for at in np.array([[300, 200, 0.4, -0.7], [100, 350, -1.5, 1.2]]):
        steps = 1e-5 * np.eye(4)
        slopes = [(objective.at(at + h)[0] - objective.at(at - h)[0]) / 2e-5 for h in steps]
        assert objective.at(at)[1] == approx(slopes, rel=1e-5)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 40), min_size=8, max_size=8).filter(lambda counts: sum(counts) > 1))
def test_any_counts_give_the_limit_of_ibu_and_intervals_around_it(counts):
    response = qu.Response.from_qubits([flip(0.02, 0.06), flip(0.05, 0.1), flip(0.01, 0.2)])
    result = fit(as_counts(counts), response, uncertainties=["stat"])
    limit = qu.unfold(as_counts(counts), response, qu.IBU(3000), uncertainties=()).values
    (low, high), values = result.intervals, result.values
    assert values == approx(limit, abs=0.02)
    assert values.sum() == approx(sum(counts))
    assert (low >= 0).all()
    assert (low <= values).all()
    assert (high > low).all()
    assert (high <= sum(counts) + 1e-6).all()


def test_a_fit_that_has_not_converged_is_an_error(monkeypatch):
    monkeypatch.setattr(minimum, "_SLOW_STEPS", 0)
    monkeypatch.setattr(minimum, "_STEPS", 1)
    monkeypatch.setattr(minimum, "_ROUNDS", 1)
    with pytest.raises(qu.QunfoldError, match="did not converge"):
        fit([2600, 1250, 1580, 30], exact(WIDE))


@pytest.mark.parametrize(
    ("measured", "matrix", "options", "message"),
    [
        ([5, 6], A, {"measured_covariance": np.eye(2)}, "cannot take a measured_covariance"),
        (histogram([5, -1], [5, 3], [range(3)]), A, {}, "negative in bins"),
        ([0.4, 0.6], A, {}, "look like probabilities"),
        ([5, 6], A, {"propagation": "bootstrap"}, "has no bootstrap"),
        ([5, 6], WIDE.T[:, :3] / 2, {}, "underdetermined"),
        (np.ones(1030) * 5, np.eye(1030), {}, "at most 1000 true bins"),
    ],
)
@pytest.mark.filterwarnings("ignore::qunfold.QunfoldWarning")
def test_refusals(measured, matrix, options, message):
    with pytest.raises(qu.QunfoldError, match=message):
        fit(measured, exact(matrix), **options)


def test_each_bin_has_its_own_weight():
    weights, entries = np.array([10.0, 10, 1, 1]), np.array([1000, 1000, 100, 20])
    result = fit(histogram(weights * entries, weights**2 * entries, [range(5)]), exact(np.eye(4)))
    assert result.variances["stat"] == approx(weights**2 * entries, rel=1e-3)


@pytest.mark.parametrize("down", [1.05, 1.04, 1.06])
def test_two_sides_that_go_the_same_way_do_not_cancel(down):
    arguments = [2e4, 3e4], exact(0.5 * A)
    variations = {"v": (exact(0.5 * 1.05 * A), exact(0.5 * down * A))}
    result = fit(*arguments, variations=variations)
    inverse = qu.unfold(*arguments, qu.Invert(), variations=variations)
    close(result.covariances["v"], inverse.covariances["v"], 0.15)
    # The statistics are small, so the interval ends near the larger side.
    assert result.intervals[0][1] == approx(result.values[1] / max(1.05, down), rel=0.003)


def test_the_fit_leaves_the_turning_point_of_such_a_variation():
    bent = WIDE + 0.01 * np.array([[-1], [2], [-1], [0]])
    result = fit(bent @ [1e5, 1e5], exact(WIDE), variations={"v": (exact(bent), exact(bent))})
    assert abs(result.pulls["v"][0]) == approx(1, abs=0.02)


def test_a_bin_of_one_simulated_entry_has_an_upper_end():
    result = fit([50, 1], qu.Response([[1000, 0], [0, 1]], truth=[1000, 1]))
    assert 2.36 < result.intervals[1][1] < 10


def test_the_fit_converges_where_the_response_is_all_but_singular():
    case, rng = spectra()[1], np.random.default_rng(0)
    for _ in range(20):
        with pytest.warns(qu.QunfoldWarning, match="hardly tell neighbouring true bins apart"):
            result = fit(*case.draw(rng)[:2], uncertainties=())
        assert result.fit.p_value > 1e-4
