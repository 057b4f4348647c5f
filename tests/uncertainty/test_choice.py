"""The automatic choice of the regularisation."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.inputs import gaussian, tridiagonal
from tests.helpers import as_counts
from tests.inputs.simulation import COUNTS, simulated, values


@pytest.fixture(scope="module")
def smooth():
    response = qu.Response.from_probabilities(tridiagonal(16), shots=10**5)
    return as_counts(
        np.random.default_rng(0).multinomial(10**4, response.fold(gaussian(16, 8, 3)))
    ), response


@pytest.mark.parametrize("method", [qu.IBU(), qu.SVD(), qu.TUnfold()], ids=repr)
def test_the_scan_tells_the_errors_that_unfolding_gives(smooth, method):
    result = qu.unfold(*smooth, method)
    found = result.scan
    place = list(found.strengths).index(found.chosen)
    assert found.curves["total"][place] <= 1.01 * found.curves["total"].min()
    for source in ("stat", "response"):
        assert found.curves[source][place] == approx(
            np.sqrt(result.variances[source]).mean(), rel=0.12
        )
    # The scan has one test truth, which shows only a part of the bias that all of them do.
    in_full = np.sqrt(result.variances["nonclosure"]).mean()
    assert in_full / 2 < found.curves["nonclosure"][place] < in_full
    assert qu.scan(*smooth, method).method == result.method
    assert np.array_equal(qu.unfold(*smooth, result.method).values, result.values)
    assert np.array_equal(values(*smooth, method), result.values)


def test_targets(smooth):
    weights = (-1.0) ** (np.arange(16) >> 3)
    for target, error in (
        ("max", lambda r: r.errors.max()),
        ("ZIII", lambda r: np.sqrt(weights @ r.covariance @ weights) / 1e4),
    ):
        # With a given test truth, the scan and the result have the same non-closure.
        result = qu.unfold(*smooth, target=target, nonclosure=gaussian(16, 7, 2.5))
        assert result.scan.curves["total"].min() == approx(error(result), rel=0.15)


def test_only_the_edge_of_a_range_of_the_users_warns():
    response = simulated(COUNTS)
    assert not qu.unfold(response.reco, response).warnings
    narrowed = qu.unfold(response.reco, response, qu.TUnfold(tau_range=(1e-7, 1e-6)))
    assert any("Widen the range" in warning for warning in narrowed.warnings)
