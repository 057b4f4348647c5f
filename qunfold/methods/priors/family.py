"""The prior and the likelihood that the Gaussian process takes for one problem."""

from dataclasses import replace

import numpy as np

from qunfold.core.arrays import Array
from qunfold.histograms.binning import Binning
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.priors.kernels import layout_of
from qunfold.methods.priors.likelihood import Correlated, Entries, Likelihood, ScaledPoisson
from qunfold.methods.priors.moments import Moments
from qunfold.methods.priors.reweighted import reweighted_truths
from qunfold.response.matrix import simulated_truth
from qunfold.response.model import Model, has_simulation


def likelihood_of(signal: Spectrum, entries: Entries, response: Model, start: Array) -> Likelihood:
    """That of subtracted data, with the response's statistics at the rough truth `start`."""
    added, weights = response.fold_variance(start), entries.weights
    if entries.are_correlated:
        return Correlated(signal, weights, added)
    # What no true bin can explain says nothing of the truth, and is warned of elsewhere.
    is_reached = ~np.isin(np.arange(len(weights)), response.unreached)
    reached = Spectrum(signal.values * is_reached, signal.variances * is_reached, signal.binning)
    return ScaledPoisson(reached, weights, added)


def smooth_moments(
    likelihood: Likelihood, response: Model, binning: Binning, start: Array, simulated: Array
) -> Moments:
    """The posterior of a reweighted simulation or, without one, of a reweighted flat truth."""
    base = Spectrum(np.ones(binning.size), np.zeros(binning.size), binning)
    if has_simulation(response, binning):
        base = replace(simulated_truth(response), values=simulated)
    return reweighted_truths(likelihood, response.matrix, base, layout_of(binning), start)
