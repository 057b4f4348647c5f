"""The function that is minimised, which is half of -2 ln L from a perfect fit, and its minimum.

The steps are those of Fisher's scoring while they make headway. Then SciPy's SLSQP takes over, in
coordinates in which the expected Hessian is the unit matrix. Whether the minimum is reached is
judged here, from the gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qunfold.core.arrays import Array, Mask, divide
from qunfold.core.errors import QunfoldError
from qunfold.core.linalg import inverse_factor
from qunfold.methods.likelihood.templates import Templates

# Below this share of a count, and below zero in an empty bin, the function goes on as a parabola,
# so that the minimiser's trial steps stay finite.
_LEAST_SHARE = 1e-4
_WALL = 1e3
# A bin that expects next to nothing is given the variance of this many entries. The error of an
# empty bin is then half an entry, where its interval ends too.
_LEAST_VARIANCE = 0.25

# The distance to the minimum that is accepted, in standard deviations.
_PRECISION = 1e-4
# So many steps of scoring may fail to halve the distance, and so many runs of SLSQP follow.
_SLOW_STEPS = 6
_ROUNDS = 12
_STEPS = 100
# Far enough from zero for a parameter to feel which way it should go.
_ASIDE = 0.3
# A bin is taken to be at zero below this share of the error that it would have alone.
_AT_ZERO = 1e-5


@dataclass(frozen=True, eq=False)
class Objective:
    """The templates with a penalty |rows @ (contents - reference)|^2 on the true bins."""

    templates: Templates
    rows: Array
    reference: Array
    # Whether no true bin may be negative.
    is_bounded: bool = True

    @classmethod
    def without_penalty(cls, templates: Templates) -> Objective:
        """The templates alone."""
        size = len(templates.true_bins)
        return cls(templates, np.zeros((0, size)), np.zeros(size))

    def gammas(self, expected: Array) -> Array:
        """The best factor of each bin, which is the root of a quadratic."""
        variance = self.templates.relative_variance
        half, product = (1 - expected * variance) / 2, self.templates.observed * variance
        spread = np.sqrt(half**2 + product)
        return np.where(half > 0, half + spread, divide(product, spread - half))

    def of_bins(self, expected: Array) -> tuple[Array, Array]:
        """Each bin's term with that of its gamma, and its slope by the expectation."""
        observed, variance = self.templates.observed, self.templates.relative_variance
        safe = np.maximum(expected, _LEAST_SHARE * observed)
        gamma = self.gammas(safe)
        excess = gamma * safe - observed
        terms = excess - observed * np.log1p(divide(excess, observed))
        terms += divide((gamma - 1) ** 2, 2 * variance)
        slope, below = gamma - divide(observed, safe), expected - safe
        curvature = np.where(observed > 0, divide(observed, safe**2), _WALL)
        return terms + below * (slope + curvature * below / 2), slope + curvature * below

    def at(self, parameters: Array) -> tuple[float, Array]:
        """The value and its gradient."""
        size, (expected, design) = len(self.reference), self.templates.expected(parameters)
        terms, slope = self.of_bins(expected)
        rough, theta = self.rows @ (parameters[:size] - self.reference), parameters[size:]
        held = self.templates.constraints * theta
        value = terms.sum() + (rough @ rough + held @ theta) / 2
        return float(value), slope @ design + np.append(rough @ self.rows, held)

    def variances(self, expected: Array) -> tuple[Array, Array]:
        """Those of each bin from the data, and from the finite simulations."""
        of_data = np.maximum(self.gammas(expected.clip(0)) * expected, _LEAST_VARIANCE)
        return of_data, self.templates.relative_variance * expected**2

    def information(self, expected: Array, design: Array) -> Array:
        """Fisher's, with the constraints and the penalty: the Hessian that is expected here."""
        size, scaled = len(self.reference), design.T / np.sqrt(np.add(*self.variances(expected)))
        matrix = scaled @ scaled.T
        matrix[:size, :size] += self.rows.T @ self.rows
        matrix[size:, size:] += np.diag(self.templates.constraints)
        return np.asarray(matrix)


def minimise(
    objective: Objective,
    start: Array,
    turning: Iterable[int],
    fixed: int | None = None,
    precision: float = _PRECISION,
) -> Array:
    """The best parameters, with the `fixed` one held at its start.

    The search starts again on the other side of each `turning` one, or on both if it is near zero.
    """
    best = _nearest_minimum(objective, start, fixed, precision)
    for place in turning:
        for other in [-best[place]] if abs(best[place]) > _ASIDE else [_ASIDE, -_ASIDE]:
            moved = np.where(np.arange(len(best)) == place, other, best)
            found = _nearest_minimum(objective, moved, fixed, precision)
            if objective.at(found)[0] < objective.at(best)[0] - precision**2:
                best = found
    return best


def _nearest_minimum(
    objective: Objective, start: Array, fixed: int | None, precision: float
) -> Array:
    templates, size = objective.templates, len(objective.reference) * objective.is_bounded
    is_free, is_bin = np.arange(len(start)) != fixed, np.arange(len(start)) < size
    # Scoring does not keep a total fixed.
    parameters, nearest, slow = start.copy(), np.inf, _SLOW_STEPS * templates.has_fixed_total
    while slow < _SLOW_STEPS + _ROUNDS:
        information = objective.information(*templates.expected(parameters))
        is_zero = is_bin & is_free & (parameters * np.sqrt(np.diagonal(information)) < _AT_ZERO)
        parameters[is_zero] = 0.0
        distance, step = _newton_step(objective, parameters, information, is_free, is_zero)
        if distance < precision:
            is_plain = not templates.has_fixed_total
            return _along(objective, parameters, step, is_bin, 1) if is_plain else parameters
        slow += slow >= _SLOW_STEPS or distance > nearest / 2
        nearest = min(nearest, distance)
        if slow < _SLOW_STEPS:
            parameters = _along(objective, parameters, step, is_bin, 6)
            continue
        whitening = np.zeros((len(start), np.count_nonzero(is_free)))
        whitening[is_free] = inverse_factor(information[np.ix_(is_free, is_free)]).T
        parameters = _descend(objective, parameters, whitening, is_bin & is_free)
    raise QunfoldError(
        f"The likelihood fit did not converge: it is still {distance:.2g} standard deviations "
        "from a minimum. Check that the response, the backgrounds and the variations belong to "
        "these data, merge thinly filled bins, or set tau='auto'."
    )


def _along(objective: Objective, origin: Array, step: Array, is_bounded: Mask, tries: int) -> Array:
    """The first of ever shorter steps that goes downhill, or else the origin."""
    value = objective.at(origin)[0]
    for share in 3.0 ** -np.arange(tries):
        moved: Array = origin + share * step
        moved[is_bounded] = moved[is_bounded].clip(0)
        if objective.at(moved)[0] < value:
            return moved
    return origin


def _newton_step(
    objective: Objective, parameters: Array, information: Array, is_free: Mask, is_zero: Mask
) -> tuple[float, Array]:
    """Its length in errors, and the step. A bin at zero counts only if it is pulled upwards."""
    templates, gradient = objective.templates, objective.at(parameters)[1]
    missing = 0.0
    if templates.has_fixed_total:
        expected, design = templates.expected(parameters)
        total, normal = templates.observed.sum(), design.sum(axis=0)
        missing = abs(expected.sum() - total) / np.sqrt(total)
        inside = is_free & ~is_zero
        half = inverse_factor(information[np.ix_(inside, inside)]) if inside.any() else np.eye(0)
        across = half @ normal[inside]
        if across @ across < 1e-12 * total:
            # One bin is fixed at all shots, which leaves no choice to the others.
            is_free = inside
        else:
            gradient = gradient - normal * (across @ half @ gradient[inside]) / (across @ across)
    moving = is_free & ~(is_zero & (gradient > 0))
    step = np.zeros(len(parameters))
    if not moving.any():
        return missing, step
    half = inverse_factor(information[np.ix_(moving, moving)])
    whitened = half @ gradient[moving]
    step[moving] = -whitened @ half
    return float(np.sqrt(whitened @ whitened) + missing), step


def _descend(objective: Objective, origin: Array, whitening: Array, is_bounded: Mask) -> Array:
    from scipy.optimize import minimize

    templates = objective.templates

    def at(step: Array) -> tuple[float, Array]:
        value, gradient = objective.at(origin + whitening @ step)
        return value, gradient @ whitening

    def constraint(kind: str, value: Callable[..., Any], slope: Callable[..., Any]) -> Any:
        return {"type": kind, "fun": value, "jac": slope}

    errors = np.linalg.norm(whitening[is_bounded], axis=1)
    normals, slack = whitening[is_bounded] / errors[:, None], origin[is_bounded] / errors
    constraints = [constraint("ineq", lambda step: slack + normals @ step, lambda _: normals)]
    constraints *= bool(is_bounded.any())
    if templates.has_fixed_total:
        total = templates.observed.sum()

        def summed(step: Array, part: int) -> Any:
            return templates.expected(origin + whitening @ step)[part].sum(axis=0) / np.sqrt(total)

        constraints.append(
            constraint(
                "eq",
                lambda step: summed(step, 0) - np.sqrt(total),
                lambda step: summed(step, 1) @ whitening,
            )
        )
    options = {"maxiter": _STEPS, "ftol": 1e-11}
    start = np.zeros(whitening.shape[1])
    found = minimize(at, start, jac=True, method="SLSQP", constraints=constraints, options=options)
    parameters = origin + whitening @ np.nan_to_num(found.x, posinf=0.0, neginf=0.0)
    parameters[is_bounded] = parameters[is_bounded].clip(0)
    return np.asarray(parameters)
