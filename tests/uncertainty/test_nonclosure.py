"""Non-closure, against the true bias."""

import numpy as np

import qunfold as qu
from analysis.inputs import gaussian, readout, tridiagonal
from analysis.validation.cases import spike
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


def test_a_spike_is_doubted_by_default_and_covered_on_request():
    case = spike()
    data = as_counts(np.rint(case.response.fold(case.expected)))
    default, careful = (
        qu.unfold(data, case.response, choose=c) for c in ("uncertainty", "coverage")
    )
    assert any("cannot be trusted" in warning for warning in default.warnings)
    assert (np.abs(careful.values - case.expected) < careful.errors).mean() >= 0.6
    assert (careful.errors < qu.unfold(data, case.response, qu.Invert()).errors).all()


def test_default_errors_cover():
    response = qu.Response.from_probabilities(tridiagonal(21))
    truth = 1e4 * gaussian(21, 10.5, 3)
    study = qu.pseudo_experiments(truth, response, count=100, uncertainties=("stat", "nonclosure"))
    assert 0.62 <= study.coverage[truth > 25].mean() <= 0.85


def test_a_smooth_state_gets_errors_of_the_size_of_its_true_scatter():
    """TUnfold smooths this state heavily, so its errors depend on allowing for smooth truths."""
    response, truth = qu.Response.from_probabilities(readout(5)), 1e4 * gaussian(32, 16, 3.5)
    taken = np.random.default_rng(0).multinomial(10_000, response.fold(truth) / 1e4, size=20)
    results = [qu.unfold(as_counts(counts), response, qu.TUnfold()) for counts in taken]
    quoted = np.mean([result.errors**2 for result in results])
    actual = np.mean([(result.values - truth) ** 2 for result in results])
    assert 0.7 < np.sqrt(quoted / actual) < 1.3
