"""Least squares with no negative bin and the total kept, as qiskit-ignis posed it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Mask
from qunfold.core.errors import QunfoldError
from qunfold.methods.base import Method, Solution
from qunfold.methods.linear import LinearSolution, Weights, least_squares, normal_factor
from qunfold.methods.problem import Problem
from qunfold.response.model import Derivative, Model
from qunfold.response.qubit_product import is_diagonally_dominant

# Each pivot solves a matrix of all free bins. Beyond this many, folding again and again is faster,
# for a response that is well enough conditioned to settle in some tens of steps.
_PIVOTED_BINS = 128
_MOMENTUM, _MOST_DESCENTS = 0.3, 1000


@dataclass(frozen=True, repr=False)
class Ignis(Method):
    """The exact minimum of `|m - R t|^2` with t >= 0 and the folded total equal to that of m."""

    name = "ignis"
    is_bounded = True

    def solve(self, problem: Problem) -> Solution:
        return _Bounded(problem)


def _nearest_allowed(values: Array, efficiency: Array, total: float) -> Array:
    """The nearest values that are not negative, and fold to the total."""
    is_free = np.ones(len(values), dtype=bool)
    while True:
        weights = efficiency * is_free
        shifted = values - efficiency * ((weights @ values - total) / (weights @ efficiency))
        is_still_free = is_free & (shifted > 0)
        if np.array_equal(is_still_free, is_free):
            return np.asarray(shifted * is_free)
        is_free = is_still_free


def _descend(response: Model, data: Array) -> Array | None:
    """The minimum by projected gradients with momentum; None if those do not settle."""
    total, efficiency = float(data.sum()), response.efficiency
    if total <= 0:
        return None
    fold, backfold = response.operators()
    # The largest row sum times the largest column sum bounds the curvature.
    step = 1 / (fold(np.ones(len(data))).max() * efficiency.max())
    values = ahead = _nearest_allowed(data, efficiency, total)
    for _ in range(_MOST_DESCENTS):
        moved = _nearest_allowed(ahead - step * backfold(fold(ahead) - data), efficiency, total)
        if np.abs(moved - ahead).max() < 1e-15 * total:
            return np.where(moved > 1e-12 * moved.max(), moved, 0.0)
        values, ahead = moved, moved + _MOMENTUM * (moved - values)
    return None


class _Bounded(Solution):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        response = problem.response
        self.live: Mask = response.efficiency != 0
        self._descends = response.shape[1] > _PIVOTED_BINS and is_diagonally_dominant(response)
        self.values = np.zeros(response.shape[1])
        self.values = self.apply(problem.data.values[:, None])[:, 0]

    @cached_property
    def gram(self) -> Array:
        matrix = self.problem.response.matrix
        normal_factor(gram := matrix.T @ matrix, self.problem)  # refuses if no minimum is unique
        return np.asarray(gram)

    @cached_property
    def is_smooth(self) -> bool:
        values = self.values[self.live]
        if not values.all():
            return False
        return bool(
            (values**2 > 9 * self.jacobian[self.live] ** 2 @ self.problem.data.variances).all()
        )

    def _minimise(self, data: Array, start: Mask) -> Array:
        """Block principal pivoting (Judice and Pires), which ends after finitely many steps."""
        response = self.problem.response
        target, efficiency, total = response.backfold(data), response.efficiency, data.sum()
        values, free = np.zeros(len(target)), start.copy()
        if total <= 0:
            return values
        slack = 1e-12 * np.abs(target).max()
        fewest, patience = len(target) + 1, 3
        for _ in range(100 * len(target) + 1000):
            sides = np.column_stack([target[free], efficiency[free]])
            plain, lift = np.linalg.solve(self.gram[np.ix_(free, free)], sides).T
            multiplier = (total - efficiency[free] @ plain) / (efficiency[free] @ lift)
            values[:], values[free] = 0.0, plain + multiplier * lift
            slope = self.gram @ values - target - multiplier * efficiency
            wrong = np.flatnonzero(np.where(free, values, slope) < -slack)
            if not len(wrong):
                return np.where(values > slack, values, 0.0)
            fewest, patience = (len(wrong), 3) if len(wrong) < fewest else (fewest, patience - 1)
            # Swapping all can cycle; swapping only the last cannot (Murty's rule).
            free[wrong if patience >= 0 else wrong[-1]] ^= True
        raise QunfoldError("The response is too nearly singular for Ignis. Use IBU or TUnfold.")

    def apply(self, data: Array) -> Array:
        start, found = self.values > 0 if self.values.any() else self.live, []
        for column in data.T:
            descended = _descend(self.problem.response, column) if self._descends else None
            found.append(self._minimise(column, start) if descended is None else descended)
        return np.column_stack(found)

    @cached_property
    def _on_free_bins(self) -> LinearSolution:
        free = np.ix_(self.values > 0, self.values > 0)
        inverse = np.zeros_like(self.gram)
        inverse[free] = np.linalg.inv(self.gram[free])
        data = self.problem.data
        equal = Weights(replace(data, variances=np.ones(len(data.values)), covariance=None), 0.0)
        return least_squares(self.problem, inverse, equal, np.zeros(len(inverse)), keep_area=True)

    @property
    def jacobian(self) -> Array:
        return self._on_free_bins.jacobian

    def derivative(self) -> Derivative:
        return self._on_free_bins.derivative()
