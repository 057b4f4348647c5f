"""Wiener-SVD, of W. Tang, X. Li, X. Qian, H. Wei and C. Zhang.

"Data unfolding with Wiener-SVD method", JINST 12 P10002.
"""

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array, real_number, whole_number
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.methods.base import Method, Solution
from qunfold.methods.linear import LinearSolution, Weights
from qunfold.methods.problem import Problem
from qunfold.response.model import has_simulation

# What the authors add to the curvature's diagonal, so that it has an inverse.
_RIDGE = 1e-6


@dataclass(frozen=True, repr=False)
class WienerSVD(Method):
    """Each mode of the response is damped by the signal to noise that the simulation expects.

    Args:
        order: the modes are those of the contents (0), their slope (1) or their curvature (2).
        empty_bin_variance: the variance of empty measured bins; 0 gives them no weight.
    """

    order: int = 2
    empty_bin_variance: float = 1.0

    name = "wiener_svd"
    weighs_data = True
    tunes_itself = True

    def __post_init__(self) -> None:
        self._set("order", whole_number(self.order, "order", 0, 2))
        self._set("empty_bin_variance", real_number(self.empty_bin_variance, "empty_bin_variance"))

    def solve(self, problem: Problem) -> Solution:
        response, weights = problem.response, Weights(problem.data, self.empty_bin_variance)
        live = np.flatnonzero(response.efficiency)
        if response.shape[0] < len(live):
            raise QunfoldError(
                f"WienerSVD needs as many measured as true bins, and there are {response.shape[0]} "
                f"and {len(live)}. Merge true bins, or use GaussianProcess."
            )
        differences = _differences(len(live), self.order)
        inverse = np.linalg.inv(differences)
        left, singular, right = np.linalg.svd(
            weights.whiten(response.matrix[:, live]) @ inverse, full_matrices=False
        )
        signal = right @ (differences @ problem.scaled_simulation[live])
        # Wiener's filter, over the square of the singular value.
        damped = signal**2 / (1 + (singular * signal) ** 2)
        modes = np.zeros((response.shape[1], len(singular)))
        modes[live] = inverse @ right.T
        solution = _Filtered(problem, (modes * damped * singular) @ weights.finish(left).T)
        # With its filter held fixed this is a penalised least-squares fit, and moves as one.
        weighted = weights.finish(weights.whiten(solution.residual))
        solution.backfolded = [((modes * damped) @ modes.T, weighted)]
        solution.added_variance = weights.added_variance
        return solution


class _Filtered(LinearSolution):
    def notes(self) -> list[str]:
        if has_simulation(self.problem.response, self.problem.binning):
            return []
        return [
            Doubt(
                "no_simulated_truth",
                "WienerSVD keeps only the structure that the simulated truth has, and this "
                "response has none. The result is flattened, and its errors cannot be trusted. "
                "Use IBU.",
            )
        ]


def _differences(size: int, order: int) -> Array:
    """The authors' square matrices, along the flat index."""
    unit, above = np.eye(size), np.eye(size, k=1)
    if order < 2:
        return above - unit if order else unit
    neighbours = above + above.T
    return np.asarray(neighbours - np.diag(neighbours.sum(axis=1)) + _RIDGE * unit)
