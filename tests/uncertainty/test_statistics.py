"""The statistics of data and response, against finite differences and toys."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.inputs import readout, w_state
from qunfold.core import limits
from tests.helpers import A, as_counts, case_inputs, close, flip
from tests.inputs.simulation import COUNTS, DATA, simulated, values

PRIOR = [1, 2, 2, 1]
SMOOTH = [
    qu.IBU(1, PRIOR),
    qu.IBU(30, PRIOR),
    qu.Invert(),
    qu.Ignis(),
    qu.BinByBin(),
    qu.TUnfold(0.02),
]


def propagated(function, counts):
    """The covariance of a function of independent Poisson counts, by central differences."""
    steps = 1e-5 * np.diag(counts)[counts > 0]
    shifts = [(function(counts + step) - function(counts - step)) / 2e-5 for step in steps]
    shifts = np.array(shifts) / np.sqrt(counts[counts > 0, None])
    return shifts.T @ shifts


@pytest.mark.parametrize("fakes", ["scaled", "ignored"])
@pytest.mark.parametrize("method", SMOOTH, ids=repr)
def test_statistics_match_finite_differences(method, fakes):
    options = {"fakes": fakes, "measured_covariance": np.diag(DATA)}
    result = qu.unfold(DATA, simulated(COUNTS), method, **options)
    by_data = propagated(lambda data: values(data, simulated(COUNTS), method, **options), DATA)
    by_response = propagated(
        lambda counts: values(DATA, simulated(counts), method, **options), COUNTS
    )
    close(result.covariances["stat"], by_data, 1e-6)
    close(result.covariances["response"], by_response, 1e-6)


def test_svd_response_covariance_matches_finite_differences_at_fixed_tau():
    result = qu.unfold(DATA, simulated(COUNTS), qu.SVD(3), fakes="ignored")
    curvature = np.diag([-1, -2, -2, -1.0]) + np.eye(4, k=1) + np.eye(4, k=-1) + 1e-5 * np.eye(4)

    def solve(counts):
        cells = counts[:16].reshape(4, 4)
        normal = (cells.T / DATA) @ cells + result.diagnostics["tau"] * curvature.T @ curvature
        return (cells.sum(0) + counts[16:20]) * np.linalg.solve(normal, cells.sum(0))

    close(result.values, solve(COUNTS))
    close(result.covariances["response"], propagated(solve, COUNTS), 1e-6)


def test_derivatives_where_most_bins_drain_away():
    response = qu.Response.from_probabilities(readout(7))
    data = np.random.default_rng(0).poisson(3000 * response.fold(w_state(7))).astype(float)
    result = qu.unfold(data, response, qu.IBU(60), uncertainties=["stat"])
    close(result.covariance, propagated(lambda d: values(d, response, qu.IBU(60)), data), 1e-6)


@pytest.mark.parametrize("method", [qu.IBU(5), qu.Invert(), qu.SVD(4), qu.TUnfold(0.002)], ids=repr)
def test_bootstrap_agrees_with_propagation_for_weighted_events(method):
    measured, response = case_inputs("h")
    options = {"uncertainties": ("stat", "response"), "toys": 1500}
    exact, toys = (
        qu.unfold(measured, response, method, propagation=p, **options)
        for p in ("exact", "bootstrap")
    )
    assert set(exact.propagation.values()) == {"exact"}
    assert set(toys.propagation.values()) == {"bootstrap (1500 toys)"}
    for source in ("stat", "response"):
        assert np.sqrt(toys.variances[source] / exact.variances[source]) == approx(1, abs=0.1)


@pytest.mark.parametrize("method", [qu.IBU(8), qu.Invert()], ids=repr)
def test_product_response_errors_agree_with_recalibrating(method):
    matrices, rng = [flip(0.03, 0.08), flip(0.1, 0.05)], np.random.default_rng(0)
    counts = {"00": 4000, "01": 1000, "10": 2500, "11": 2500}
    result = qu.unfold(counts, qu.Response.from_qubits(matrices, shots=2000), method)
    again = [
        values(
            counts,
            qu.Response.from_qubits([rng.multinomial(2000, m.T).T / 2000 for m in matrices]),
            method,
        )
        for _ in range(1000)
    ]
    assert np.sqrt(result.variances["response"]) == approx(np.std(again, axis=0), rel=0.1)


def test_ignis_on_a_bound_takes_toys():
    result = qu.unfold({"0": 905, "1": 95}, qu.Response.from_probabilities(A), qu.Ignis())
    assert result.values[1] == 0
    assert result.propagation["stat"].startswith("bootstrap")
    # A normal variable clipped at its mean keeps 0.584 of its standard deviation.
    assert np.sqrt(result.variances["stat"][1]) == approx(0.584 * np.sqrt(90) / 0.7, rel=0.15)


def test_fit_weights_that_fluctuate():
    response, method = qu.Response.from_probabilities(readout(4)), qu.SVD(16)
    study = qu.pseudo_experiments(as_counts(4000 * w_state(4)), response, method, count=1500)
    typical = np.rint(study.measured.mean(axis=0))
    result, filled = (
        qu.unfold(as_counts(typical), response, method, uncertainties=["stat"]),
        study.truth > 0,
    )
    assert result.errors[filled] == approx(study.spread[filled], rel=0.1)
    assert any(
        "weights fixed" in warning for warning in qu.unfold(typical, response, method).warnings
    )


def test_toys_replace_derivatives_only_beyond_the_stated_size(monkeypatch):
    monkeypatch.setattr(limits, "DERIVED_CELLS", 5 * 2**3)
    response = qu.Response([[900, 200], [100, 800]])
    within, beyond = (qu.unfold([620, 380], response, qu.IBU(n)).propagation for n in (5, 6))
    assert set(within.values()) == {"exact"}
    assert beyond == {"stat": "exact", "response": "bootstrap (1000 toys)"}
