"""The scan without toys, against experiments that are really repeated."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import as_counts, flip, kron

MATRICES = [flip(0.01, 0.03), flip(0.02, 0.05), flip(0.015, 0.04), flip(0.03, 0.06)]
TRUTHS = {
    "GHZ": np.eye(16)[[0, 15]].mean(axis=0),
    "W": np.eye(16)[[1, 2, 4, 8]].mean(axis=0),
    "broad": np.arange(1, 17) / 136,
}


def experiments(name, count):
    rng = np.random.default_rng(0)
    return rng.multinomial(10_000, kron(MATRICES) @ TRUTHS[name], size=count).astype(float)


def test_its_statistical_curve_is_the_spread_of_repeated_experiments():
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
def test_its_choice_is_nearly_as_good_as_the_best_in_hindsight(name):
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
