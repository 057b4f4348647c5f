"""What every method keeps, on generated inputs."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from tests.helpers import as_counts, flip, kron

RATES = st.floats(0.001, 0.2)


@st.composite
def devices(draw):
    matrices = draw(st.lists(st.builds(flip, RATES, RATES), min_size=2, max_size=4))
    size = 2 ** len(matrices)
    counts = draw(st.lists(st.integers(0, 3000), min_size=size, max_size=size).filter(any))
    return matrices, np.array(counts, dtype=float)


@given(devices(), st.sampled_from([qu.IBU(7), qu.IBU(), qu.Invert(), qu.Ignis(), qu.TUnfold(0.01)]))
def test_totals_are_kept_and_covariances_are_covariances(device, method):
    matrices, counts = device
    result = qu.unfold(
        as_counts(counts), qu.Response.from_qubits(matrices, shots=1000), method, toys=10
    )
    assert result.values.sum() == approx(counts.sum())
    assert result.values.min() >= 0 or not method.is_bounded
    for covariance in result.covariances.values():
        assert np.allclose(covariance, covariance.T)
        assert np.linalg.eigvalsh(covariance)[0] >= -1e-9 * max(np.trace(covariance), 1)


@given(devices(), st.randoms(), st.sampled_from([qu.IBU(5), qu.Invert(), qu.Ignis()]))
def test_relabelled_qubits_give_the_relabelled_result(device, random, method):
    matrices, counts = device
    order = random.sample(range(len(matrices)), len(matrices))

    def relabel(table):
        return {"".join(key[-1 - bit] for bit in reversed(order)): n for key, n in table.items()}

    response = qu.Response.from_qubits(matrices)
    plain = qu.unfold(as_counts(counts), response, method, uncertainties=())
    moved = qu.unfold(relabel(as_counts(counts)), response.select(order), method, uncertainties=())
    assert moved.counts == approx(relabel(plain.counts), abs=1e-6)


@given(devices())
def test_ignis_is_the_constrained_minimum(device):
    matrices, counts = device
    response, matrix = qu.Response.from_qubits(matrices), kron(matrices)
    values = qu.unfold(counts, response, qu.Ignis(), uncertainties=()).values
    # Karush, Kuhn and Tucker: one slope in all filled bins, and no smaller one in any other.
    slope = matrix.T @ (matrix @ values - counts)
    assert values.min() >= 0
    assert values.sum() == approx(counts.sum())
    assert slope[values > 0] == approx(slope.min(), abs=1e-9 * counts.sum())
