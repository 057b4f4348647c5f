"""Each method on small inputs whose answers are known."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import A, flip, kron
from tests.inputs.small_cases import EXACT, invert


@pytest.mark.parametrize("method", [qu.Invert(), qu.Ignis(), qu.SVD(), qu.TUnfold(), qu.BinByBin()])
def test_dense_methods_refuse_forty_qubits(method):
    with pytest.raises(qu.QunfoldError, match=r"40 qubits.*IBU"):
        qu.unfold({"0" * 40: 10}, qu.Response.from_qubits([A] * 40), method)


def test_response_errors_of_600_bins_need_no_cube():
    import tracemalloc

    counts = 1e4 * (2 * np.eye(600) + np.eye(600, k=1) + np.eye(600, k=-1))
    response = qu.Response(counts)
    tracemalloc.start()
    result = qu.unfold(np.linspace(500, 900, 600), response, qu.IBU(4))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.variances["response"] > 0).all()
    assert peak < 8 * 600**3 / 5


def test_a_measurement_outside_the_simplex():
    with pytest.warns(qu.QunfoldWarning, match="negative"):
        assert invert([1000, 0]).values == approx([1142.857, -142.857], abs=1e-3)
    for method in (qu.Ignis(), qu.IBU(500)):
        assert qu.unfold([1000, 0], EXACT, method).values == approx([1000, 0], abs=1e-6)


def test_fixed_shots_against_poisson():
    fixed, poisson = invert({"0": 620, "1": 380}), invert([620, 380])
    assert fixed.values == approx([600, 400])
    assert fixed.covariance[0, 0] == approx(480.8, abs=0.05)
    assert poisson.covariance[0, 0] == approx(840.8, abs=0.05)


def test_one_iteration():
    assert qu.unfold([620, 380], EXACT, qu.IBU(1, "flat")).values[0] == approx(549.49, abs=0.005)


@pytest.mark.parametrize("method", [qu.Invert(), qu.Ignis(), qu.TUnfold(0)])
def test_underdetermined(method):
    response = qu.Response(np.random.default_rng(0).integers(1, 100, (3, 5)))
    with pytest.raises(qu.QunfoldError, match="underdetermined"):
        qu.unfold([10, 20, 30], response, method)


def test_one_qubit_has_no_curvature_to_penalise():
    result = qu.unfold({"0": 620, "1": 380}, EXACT, qu.TUnfold())
    assert result.method.tau == 0
    assert result.values == approx([600, 400])


def test_a_bin_locked_by_its_prior_overflows_nothing():
    result = qu.unfold(
        [10, 990], qu.Response.from_probabilities(A, shots=1000), qu.IBU(500, [1, 0])
    )
    assert result.values == approx([1000, 0])
    assert np.isfinite(result.covariance).all()
    assert any("prior is zero" in warning for warning in result.warnings)


@pytest.mark.parametrize("filled", [8, 256])
def test_ignis_on_many_states_meets_the_conditions_of_the_minimum(filled):
    rng, matrices = np.random.default_rng(filled), [flip(0.02, 0.05)] * 8
    matrix, truth = kron(matrices), np.zeros(256)
    truth[rng.choice(256, filled, replace=False)] = 1 / filled
    data = rng.multinomial(3000, matrix @ truth).astype(float)
    response = qu.Response.from_qubits(matrices)
    values = qu.unfold(data, response, qu.Ignis(), uncertainties=()).values
    slope, is_free = matrix.T @ (matrix @ values - data), values > 0
    assert values.min() >= 0 and values.sum() == pytest.approx(3000)
    assert np.ptp(slope[is_free]) < 1e-8
    assert (slope[~is_free] > slope[is_free].mean() - 1e-8).all()
