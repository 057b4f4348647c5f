"""The fit's errors: its covariance from the curvature, and intervals from the profile.

An interval ends where -2 ln L, minimised over all else, has risen by 1, as those of MINOS do.
"""

from __future__ import annotations

from functools import cache, cached_property
from itertools import count

import numpy as np

from qunfold.core.arrays import Array, Mask
from qunfold.core.chi_square import Chi2
from qunfold.core.errors import located
from qunfold.core.linalg import inverse_factor
from qunfold.core.progress import step, track
from qunfold.core.spectrum import WELL_FILLED
from qunfold.methods.likelihood.minimum import Objective, minimise

# The root of the rise is nearly linear in the distance. Within this of 1 it is taken to be so,
# which leaves an error of a few parts in a thousand at most.
_NEARLY = 0.005
# A point this many standard deviations off the profile has a rise that is too large by 1e-4.
_PROFILE_PRECISION = 0.01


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
        for name in (nuisance.name for nuisance in templates.nuisances if not nuisance.is_free):
            before = factors.get(name, np.empty((size, 0)))
            factors[name] = np.hstack([before, self.covariance[:size, templates.places[name]]])
        return factors

    @cached_property
    def sides(self) -> Array:
        """[parameter, up or down, true bin]: how those move with each input that has two sides.

        The Hessian knows only the slope. What both sides have in common is added to it.
        """
        size, templates = len(self.objective.reference), self.objective.templates
        sided = slice(size, size + templates.two_sided)
        common = templates.both_ways(self.at, np.sqrt(np.diagonal(self.covariance)[sided]))[1]
        slopes = self.covariance[sided, None, :size] * np.array([[1.0], [-1.0]])
        return np.asarray(slopes - (common @ self.gain[:size].T)[:, None])


def _mean_deviance(mean: float) -> float:
    """That of a Poisson count, which is 1 only for a large mean."""
    from scipy.special import gammaln, kl_div, xlogy

    if mean >= WELL_FILLED or mean == 0:
        return float(mean > 0)
    counts = np.arange(4 * WELL_FILLED)
    return float(
        np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)) @ (2 * kl_div(counts, mean))
    )


def goodness_of_fit(objective: Objective, best: Array) -> Chi2:
    """The likelihood ratio to a perfect fit, with the constraints and without the penalty.

    Its ndf is the mean that it has, which low counts, a penalty and bins at zero all change.
    """
    size = len(objective.reference)
    around = Curvature(objective, best, (best == 0) & (np.arange(len(best)) < size))
    constraints = objective.templates.constraints
    ratio = 2 * objective.of_bins(around.expected)[0].sum() + constraints @ best[size:] ** 2
    means = np.array([_mean_deviance(mean) for mean in around.expected.clip(0)])
    followed = np.einsum("ji,ij->j", around.design[:, :size], around.jacobian)
    free = size + np.flatnonzero(constraints == 0)
    followed += np.einsum("ji,ij->j", around.design[:, free], around.gain[free])
    return Chi2(max(float(ratio), 0.0), round(max(float(means @ (1 - followed)), 0.0), 9))


@step("Intervals")
def profile_widths(best: Curvature) -> Array:
    """[2, true bin]: how far each interval reaches below and above the fitted value."""
    bins, widths = best.objective.templates.true_bins, []
    for place in track(range(len(bins)), len(bins), "Bins"):
        with located(f"The interval of true bin {bins[place]}"):
            widths.append([_width(best, place, side) for side in (-1, 1)])
    return np.array(widths).T


def _distance_to_bound(best: Curvature, place: int, side: int) -> float:
    """The distance to zero, to holding all shots, or to the workspace's bound."""
    templates = best.objective.templates
    if side < 0:
        return float(
            best.at[place] + templates.upper_bounds[place] * (not best.objective.is_bounded)
        )
    if not templates.has_fixed_total:
        return max(float(templates.upper_bounds[place] - best.at[place]), float(best.at[place]))
    return max(templates.observed.sum() / best.design[:, place].sum() - best.at[place], 0.0)


def _width(best: Curvature, place: int, side: int) -> float:
    from scipy.optimize import brentq

    objective, size, variance = (
        best.objective,
        len(best.objective.reference),
        best.covariance[place, place],
    )
    lowest, farthest = objective.at(best.at)[0], _distance_to_bound(best, place, side)
    if farthest <= 1e-6 * np.sqrt(variance) or not variance:
        return 0.0

    turning = [
        parameter
        for parameter, change in objective.templates.turning.items()
        if abs(best.gain[place] @ change) > 0.1 * np.sqrt(variance)
    ]

    @cache
    def root_of_rise(distance: float) -> float:
        if not distance:
            return 0.0
        start = best.at + side * distance * best.covariance[place] / variance
        start[:size] = start[:size].clip(0 if objective.is_bounded else -np.inf)
        plain = best.at + side * distance * (np.arange(len(start)) == place)
        # Where bins sit at zero, the covariance may point far from the profile.
        start = min(start, plain, key=lambda point: objective.at(point)[0])
        value = objective.at(minimise(objective, start, turning, place, _PROFILE_PRECISION))[0]
        return float(np.sqrt(2 * max(value - lowest, 0.0)))

    def miss(distance: float) -> float:
        off = root_of_rise(distance) - 1
        return off if abs(off) > _NEARLY else 0.0

    near, far = 0.0, min(float(np.sqrt(variance)), farthest)
    for attempt in count():
        if miss(far) >= 0:
            end = float(brentq(miss, near, far, xtol=1e-9 * far, rtol=1e-4))
            return min(end / (1.0 if miss(end) else root_of_rise(end)), farthest)
        if far == farthest:
            break
        # The first try takes the root to be linear. A profile that flattens needs bolder steps.
        near, far = far, min(far * 1.5**attempt / max(root_of_rise(far), 0.2) ** 1.2, farthest)
    return farthest
