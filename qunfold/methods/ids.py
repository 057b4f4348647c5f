"""B. Malaescu's iterative, dynamically stabilised unfolding.

"An iterative, dynamically stabilized method of data unfolding", arXiv:0907.3791.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, divide, root, whole_number
from qunfold.core.errors import located
from qunfold.methods.base import Method, Solution
from qunfold.methods.problem import Problem
from qunfold.response.model import Derivative

# A difference counts as real from about this many standard deviations on, as in RooUnfold.
_THRESHOLD = 0.5
# The slope over this many standard deviations is the mean slope of a normal variable, by the
# three-point rule of Gauss and Hermite.
_SECANT = np.sqrt(3)
_RELATIVE_STEP = 1e-7

# R @ columns, or R.T @ columns.
Product: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, repr=False)
class IDS(Method):
    """Only significant differences from the simulation are unfolded, and reweight it.

    Args:
        iterations: how often the simulation is reweighted.
    """

    iterations: int = 1

    name = "ids"
    parameter = "iterations"
    scales_by_purity = True

    def __post_init__(self) -> None:
        what = "The iterations of IDS"
        self._set("iterations", whole_number(self.iterations, what, most=limits.ITERATIONS))

    def solve(self, problem: Problem) -> Solution:
        with located("IDS needs the same bins on both sides"):
            problem.data.binning.check_same(problem.binning, "the measured side", "the true side")
        return _Stabilised(problem, self.iterations)


def _significance(difference: Array, errors: Array) -> Array:
    """From 0 for a difference that is noise to 1 for one that is real."""
    pulls = divide(difference, _THRESHOLD * errors)
    return np.where(errors > 0, -np.expm1(-(pulls**2)), 1.0)


def _unfold(
    data: Array, errors: Array, truth: Array, fold: Product, backfold: Product, iterations: int
) -> Array:
    """The method itself, on columns. It sees the response only through the two products."""
    efficiency = backfold(np.ones(data.shape))

    def step(prior: Array, errors: Array) -> Array:
        folded = fold(prior)
        scale = divide(data.sum(axis=0), folded.sum(axis=0))
        excess = data - scale * folded
        real = excess * _significance(excess, errors) * ((data > 0) & (folded != 0))
        moved = prior * backfold(divide(real, folded))
        return np.asarray(scale * efficiency * prior + moved + excess - real)

    matched, simulated = step(truth, np.zeros(data.shape)), efficiency * truth
    for _ in range(iterations):
        scaled = simulated * matched.sum(axis=0) / simulated.sum(axis=0)
        excess = matched - scaled
        matched = step(truth * (1 + divide(excess * _significance(excess, errors), scaled)), errors)
    return divide(matched, efficiency)


class _Stabilised(Solution):
    def __init__(self, problem: Problem, iterations: int) -> None:
        self.problem, self.iterations = problem, iterations
        self._data, self._truth = problem.data.values[:, None], problem.simulated[:, None]
        self._errors = root(problem.data.variances)[:, None]
        self.values = self._run(self._data, self._errors)[:, 0]

    def _run(self, data: Array, errors: Array) -> Array:
        response, truth = self.problem.response, np.broadcast_to(self._truth, data.shape)
        return _unfold(data, errors, truth, response.fold, response.backfold, self.iterations)

    @cached_property
    def _weights(self) -> Array:
        return self.problem.entry_weights[:, None]

    def apply(self, data: Array) -> Array:
        return self._run(data, root(self._errors**2 + self._weights * (data - self._data)))

    @property
    def bends(self) -> bool:
        return True

    @property
    def prefers_toys(self) -> bool:
        products = 2 * self.iterations + 3
        return limits.is_beyond_derivatives(products**2, self.problem.response.shape)

    @cached_property
    def jacobian(self) -> Array:
        """The mean slope, since the slope at one point changes within half an error."""
        steps = _SECANT * np.maximum(self._errors, self._weights)[:, 0]
        up, down = (self.apply(self._data + sign * np.diag(steps)) for sign in (1, -1))
        return np.asarray((up - down) / (2 * steps))

    def derivative(self) -> Derivative:
        """Each product with the response is nudged in turn, in every bin at once."""
        terms = [self._by_product(place) for place in range(2 * self.iterations + 3)]
        # The efficiency comes first, and then each step folds and folds back.
        return Derivative(terms[1::2], terms[::2])

    def _by_product(self, place: int) -> tuple[Array, Array]:
        """The derivative of the values by that product's outcome, and the vector it was of."""
        response, size = self.problem.response, len(self._data)
        arguments: list[Array] = []
        steps = np.empty(size)

        def nudged(product: Product) -> Product:
            def multiply(columns: Array) -> Array:
                outcome = product(columns)
                if len(arguments) == place:
                    sizes = np.abs(outcome[:, 0])
                    steps[:] = _RELATIVE_STEP * (sizes + 1e-3 * (sizes.mean() or 1.0))
                    # Zeros stay, since the method treats an empty bin apart.
                    outcome = outcome + np.pad(np.diag(steps * (sizes != 0)), [(0, 0), (1, 0)])
                arguments.append(columns[:, 0])
                return outcome

            return multiply

        data, errors, truth = (
            np.repeat(column, size + 1, axis=1)
            for column in (self._data, self._errors, self._truth)
        )
        fold, backfold = nudged(response.fold), nudged(response.backfold)
        values = _unfold(data, errors, truth, fold, backfold, self.iterations)
        return (values[:, 1:] - values[:, :1]) / steps, arguments[place]
