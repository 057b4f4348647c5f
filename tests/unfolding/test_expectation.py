"""Expectation values."""

import numpy as np
from pytest import approx

import qunfold as qu
from analysis.inputs import planted_device
from tests.helpers import as_counts
from tests.inputs.devices import calibrate, ghz, qubits


def test_expectation_equals_the_inverse_with_its_covariance():
    from qiskit.quantum_info import SparsePauliOp

    response = qu.Response.from_calibration(
        calibrate(planted_device(4, [(0, 2)]), "full"), model=[[0, 2], [1], [3]]
    )
    counts, terms = as_counts(np.arange(1, 17) ** 2 * 10), {"ZIIZ": 0.5, "IZZZ": -2.0, "IIII": 1.0}
    weights = SparsePauliOp.from_list(list(terms.items())).to_matrix().diagonal().real / sum(
        counts.values()
    )
    inverse = qu.unfold(counts, response, qu.Invert())
    for observable in (terms, SparsePauliOp.from_list(list(terms.items()))):
        found = qu.expectation(counts, response, observable)
        assert found.value == approx(weights @ inverse.values)
        assert found.stat_error**2 == approx(weights @ inverse.covariances["stat"] @ weights)
        assert found.response_error**2 == approx(
            weights @ inverse.covariances["response"] @ weights
        )


def test_expectation_is_unbiased_and_covers_at_width():
    device, pulls = qu.Response.from_qubits(qubits(80), shots=500), []
    for seed in range(150):
        found = qu.expectation(
            qu.apply_readout(ghz(80, 500), device, seed), device.replica(seed), "Z" * 6 + "I" * 74
        )
        pulls.append((found.value - 1) / found.error)
    assert abs(np.mean(pulls)) < 0.25
    assert np.std(pulls) == approx(1, abs=0.17)
