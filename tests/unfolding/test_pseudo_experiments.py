"""Pseudo-experiments, against their known laws."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import close
from tests.inputs.simulation import COUNTS, DATA, simulated


def test_pseudo_experiments_fold_their_own_samples():
    response = simulated(COUNTS)
    study = qu.pseudo_experiments(DATA, response, qu.Invert(), count=6000, uncertainties=())
    assert study.samples.mean(axis=0) == approx(DATA, rel=0.003)
    assert study.samples.var(axis=0) == approx(DATA, rel=0.06)
    joint = np.cov(study.measured.T, study.samples.T)[:4, 4:]
    close(joint, response.matrix * DATA, 0.06)
    assert np.abs(study.bias / study.spread).max() < 0.05


@pytest.mark.parametrize("width", [0, 2, 11])
def test_backgrounds_are_simulated_and_their_uncertainties_give_unit_pulls(width):
    if width:
        response = qu.Response.from_qubits([[[0.98, 0.04], [0.02, 0.96]]] * width)
        truth, stray = {"0" * width: 3000, "1" * width: 3000}, {"1" * width: 400}
    else:
        response = qu.Response.from_probabilities([[0.9, 0.2], [0.1, 0.8]])
        truth, stray = [3000, 3000], [0, 400]
    background = qu.Background(stray, 5, 0.3)
    study = qu.pseudo_experiments(
        truth, response, qu.Invert(), count=200, backgrounds=background, uncertainties=["stat"]
    )
    assert study.measured[:, -1].mean() == pytest.approx(response.fold(truth)[-1] + 2000, rel=0.01)
    assert study.pulls[:, -1].mean() == pytest.approx(0, abs=0.25)
    assert study.pulls[:, -1].std() == pytest.approx(1, abs=0.17)
