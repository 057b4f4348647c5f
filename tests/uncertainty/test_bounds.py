"""The bounds, against closed forms and a general minimiser."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

import qunfold as qu
from analysis.validation.rough_truth import zjet
from qunfold import plot
from tests.helpers import A, flip, histogram, needs_shared
from tests.inputs.simulation import smeared

EXACT = qu.Response.from_probabilities(A)


@pytest.mark.parametrize(("data", "variance"), [([620, 380], 840.8), ({"0": 620, "1": 380}, 480.8)])
def test_far_from_zero_they_are_the_errors_of_inversion_whatever_the_method(data, variance):
    low, high = qu.unfold(data, EXACT, qu.IBU(1)).bounds
    assert (600 - low[0], high[0] - 600) == approx([variance**0.5] * 2, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_they_are_the_range_over_non_negative_truths(seed):
    simulated = 1e3 * np.exp(-np.arange(6) / 1.5)
    matrix = smeared(simulated, 1.2).matrix
    data = np.random.default_rng(seed).poisson(matrix @ simulated) + 1.0
    response = qu.Response(matrix, truth=simulated)
    found = np.array(qu.unfold(data, response, measured_covariance=np.diag(data)).bounds) / 100

    def chi2(truth):
        return ((100 * matrix @ truth - data) ** 2 / data).sum()

    options = {"method": "SLSQP", "bounds": [(0, None)] * 6, "tol": 1e-10}
    best = minimize(chi2, simulated / 100, **options)
    within = {"type": "ineq", "fun": lambda truth: best.fun + 1 - chi2(truth)}
    for (side, sign), place in zip([(0, 1), (1, -1)] * 6, np.repeat(range(6), 2), strict=True):
        end = minimize(lambda t, s=sign, p=place: s * t[p], best.x, constraints=within, **options)
        assert found[side, place] == approx(end.x[place], abs=0.01 * np.ptp(found[:, place]))


def test_they_are_saved_and_follow_a_cross_section(tmp_path):
    simulated = 1e6 * np.exp(-np.arange(6) / 3)
    edges, matrix = np.arange(7.0), smeared(simulated, 0.7).matrix * simulated
    response = qu.Response(histogram(matrix, matrix, [edges, edges]), truth=simulated)
    result = qu.unfold(np.rint(response.fold(simulated / 100)), response)
    qu.save(result, tmp_path / "result.root")
    low, high = qu.read_result(tmp_path / "result.root").cross_section(10, 0.2).bounds
    assert low == approx(result.bounds[0] * 0.098) and high == approx(result.bounds[1] * 0.102)
    with pytest.raises(qu.QunfoldError, match="bounds were not computed"):
        _ = result.merge([0, 3, 6]).bounds


def test_a_bin_that_is_never_measured_is_unbounded_also_in_a_file_and_a_figure(tmp_path):
    result = qu.unfold(
        [500, 400], qu.Response([[9e3, 0, 1e3], [1e3, 0, 9e3]], truth=[12e3, 5e3, 11e3])
    )
    qu.save(result, tmp_path / "result.root")
    assert [end[1] for end in qu.read_result(tmp_path / "result.root").bounds] == [0, np.inf]
    band = plot.bounds(result, ax=plot.figure()[1]).patches[0].get_data()
    assert band.values[0] == approx(100 * (result.bounds[1][0] / result.values[0] - 1))


def test_beyond_their_size_they_are_refused_with_a_way_out():
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * 8)
    with pytest.raises(qu.QunfoldError, match=r"128 bins.*marginal"):
        _ = qu.unfold({"0" * 8: 90, "1" * 8: 110}, response).bounds


@needs_shared
@pytest.mark.slow
def test_they_cover_a_rough_truth_behind_a_real_response():
    (response, truth), rng = zjet(), np.random.default_rng(0)
    results = (qu.unfold(rng.poisson(response.fold(truth)), response, qu.IBU(4)) for _ in range(15))
    covered = [(own.bounds[0] <= truth) & (truth <= own.bounds[1]) for own in results]
    assert 0.6 < np.mean(covered) < 0.8
