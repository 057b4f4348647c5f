"""The default total as a matrix, in whole simulated experiments."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.validation.named_cases import all_cases
from tests.inputs.simulation import smeared


def analyses(name, method, count):
    case, rng = all_cases()[name], np.random.default_rng(0)
    for _ in range(count):
        measured, response, options = case.draw(rng)
        yield qu.unfold(measured, response, method, **options), case.truth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("jets", qu.IBU()),
        ("Z peak", qu.TUnfold()),
        ("two peaks", qu.SVD()),
        ("5 qubits, GHZ on a 2 % floor", qu.IBU()),
        ("12 qubits, 1 step", qu.IBU()),
    ],
)
def test_the_truth_is_not_rejected_nor_lost_in_huge_errors(name, method):
    tests = [result.chi2(truth) for result, truth in analyses(name, method, 30)]
    # At a true rate of 8 %, seven or more of thirty happen less than once in a hundred times.
    assert sum(test.p_value < 0.05 for test in tests) < 7
    case = all_cases()[name]
    measured, response, options = case.draw(np.random.default_rng(0))
    # The nearest of these models that the data themselves exclude at five sigma.
    models = (case.distorted(strength) for strength in (1.0, 2.0, 3.0))
    wrong = next(m for m in models if qu.compare(measured, response, m, **options).p_value < 5.7e-7)
    assert qu.unfold(measured, response, method, **options).chi2(wrong).p_value < 1e-3


def test_a_bin_that_fluctuated_to_zero_has_an_error():
    response = qu.Response(np.diag(np.full(6, 1e8)))
    result = qu.unfold([5, 4, 0, 3, 6, 4], response, qu.Invert())
    assert result.variances["stat"][2] == 0
    assert 1 < result.errors[2] < 2.5


def test_bins_that_cannot_be_told_apart_are_named_and_their_bounds_allow_any_split():
    cells = 1e6 * np.array([[8, 1, 1, 0], [2, 4, 4, 1], [0, 4, 4, 1], [0, 1, 1, 8.0]])
    response, truth = qu.Response(cells), np.array([5e3, 9e3, 1e3, 5e3])
    result = qu.unfold(response.fold(truth), response)
    low, high = result.bounds
    assert (low[1:3] == 0).all() and high[1:3] == approx([1e4, 1e4], rel=0.03)
    assert [own.bins for own in result.warnings if own.code == "unresolved_bins"] == [(1, 2)]


def test_the_shape_inside_bins_is_covered_only_with_finer_true_bins():
    fine = np.arange(36) + 0.5
    simulated, nature = 1e12 * np.exp(-fine / 12), 2e6 * np.exp(-fine / 7)
    edges, response = np.arange(0, 37, 6), smeared(simulated, 3)
    data, truth = (x.reshape(6, 6).sum(axis=1) for x in (response.fold(nature), nature))
    merged = response.rebin(edges, edges)
    forgetful = qu.Response(np.rint(merged.matrix * merged.truth), truth=merged.truth)
    assert qu.unfold(data, merged).chi2(truth).p_value > 0.05
    unaware = qu.unfold(data, forgetful)
    assert unaware.chi2(truth).p_value < 1e-6
    assert "shape_inside_bins" in [own.code for own in unaware.warnings]
    assert not qu.unfold(np.rint(forgetful.fold(1e-6 * forgetful.truth)), forgetful).warnings


@pytest.mark.parametrize("method", [qu.TUnfold(0.01), qu.SVD(4), qu.IBU(3), qu.Invert()])
def test_smear_gives_what_unfolding_another_truth_gives(method):
    simulated = 1e9 * np.exp(-np.arange(10) / 4)
    response, truth = smeared(simulated, 0.7), 1e-5 * simulated * np.linspace(1, 1.3, 10)
    other = truth * (1 + 0.02 * np.cos(2 * np.arange(10)))
    # One covariance for both, so that the fit weights stay the same.
    options = {"measured_covariance": np.diag(response.fold(truth))}
    result, moved = (
        qu.unfold(response.fold(t), response, method, **options) for t in (truth, other)
    )
    assert result.smear(truth) == approx(result.values)
    assert result.smear(other) - result.values == approx(moved.values - result.values, abs=0.5)
    same_total = other * result.values.sum() / result.smear(other).sum()
    shape = result.normalized().smear(same_total / result.values.sum())
    assert shape == approx(result.smear(other) / result.smear(other).sum(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["empty tail", "jets, finer simulation"])
def test_the_smeared_truth_is_not_rejected_at_low_counts_or_by_its_shape_inside_bins(name):
    tests = [
        qu.chi2(result.values - result.smear(truth), result.smeared_covariance)
        for result, truth in analyses(name, qu.IBU(), 30)
    ]
    assert sum(test.p_value < 0.05 for test in tests) < 7
