"""The order of qubits, and what a readout model refuses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from tests.helpers import A, as_counts, close, kron
from tests.inputs.small_cases import MATRICES, invert


def test_the_qubit_list_is_never_sorted():
    listed = qu.Response.from_qubits([A, np.eye(2)], qubits=[4, 1])
    selected = qu.Response.from_qubits([np.eye(2)] * 4 + [A]).select([4, 1])
    for response in (listed, selected):
        counts = invert({"01": 800, "00": 200}, response).counts
        assert counts == approx({"00": 0, "01": 1000, "10": 0, "11": 0}, abs=1e-9)


@pytest.mark.parametrize("model", ["full", "per_qubit", [[0, 2], [1]], [[0, 1], [2]]])
def test_marginalising_keeps_the_order(model):
    columns = (1e6 * kron(MATRICES)).T
    calibration = {format(state, "03b"): as_counts(column) for state, column in enumerate(columns)}
    response = qu.Response.from_calibration(calibration, model=model).select([2, 0])
    assert response.matrix == approx(kron([MATRICES[2], MATRICES[0]]))


def test_a_dead_qubit_is_an_error_only_when_used():
    response = qu.Response.from_qubits([A, A, [[0.5, 0.5], [0.5, 0.5]]])
    assert invert({"00": 5}, response.select([0, 1])).values.sum() == approx(5)
    assert qu.expectation({"000": 5}, response, "IIZ").value == approx(9 / 7)
    with pytest.raises(qu.QunfoldError, match="qubit 2"):
        qu.unfold({"00": 5}, response.select([2, 0]))


@pytest.mark.parametrize(
    "build", [qu.Response.from_probabilities, lambda m: qu.Response.from_qubits([m])]
)
def test_transposed_probabilities(build):
    with pytest.raises(qu.QunfoldError, match="rows, not the columns"):
        build(A.T)


def test_missing_calibration_states():
    calibration = {state: {state: 100} for state in ("00", "01", "11")}
    with pytest.raises(qu.QunfoldError, match="missing the prepared states 10"):
        qu.Response.from_calibration(calibration, model="full")
    assert "missing" in qu.Response.from_calibration(calibration).warnings[0]
    with pytest.raises(qu.QunfoldError, match=r"states 1 of qubits \[1\]"):
        qu.Response.from_calibration({"00": {"00": 9}, "01": {"01": 9}})


@given(st.permutations(range(7)), st.integers(0, 2**32))
def test_folding_clusters_on_any_bits(order, seed):
    rng = np.random.default_rng(seed)
    groups = [tuple(order[:3]), tuple(order[3:5]), (order[5],), (order[6],)]
    matrices = {
        group: rng.dirichlet(np.ones(2 ** len(group)), 2 ** len(group)).T for group in groups
    }
    expected = np.ones((128, 128))
    for group, matrix in matrices.items():
        local = sum((np.arange(128) >> bit & 1) << place for place, bit in enumerate(group))
        expected *= matrix[np.ix_(local, local)]
    response, vector = qu.Response.from_clusters(matrices), rng.random(128)
    close(response.matrix, expected)
    close(response.fold(vector), expected @ vector)
    close(response._model.backfold(vector), vector @ expected)
