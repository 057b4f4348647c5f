"""The automatic choice of the regularisation."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.inputs import gaussian, tridiagonal
from tests.helpers import as_counts, flip, kron
from tests.inputs.simulation import COUNTS, simulated, smeared, values


@pytest.fixture(scope="module")
def smooth():
    response = qu.Response.from_probabilities(tridiagonal(16), shots=10**5)
    return np.random.default_rng(0).poisson(response.fold(1e4 * gaussian(16, 8, 3))), response


@pytest.mark.parametrize("method", [qu.IBU(), qu.SVD(), qu.TUnfold()], ids=repr)
def test_the_scan_tells_the_errors_that_unfolding_gives(smooth, method):
    result = qu.unfold(*smooth, method)
    found = result.scan
    place = list(found.strengths).index(found.chosen)
    assert found.curves["weighted_total"][place] <= 1.005 * found.curves["weighted_total"].min()
    stat = np.sqrt(result.variances["stat"]).mean()
    assert found.curves["stat"][place] == approx(stat, rel=0.12)
    assert found.curves["total"][place] == approx(result.errors.mean(), rel=0.2)
    assert qu.scan(*smooth, method).method == result.method
    assert np.array_equal(qu.unfold(*smooth, result.method).values, result.values)
    assert np.array_equal(values(*smooth, method), result.values)


def test_targets(smooth):
    weights = (-1.0) ** (np.arange(16) >> 3)
    for target, error in (
        ("max", lambda r: r.errors.max()),
        (weights, lambda r: np.sqrt(weights @ r.covariance @ weights)),
    ):
        # With a given test truth, the scan and the result have the same non-closure.
        result = qu.unfold(*smooth, target=target, nonclosure=gaussian(16, 7, 2.5))
        assert result.scan.curves["total"].min() == approx(error(result), rel=0.15)


def test_only_the_edge_of_a_range_of_the_users_warns():
    response = simulated(COUNTS)
    assert not qu.unfold(response.reco, response).warnings
    narrowed = qu.unfold(response.reco, response, qu.TUnfold(tau_range=(1e-7, 1e-6)))
    assert any("Widen the range" in warning for warning in narrowed.warnings)


MATRICES = [flip(0.01, 0.03), flip(0.02, 0.05), flip(0.015, 0.04), flip(0.03, 0.06)]
TRUTHS = {
    "GHZ": np.eye(16)[[0, 15]].mean(axis=0),
    "W": np.eye(16)[[1, 2, 4, 8]].mean(axis=0),
    "broad": np.arange(1, 17) / 136,
}


def experiments(name, count):
    rng = np.random.default_rng(0)
    return rng.multinomial(10_000, kron(MATRICES) @ TRUTHS[name], size=count).astype(float)


def test_the_statistical_curve_of_qubits_is_the_spread_of_repeated_experiments():
    response, taken = qu.Response.from_qubits(MATRICES), experiments("broad", 400)
    found = qu.scan(as_counts(taken[0]), response)
    for iterations in (1, 2, 5):
        results = qu.unfold_many(
            list(map(as_counts, taken)), response, qu.IBU(iterations), uncertainties=()
        )
        spread = np.std([result.values for result in results], axis=0).mean()
        stat = found.curves["stat"][list(found.strengths).index(iterations)]
        assert stat == approx(spread, rel=0.06)


@pytest.mark.parametrize("name", TRUTHS)
def test_the_choice_is_nearly_as_good_as_the_best_in_hindsight(name):
    response, taken = qu.Response.from_qubits(MATRICES), experiments(name, 60)

    def distance(method):
        results = qu.unfold_many(list(map(as_counts, taken)), response, method, uncertainties=())
        return np.mean([np.abs(own.values - 10_000 * TRUTHS[name]).sum() for own in results])

    assert distance(qu.IBU()) < 1.1 * min(distance(qu.IBU(n)) for n in (1, 2, 4, 10, 30, 100))


@pytest.mark.parametrize("name", TRUTHS)
def test_fixing_the_chosen_iterations_gives_the_same_result(name):
    response = qu.Response.from_qubits(MATRICES, shots=8192)
    counts = as_counts(experiments(name, 1)[0])
    chosen = qu.unfold(counts, response)
    fixed = qu.unfold(counts, response, chosen.method)
    assert fixed.values == approx(chosen.values, rel=1e-10, abs=1e-10)
    assert fixed.variances["response"] == approx(chosen.variances["response"], rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    "method", [qu.IBU(), qu.SVD(), qu.TUnfold(), qu.Likelihood("auto")], ids=repr
)
def test_the_choice_does_not_depend_on_the_seed(smooth, method):
    first, second = (qu.scan(*smooth, method, seed=seed) for seed in (0, 1))
    assert np.array_equal(first.curves["weighted_total"], second.curves["weighted_total"])


def test_a_misfit_that_a_variation_explains_does_not_weaken_the_regularisation():
    simulated = 1e7 * (gaussian(12, 8, 1) + 0.01)
    nominal, up, down = (
        smeared(simulated, width).rebin(np.arange(0, 13, 2)) for width in (2, 2.2, 1.8)
    )
    data = np.rint(smeared(simulated, 2.3).fold(simulated / 500))
    assert (
        qu.scan(data, nominal, variations={"resolution": (up, down)}).chosen
        < 30
        < qu.scan(data, nominal).chosen
    )
