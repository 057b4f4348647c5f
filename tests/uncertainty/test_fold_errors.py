"""Errors of the fold that outweigh the data's, under a strong regularisation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from analysis.validation.fold_errors import CASES, rejections
from qunfold.uncertainty.fold_errors import TOLERATED, room_for

pytestmark = pytest.mark.filterwarnings("ignore::qunfold.QunfoldWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("3 qubits, short calibration", qu.IBU(3)),
        ("3 qubits, drift", qu.IBU(3)),
        ("3 qubits, drift", qu.SVD(6)),
        ("spectrum, wrong scale", qu.TUnfold(0.003)),
    ],
)
def test_the_truth_is_not_rejected(name, method):
    # At a true rate of 7 %, eleven or more of sixty happen three times in a thousand.
    assert rejections(name, method, 60).max() < 11 / 60


@pytest.mark.parametrize("sources", [("stat", "response"), ("stat", "response", "nonclosure")])
def test_the_smeared_covariance_covers_the_scatter_of_the_smeared_residual(sources):
    rng, residuals, quoted = np.random.default_rng(0), [], []
    for _ in range(150):
        counts, response, _, truth = CASES["3 qubits, short calibration"](rng)
        result = qu.unfold(counts, response, qu.IBU(2), uncertainties=sources)
        residuals.append(result.values - result.smear(truth))
        quoted.append(np.diagonal(result.smeared_covariance))
    ratios = np.sqrt(np.mean(quoted, axis=0) / np.mean(np.square(residuals), axis=0))
    assert ratios.min() > 0.8 and ratios.max() < 1.5


def test_only_the_nonclosure_grows_and_not_for_inversion():
    counts, response, options, _ = CASES["spectrum, wrong scale"](np.random.default_rng(0))
    for method, grows in ((qu.IBU(2), True), (qu.Invert(), False)):
        alone = qu.unfold(counts, response, method)
        varied = qu.unfold(counts, response, method, **options)
        assert varied.covariances["stat"] == approx(alone.covariances["stat"])
        added = varied.variances["nonclosure"] - alone.variances["nonclosure"]
        assert ((added / varied.errors**2).max() > 0.05) == grows


@given(st.integers(0, 2**32 - 1), st.integers(1, 6), st.integers(1, 6))
def test_the_room_is_a_covariance_and_is_enough(seed, size, rank):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-3, 3, (size, 1))
    base, quoted, needed = (own @ own.T for own in scales * rng.normal(size=(3, size, rank)))
    room, unit = room_for(needed - quoted, base + quoted), scales * scales.T
    spare = base + quoted + room - (1 - TOLERATED) * (base + needed)
    assert min(np.linalg.eigvalsh(own / unit)[0] for own in (room, spare)) > -1e-8


def test_a_rejection_that_rests_on_a_bin_at_zero_is_doubted():
    response = qu.Response.from_qubits([[[0.98, 0.05], [0.02, 0.95]]] * 3)
    counts = {f"{i:03b}": n for i, n in enumerate([627, 11050, 443, 234, 435, 306, 6718, 187])}
    truth = 20_000 * (0.03 / 8 + np.array([0, 0.6, 0, 0, 0, 0, 0.37, 0]))
    result = qu.unfold(counts, response)
    with pytest.warns(qu.QunfoldWarning, match="011.*compare"):
        assert result.chi2(truth).p_value < 1e-3 < qu.compare(counts, response, truth).p_value


@pytest.mark.filterwarnings("error")
def test_a_plain_rejection_is_not_doubted():
    response = qu.Response.from_qubits([[[0.98, 0.05], [0.02, 0.95]]] * 3)
    result = qu.unfold(qu.apply_readout({"000": 5000, "111": 5000}, response), response)
    assert result.chi2(np.full(8, 1250.0)).p_value < 1e-100
