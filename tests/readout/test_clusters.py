"""Calibration designs, and finding clusters."""

import numpy as np
import pytest

import qunfold as qu
from analysis.inputs import planted_device
from qunfold.readout.calibration import calibration_states
from tests.inputs.devices import calibrate


@pytest.mark.parametrize("model", ["clusters", "auto"])
@pytest.mark.parametrize("planted", [[], [(0, 9), (3, 4, 17)]])
def test_planted_clusters_are_found_and_none_invented(planted, model):
    found = qu.Response.from_calibration(calibrate(planted_device(20, planted)), model=model)
    assert [cluster for cluster in found.clusters if len(cluster) > 1] == planted


def test_auto_takes_the_full_matrix_when_everything_is_correlated():
    calibration = calibrate(planted_device(5, [(0, 1, 2, 3, 4)]), "full")
    assert qu.Response.from_calibration(calibration).clusters == ((0, 1, 2, 3, 4),)


def test_two_circuits_warn_of_correlations_that_they_cannot_model():
    response = qu.Response.from_calibration(
        calibrate(planted_device(6, [(1, 4)]), "two"), qubits=range(10, 16)
    )
    assert "(11, 14)" in response.warnings[1]


@pytest.mark.parametrize("width", [2, 5, 19, 127])
def test_designs_cover_what_they_promise(width):
    table = {
        d: np.array([list(map(int, s)) for s in calibration_states(width, d)])
        for d in ("balanced", "pairs")
    }
    together = table["balanced"].T @ table["balanced"]
    assert set(together[~np.eye(width, dtype=bool)]) == {len(table["balanced"]) // 4}
    for chosen in (np.random.default_rng(seed).permutation(width)[:3] for seed in range(50)):
        assert len(np.unique(table["pairs"][:, chosen], axis=0)) == 2 ** len(chosen)
    assert len(table["pairs"]) <= 58
