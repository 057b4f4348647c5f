"""Matrix inversion."""

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array
from qunfold.methods.base import Method, Solution, underdetermined
from qunfold.methods.linear import LinearSolution
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.all_states import AllStatesInverse
from qunfold.methods.sparse.solution import within_sector

# Past this condition number, under three of a double's sixteen digits survive an inversion.
_WORST_CONDITION = 1e13


@dataclass(frozen=True, repr=False)
class Invert(Method):
    """The unweighted pseudo-inverse: unbiased, but noisy, and it can go negative."""

    name = "invert"

    def solve(self, problem: Problem) -> Solution:
        if problem.strings is not None:
            return within_sector(AllStatesInverse(problem, self))
        matrix = problem.response.matrix
        live = problem.response.efficiency != 0
        inverse = _square_inverse(matrix) if matrix.shape[0] == matrix.shape[1] else None
        if inverse is not None:
            return LinearSolution(problem, inverse)
        left, singular, right = np.linalg.svd(matrix[:, live], full_matrices=False)
        rank = int((singular > singular[0] / _WORST_CONDITION).sum())
        if rank < live.sum():
            raise underdetermined(problem, rank)
        inverse = np.zeros(matrix.shape[::-1])
        inverse[live] = (right.T / singular) @ left.T
        solution = LinearSolution(problem, inverse)
        solution.backfolded = [(inverse @ inverse.T, solution.residual)]
        return solution


def _square_inverse(matrix: Array) -> Array | None:
    try:
        inverse: Array = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None
    condition = np.linalg.norm(matrix, 1) * np.linalg.norm(inverse, 1)
    return inverse if condition < _WORST_CONDITION else None
