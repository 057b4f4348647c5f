"""Pseudo-experiments, against their known laws."""

import numpy as np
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
