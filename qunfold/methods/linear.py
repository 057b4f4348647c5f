"""What the least-squares methods share: fit weights, and solutions linear in the data."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qunfold.core.arrays import Array, along_rows, divide
from qunfold.core.linalg import inverse_factor, principal_axes
from qunfold.core.spectrum import Spectrum
from qunfold.methods.base import Solution, underdetermined
from qunfold.methods.problem import Problem
from qunfold.response.model import Derivative


class Weights:
    """The inverse covariance of the data, W = H.T @ H. Empty bins may get a set variance."""

    def __init__(self, data: Spectrum, empty_bin_variance: float) -> None:
        self.added = added = np.where(data.variances > 0, 0.0, empty_bin_variance)
        # With tiny weights a variance of 1 is no longer that of one entry, and would swamp all.
        self.added_variance = np.minimum(added, 100 * data.mean_weight**2) if added.any() else None
        self._half: Array
        if data.covariance is None:
            self._half = divide(1.0, np.sqrt(data.variances + added))
        else:
            self._half = principal_axes(data.covariance + np.diag(added))[1]
        self.count = int(np.count_nonzero(self._half)) if self._half.ndim == 1 else len(self._half)

    def whiten(self, vectors: Array) -> Array:
        """H @ vectors."""
        half = self._half
        return along_rows(half, vectors) * vectors if half.ndim == 1 else half @ vectors

    def finish(self, whitened: Array) -> Array:
        """H.T @ whitened, so that finish(whiten(v)) is W @ v."""
        return self.whiten(whitened) if self._half.ndim == 1 else self._half.T @ whitened


@dataclass(eq=False)
class LinearSolution(Solution):
    """values = gain @ data + offset; the derivative is -gain @ dR @ values + `backfolded`."""

    problem: Problem
    gain: Array
    offset: Array | float = 0.0
    backfolded: list[tuple[Array, Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.values = self.gain @ self.problem.data.values + self.offset

    @property
    def residual(self) -> Array:
        """The data less the folded values."""
        return self.problem.data.values - self.problem.response.fold(self.values)

    def apply(self, data: Array) -> Array:
        return np.asarray(self.gain @ data + np.reshape(self.offset, (-1, 1)))

    @property
    def jacobian(self) -> Array:
        return self.gain

    def derivative(self) -> Derivative:
        return Derivative([(self.gain, -self.values)], self.backfolded)


def normal_factor(normal: Array, problem: Problem) -> Array:
    """Z with Z.T @ Z the inverse of a normal matrix, and zero for true bins never measured."""
    dead = np.flatnonzero(problem.response.efficiency == 0)
    if len(dead):
        normal = normal.copy()
        normal[dead], normal[:, dead] = 0.0, 0.0
        normal[dead, dead] = 1.0
    try:
        factor = inverse_factor(normal)
    except np.linalg.LinAlgError:
        raise underdetermined(problem) from None
    factor[dead, dead] = 0.0
    return factor


def least_squares(
    problem: Problem, inverse: Array, weights: Weights, pull: Array, keep_area: bool
) -> LinearSolution:
    """The solution of normal @ x = R.T W y + pull, given the inverse of the normal matrix.

    With `keep_area`, a Lagrange multiplier makes the folded total equal that of the data.
    """
    response, data = problem.response, problem.data.values
    weighted = weights.finish(weights.whiten(response.matrix))
    multiplier, spread = 0.0, np.zeros(len(inverse))
    if keep_area:
        direction = inverse @ response.efficiency
        curvature = float(response.efficiency @ direction)
        free_total = float(direction @ (data @ weighted + pull))
        multiplier, spread = (data.sum() - free_total) / curvature, direction / curvature
        inverse = inverse - np.outer(spread, direction)
    gain = inverse @ weighted.T
    gain += spread[:, None]
    solution = LinearSolution(problem, gain, inverse @ pull)
    solution.backfolded = [
        (inverse, weights.finish(weights.whiten(solution.residual)) + multiplier)
    ]
    solution.added_variance = weights.added_variance
    return solution
