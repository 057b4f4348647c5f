"""What an unfolding would give for any truth, to first order."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.linalg import excess_over
from qunfold.methods.base import Method
from qunfold.methods.likelihood.method import Fit
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.solution import SparseSolution
from qunfold.uncertainty.ensemble_of_truths import find_ensemble
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.propagation import BATCH_ON_STRINGS
from qunfold.uncertainty.reported_bins import Uncertainty


@dataclass(frozen=True, eq=False)
class Smearing:
    """result = resolution @ truth + offset, on the bins that covariances cover.

    Attributes:
        remainder: the non-closure against a truth that is smeared in this way.
        jacobian: the derivative of the result by the measured bins, where it is known.
        measured: the contents of those bins.
    """

    resolution: Array
    offset: Array
    remainder: Array
    jacobian: Array | None = None
    measured: Array = field(default_factory=lambda: np.empty(0))


def smearing_of(
    estimator: Estimator, modelled: Mapping[str, Uncertainty]
) -> Callable[[], Smearing]:
    """A function that works it out, and is kept with the result until it is asked.

    Args:
        modelled: the sources that are in the forward model.
    """
    problem, solution, quoted = estimator.problem, estimator.solution, None
    if isinstance(solution, SparseSolution):
        return partial(_on_strings, solution, modelled)
    # With a part left out, the error against a smeared truth has nothing to be compared with.
    if estimator.settings.fits_nonclosure or {"stat", "response"} <= modelled.keys():
        quoted = np.sum([source.covariance for source in modelled.values()], axis=0)
    if isinstance(solution, Fit):
        offset, jacobian = np.asarray(solution.offset), solution.by_data(solution.best)
        return partial(_linear, problem, solution.gain, offset, quoted, jacobian)
    return partial(_solved_again, problem, estimator.method, quoted)


def _solved_again(problem: Problem, method: Method, quoted: Array | None) -> Smearing:
    """So a result does not keep the method's large arrays alive."""
    solution, size = method.solve(problem), problem.binning.size
    gain = solution.jacobian[:size]
    offset = solution.values[:size] - gain @ problem.data_without_fakes.values
    return _linear(problem, gain, offset, quoted, problem.fakes.jacobian(gain))


def _linear(
    problem: Problem, gain: Array, offset: Array, quoted: Array | None, jacobian: Array
) -> Smearing:
    """For values = gain @ subtracted data + offset, whose other sources add up to `quoted`."""
    resolution, kept = gain @ problem.response.matrix, problem.kept_share
    remainder: Array = np.zeros(resolution.shape)
    if quoted is not None:
        values = gain @ problem.data_without_fakes.values
        by_data = partial(problem.fakes.jacobian, gain)
        error = find_ensemble(problem).mean_square_error(values, by_data, resolution)
        remainder = excess_over(error, quoted)
    return Smearing(resolution, offset, remainder, jacobian * kept, problem.measured.values / kept)


def _on_strings(solution: SparseSolution, modelled: Mapping[str, Uncertainty]) -> Smearing:
    covered, step = solution.covered, BATCH_ON_STRINGS
    pieces = (covered[start : start + step] for start in range(0, len(covered), step))
    resolution = np.hstack([solution.resolution_of(piece)[covered] for piece in pieces])
    values, (inverse, covariance) = solution.values[covered], solution.covered_inverse()
    # The result less a smeared truth is the resolution times the result less that truth.
    error = resolution @ (covariance + np.outer(values - inverse, values - inverse)) @ resolution.T
    quoted = sum((source.covariance for source in modelled.values()), np.zeros(error.shape))
    return Smearing(resolution, values - resolution @ values, excess_over(error, quoted))
