"""The fit to first order around one point: its covariance, and how it moves with the data."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qunfold.checks.chi_square import Chi2
from qunfold.core.arrays import Array, Mask
from qunfold.core.linalg import inverse_factor
from qunfold.fit.objective import Objective
from qunfold.histograms.counting import WELL_FILLED


class Curvature:
    """The bound at zero is left out, except for the parameters that `is_held` names.

    Attributes:
        covariance: of all parameters.
        gain: [parameter, measured bin], their derivative by the entries at a fixed total of shots.
        by_total: their derivative by that total.
    """

    def __init__(self, objective: Objective, at: Array, is_held: Mask | None = None) -> None:
        self.objective, self.at = objective, at
        self.expected, self.design = objective.templates.expected(at)
        moving = np.ones(len(at), dtype=bool) if is_held is None else ~is_held
        information = objective.information(self.expected, self.design)
        half = np.zeros((np.count_nonzero(moving), len(at)))
        half[:, moving] = inverse_factor(information[np.ix_(moving, moving)])
        self.by_total = np.zeros(len(at))
        if objective.templates.has_fixed_total:
            across = half @ self.design.sum(axis=0)
            self.by_total = across @ half / (across @ across)
            half -= np.outer(across, self.by_total)
        self.covariance = half.T @ half
        self._of_data, self._of_simulation = objective.variances(self.expected)
        self.gain = self.covariance @ self.design.T / (self._of_data + self._of_simulation)

    @property
    def jacobian(self) -> Array:
        """The derivative of the true bins by the entries, whose total may change too."""
        return (self.gain + self.by_total[:, None])[: len(self.objective.reference)]

    @cached_property
    def factors(self) -> dict[str, Array]:
        """By source a factor F of its part F @ F.T of the true bins' covariance.

        They add up to the inverse Hessian, but for the penalty's part (Pinto et al., 2307.04007).
        """
        templates, size = self.objective.templates, len(self.objective.reference)
        factors: dict[str, Array] = {"stat": self.gain[:size] * np.sqrt(self._of_data)}
        for name, relative in templates.statistics.items():
            factors[name] = self.gain[:size] * (np.sqrt(relative) * self.expected)
        for name, place in templates.places.items():
            before = factors.get(name, np.empty((size, 0)))
            factors[name] = np.hstack([before, self.covariance[:size, place]])
        return factors

    def sides(self, place: int) -> Array:
        """How the true bins move as one nuisance parameter's input goes up, and as it goes down.

        The Hessian knows only the slope. What both sides have in common is added to it.
        """
        size, error = len(self.objective.reference), np.sqrt(self.covariance[place, place])
        common = self.objective.templates.both_ways(self.at, place, error)[1]
        return np.outer([1, -1], self.covariance[place, :size]) - self.gain[:size] @ common


def _mean_deviance(mean: float) -> float:
    """That of a Poisson count, which is 1 only for a large mean."""
    from scipy.special import gammaln, kl_div, xlogy

    if mean >= WELL_FILLED or mean == 0:
        return float(mean > 0)
    counts = np.arange(4 * WELL_FILLED)
    return float(
        np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)) @ (2 * kl_div(counts, mean))
    )


def goodness(objective: Objective, best: Array) -> Chi2:
    """The likelihood ratio to a perfect fit, with the constraints and without the penalty.

    Its ndf is the mean that it has, which low counts, a penalty and bins at zero all change.
    """
    size = len(objective.reference)
    around = Curvature(objective, best, (best == 0) & (np.arange(len(best)) < size))
    ratio = 2 * objective.of_bins(around.expected)[0].sum() + best[size:] @ best[size:]
    means = np.array([_mean_deviance(mean) for mean in around.expected.clip(0)])
    followed = np.einsum("ji,ij->j", around.design[:, :size], around.jacobian)
    return Chi2(max(float(ratio), 0.0), round(max(float(means @ (1 - followed)), 0.0), 9))
