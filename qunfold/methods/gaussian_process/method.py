"""`GaussianProcess`: a smooth reweighting of the simulation, whose smoothness the data choose."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError
from qunfold.core.spectrum import Spectrum
from qunfold.methods.base import Method, Solution
from qunfold.methods.gaussian_process.data_likelihood import (
    Correlated,
    DataLikelihood,
    ScaledPoisson,
)
from qunfold.methods.gaussian_process.kernels import layout_of
from qunfold.methods.gaussian_process.posterior import Moments, reweighted_truths
from qunfold.methods.ibu_loop import rough_estimate
from qunfold.methods.problem import Problem
from qunfold.response.matrix import simulated_truth
from qunfold.response.model import Derivative, Model, has_simulation


@dataclass(frozen=True, repr=False)
class GaussianProcess(Method):
    """The posterior mean, if the logarithm of truth over simulation is a Gaussian process.

    Its kernel, length and amplitude are averaged by their evidence, so there is nothing to tune.
    """

    name = "gaussian_process"
    tunes_itself = True

    def solve(self, problem: Problem) -> Solution:
        if problem.binning.width is not None:
            raise QunfoldError(
                "GaussianProcess needs a spectrum, and bit strings have no order in which to be "
                "smooth. Use IBU or Likelihood."
            )
        return _PosteriorMean(problem, problem.data)


class _PosteriorMean(Solution):
    """A posterior mean moves with anything by its covariance with the log-likelihood's slope."""

    def __init__(self, problem: Problem, data: Spectrum) -> None:
        self.problem, self._data, response = problem, data, problem.response
        start = rough_estimate(response, problem.binning, data.values)
        self._likelihood = likelihood_of(problem, data, start)
        moments = smooth_moments(
            self._likelihood, response, problem.binning, start, problem.simulated
        )
        # As in every method, a bin that is never measured is given as zero.
        is_live = response.efficiency != 0
        self.values = moments.mean * is_live
        self._covariance = moments.covariance * is_live[:, None]

    def apply(self, data: Array) -> Array:
        nominal, weights = self._data, self._likelihood.weights
        others = (
            replace(nominal, values=column, variances=(nominal.variances + weights * step).clip(0))
            for column, step in zip(data.T, data.T - nominal.values, strict=True)
        )
        return np.column_stack([_PosteriorMean(self.problem, other).values for other in others])

    @cached_property
    def _weight_matrix(self) -> Array:
        folded = self.problem.response.fold(self.values)
        half = self._likelihood.whiten(folded, np.eye(len(folded)))
        half[:, self.problem.response.unreached] = 0.0
        return np.asarray(half.T @ half)

    @cached_property
    def jacobian(self) -> Array:
        return np.asarray(self._covariance @ self.problem.response.backfold(self._weight_matrix))

    def derivative(self) -> Derivative:
        residual = self._data.values - self.problem.response.fold(self.values)
        weighted = self._weight_matrix @ residual
        return Derivative([(self.jacobian, -self.values)], [(self._covariance, weighted)])


def likelihood_of(problem: Problem, signal: Spectrum, start: Array) -> DataLikelihood:
    """That of subtracted data, with the response's statistics at the rough truth `start`."""
    response, weights = problem.response, problem.entry_weights
    added = response.fold_variance(start)
    if problem.measured.covariance is not None:
        return Correlated(signal, weights, added)
    # What no true bin can explain says nothing of the truth, and is warned of elsewhere.
    is_reached = ~np.isin(np.arange(len(weights)), response.unreached)
    reached = Spectrum(signal.values * is_reached, signal.variances * is_reached, signal.binning)
    return ScaledPoisson(reached, weights, added)


def smooth_moments(
    likelihood: DataLikelihood, response: Model, binning: Binning, start: Array, simulated: Array
) -> Moments:
    """The posterior of a reweighted simulation or, without one, of a reweighted flat truth."""
    base = Spectrum(np.ones(binning.size), np.zeros(binning.size), binning)
    if has_simulation(response, binning):
        base = replace(simulated_truth(response), values=simulated)
    return reweighted_truths(likelihood, response.matrix, base, layout_of(binning), start)
