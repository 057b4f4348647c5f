"""Non-closure, against the true bias."""

import numpy as np

import qunfold as qu
from analysis.inputs import gaussian, readout, tridiagonal
from analysis.validation.cases import spike
from qunfold.uncertainty.settings import CRITERIA
from tests.helpers import as_counts, close
from tests.inputs.simulation import COUNTS, DATA, simulated, values


def test_published_nonclosure_is_the_papers_recipe():
    response, method = qu.Response.from_probabilities(tridiagonal(16)), qu.IBU(3)
    data = np.rint(response.fold(1e4 * gaussian(16, 8, 3)))
    result = qu.unfold(data, response, method, nonclosure="published")
    shift = values(response.fold(result.values), response, method) - result.values
    close(result.covariances["nonclosure"], np.outer(shift, shift))


def test_nonclosure_of_ones_own():
    response, method = simulated(COUNTS), qu.IBU(2)
    shape = response.truth * np.array([1, 2, 3, 4])
    truth = shape * DATA.sum() / response.fold(shape).sum()
    shift = values(response.fold(truth), response, method, fakes="ignored") - truth
    for recipe in (shape, lambda index: index + 1):
        result = qu.unfold(DATA, response, method, nonclosure=recipe, fakes="ignored")
        close(result.covariances["nonclosure"], np.outer(shift, shift))
    spread = qu.unfold(DATA, response, method, nonclosure=[qu.Invert()])
    difference = values(DATA, response, qu.Invert()) - spread.values
    close(spread.covariances["nonclosure"], np.outer(difference, difference))


def test_default_nonclosure_finds_the_true_bias():
    response = qu.Response.from_probabilities(readout(4))
    truth = 1e6 * gaussian(16, 8, 2)
    result = qu.unfold(response.fold(truth), response, qu.IBU(2))
    close(np.sqrt(result.variances["nonclosure"]), np.abs(result.values - truth), 0.02)


def test_default_errors_cover():
    response = qu.Response.from_probabilities(tridiagonal(21))
    truth = 1e4 * gaussian(21, 10.5, 3)
    study = qu.pseudo_experiments(truth, response, count=100, uncertainties=("stat", "nonclosure"))
    assert 0.62 <= study.coverage[truth > 25].mean() <= 0.85


def test_a_spike_behind_a_nearly_singular_response_is_covered_and_explained():
    case = spike()
    result = qu.unfold(as_counts(np.rint(case.response.fold(case.expected))), case.response)
    assert (np.abs(result.values - case.expected) < result.errors).all()
    assert "unordered_bins" in [own.code for own in result.warnings]


def test_choosing_by_coverage_doubles_it():
    response = simulated(COUNTS)
    plain, careful = (qu.unfold(DATA, response, qu.IBU(2), choose=c) for c in CRITERIA)
    close(careful.covariances["nonclosure"], 4 * plain.covariances["nonclosure"])


def test_it_does_not_grow_when_other_sources_are_left_out():
    whole = qu.unfold(DATA, simulated(COUNTS))
    alone = qu.unfold(DATA, simulated(COUNTS), uncertainties=["nonclosure"])
    assert "stat" not in alone.variances and "response" not in alone.variances
    close(alone.covariances["nonclosure"], whole.covariances["nonclosure"])
