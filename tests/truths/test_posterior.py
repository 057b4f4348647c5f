"""The truths that describe the data, against closed forms and known truths."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import foldnorm

import qunfold as qu
from qunfold.histograms.binning import Binning
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.response.response import to_response
from qunfold.truths.posterior import find_posterior
from qunfold.uncertainty.ensemble_closure import beyond_quadrature
from tests.inputs.simulation import smeared


def posterior(data, response):
    binning = Binning(len(data))
    return find_posterior(
        Dataset(Spectrum(data, data, binning), to_response(response).model, binning)
    )


def test_data_that_fix_every_bin_give_the_inverse_and_its_covariance():
    response = smeared(np.full(8, 1e14), width=0.4)
    truth = 1e6 * np.random.default_rng(0).uniform(0.5, 2, 8)
    data, inverse = response.fold(truth), np.linalg.inv(response.matrix)
    found = posterior(data, response)
    errors = np.sqrt(inverse**2 @ data)
    assert np.abs((found.mean - truth) / errors).max() < 0.1
    assert np.sqrt(np.diag(found.covariance)) == approx(errors, rel=0.02)


@settings(max_examples=15)
@given(st.integers(1, 12), st.floats(0.05, 2.5), st.floats(0, 9), st.integers(0, 1000))
def test_any_spectrum_gets_a_finite_and_positive_total(bins, width, decades, seed):
    rng = np.random.default_rng(seed)
    simulated = 1e6 * np.exp(-rng.uniform(0, 1) * np.arange(bins))
    response = smeared(simulated, width)
    truth = simulated * rng.uniform(0.3, 3, bins)
    data = rng.poisson(response.fold(truth * 10**decades / truth.sum())) + np.eye(bins)[0]
    covariance = qu.unfold(data, response).covariance
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * np.trace(covariance)
    assert (np.diag(covariance) > 0).all()


def test_an_interval_widened_beyond_quadrature_covers_68_percent():
    bias = np.linspace(0, 20, 200)
    error = np.sqrt(1 + bias**2 + beyond_quadrature(bias, np.ones(200)) ** 2)
    assert error == approx(foldnorm.ppf(0.6827, bias), rel=0.035)


def test_a_backgrounds_error_is_not_counted_again_as_non_closure():
    response = qu.Response.from_probabilities([[0.9, 0.2], [0.1, 0.8]])
    background = qu.Background([3000, 3000], 0.1, 0.05)
    result = qu.unfold([6200, 3800], response, qu.Invert(), backgrounds=background)
    assert result.variances["nonclosure"].max() < 1e-6 * result.variances["stat"].min()
