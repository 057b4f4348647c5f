"""Choices of strength above ten qubits, against the exact inverse and plain IBU in numpy."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import flip

WIDTH, SHOTS = 11, 20_000
RESPONSE = qu.Response.from_qubits([flip(0.01, 0.03)] * WIDTH, shots=10_000)
TRUTH = {"0" * WIDTH: 12_000, "1" * WIDTH: 8_000}
COUNTS = qu.apply_readout(TRUTH, RESPONSE)


def peaks(result):
    return np.array([result.counts[string] for string in TRUTH])


def test_over_all_states_the_automatic_choice_reaches_the_peaks():
    result = qu.unfold(COUNTS, RESPONSE, qu.IBU(support="all"), uncertainties=())
    assert peaks(result) == approx(list(TRUTH.values()), rel=0.01)
    again = qu.unfold(COUNTS, RESPONSE, result.method, uncertainties=())
    assert again.values == approx(result.values)


def test_over_all_states_no_sparsity_is_plain_ibu():
    result = qu.unfold(COUNTS, RESPONSE, qu.IBU(support="all", sparsity=0), uncertainties=())
    data, matrix, values = np.zeros(2**WIDTH), RESPONSE.matrix, np.ones(2**WIDTH)
    data[[int(string, 2) for string in COUNTS]] = list(COUNTS.values())
    for _ in range(result.method.iterations):
        values *= matrix.T @ (data / (matrix @ values))
    assert result.values == approx(values, abs=1e-6)


@pytest.mark.parametrize("as_weights", [False, True])
def test_a_scan_for_a_parity_has_its_distance_from_the_inverse_as_the_least_total(as_weights):
    parities = 1.0 - 2 * (np.bitwise_count(np.arange(2**WIDTH)) % 2)
    target = parities / SHOTS if as_weights else "Z" * WIDTH
    result = qu.unfold(COUNTS, RESPONSE, target=target, uncertainties=())
    place = result.scan.strengths.tolist().index(result.method.iterations)
    exact = qu.expectation(COUNTS, RESPONSE, "Z" * WIDTH).value
    distance = abs(result.values @ parities / SHOTS - exact)
    curves = {name: curve[place] for name, curve in result.scan.curves.items()}
    assert curves["total"] == approx(max(distance, np.hypot(curves["stat"], curves["response"])))


def test_the_spread_between_methods_is_their_difference_on_each_string():
    result = qu.unfold(COUNTS, RESPONSE, nonclosure=[qu.Invert()], toys=4)
    inverse = qu.unfold(COUNTS, RESPONSE, qu.Invert(), uncertainties=())
    read = [int(string, 2) for string in COUNTS]
    expected = (inverse.values - result.values)[read] ** 2
    assert result.variances["nonclosure"][read] == approx(expected, abs=1e-6)
