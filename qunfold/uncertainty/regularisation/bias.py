"""The bias of a solution: for a test truth, and from staying non-negative."""

import numpy as np

from qunfold.core.arrays import Array
from qunfold.methods.base import Problem, Solution
from qunfold.uncertainty.closure_tests import ClosureTest

# Up to this condition number, inversion is precise enough to serve as the unbiased reference.
_WELL_CONDITIONED = 10.0


def closure_shift(problem: Problem, solution: Solution, truth: Array) -> Array:
    """Unfolded less true, for data that are exactly the fold of `truth`."""
    return solution.apply(problem.response.fold(truth)[:, None])[:, 0] - truth


def bound_shift(problem: Problem, solution: Solution) -> Array | None:
    """How far staying non-negative has moved a result from the unbiased inverse.

    No closure test sees this, because a test truth is not negative. It can be measured only
    where the inverse is precise.
    """
    response, data = problem.response, problem.data.values
    is_square = response.shape[0] == response.shape[1] and response.efficiency.all()
    if not is_square or response.condition_number > _WELL_CONDITIONED:
        return None
    lift = np.maximum(-np.linalg.solve(response.matrix, data), 0.0)
    if not lift.any():
        return None
    lifted = solution.apply((data + response.fold(lift))[:, None])[:, 0]
    return np.asarray(solution.values - lifted + lift)


def own_truth(test: ClosureTest, problem: Problem) -> Array:
    """The user's test truth, scaled to the data, with an entry for the fakes if they have a bin."""
    size, simulated = problem.binning.size, problem.simulated
    shape = test.shape(problem.binning, simulated[:size])
    truth = np.append(shape, simulated[size:] * shape.sum() / simulated[:size].sum())
    return np.asarray(truth * problem.data.values.sum() / problem.response.fold(truth).sum())
