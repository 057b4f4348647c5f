"""All truths that describe one dataset."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.methods.ibu_steps import rough_estimate
from qunfold.methods.priors.family import (
    has_simulation,
    likelihood_of,
    posterior_moments,
    simulated_truth,
)
from qunfold.methods.priors.likelihood import Likelihood
from qunfold.methods.priors.reweighted import reweighted_truths
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.truths.twins import twin_groups


@dataclass(frozen=True, eq=False)
class Posterior:
    """The mean and covariance of the truth, on the finest true bins that the response has.

    Attributes:
        matrix: the response of those bins.
        summing: adds them up to the reported bins; None if they are the same.
        likelihood: that of the data.
        has_simulation: whether there was a simulated truth to reweight.
        twins: the groups of reported bins that the response cannot tell apart.
    """

    mean: Array
    covariance: Array
    matrix: Array
    summing: Array | None
    likelihood: Likelihood
    has_simulation: bool
    twins: list[Indices]

    @cached_property
    def folded(self) -> Array:
        """The subtracted data that the mean truth gives."""
        return self.matrix @ self.mean

    def by_data(self) -> Array:
        """The derivative of the mean by the subtracted data."""
        half = self.likelihood.whiten(self.folded, np.eye(len(self.folded)))
        return np.asarray(self.covariance @ (half @ self.matrix).T @ half)

    def reported(self, values: Array) -> Array:
        """A vector or the rows of a matrix, summed to the reported bins."""
        return values if self.summing is None else self.summing @ values


def find_posterior(dataset: Dataset, *, is_quick: bool = False) -> Posterior:
    """The posterior given the subtracted data. A quick one has no smooth truths of bit strings."""
    response, binning, fine = dataset.response, dataset.binning, dataset.fine
    signal = dataset.signal_alone
    start = rough_estimate(response, binning, signal.values)
    likelihood = likelihood_of(signal, dataset.problem.entries(), response, start)
    if fine is None:
        model, summing = response, None
        moments = posterior_moments(likelihood, response, binning, start, is_quick=is_quick)
    else:
        model, summing, simulated = fine.model, fine.summing(), simulated_truth(fine.model)
        start = fine.divided(start, simulated.values)
        moments = reweighted_truths(likelihood, model.matrix, simulated, fine.layout, start)
    mean, covariance = moments.mean, moments.covariance
    if dataset.measured.fixed_total and not dataset.backgrounds:
        mean, covariance = _at_total(mean, covariance, model.efficiency, likelihood.values.sum())
    is_simulated, twins = has_simulation(response, binning), twin_groups(response)
    return Posterior(mean, covariance, model.matrix, summing, likelihood, is_simulated, twins)


def _at_total(
    mean: Array, covariance: Array, efficiency: Array, shots: float
) -> tuple[Array, Array]:
    """The moments once each truth is scaled to fold to so many shots."""
    share = mean / (efficiency @ mean)
    with_total = covariance @ efficiency
    cross = np.outer(share, with_total - share * (efficiency @ with_total) / 2)
    return shots * share, covariance - cross - cross.T
