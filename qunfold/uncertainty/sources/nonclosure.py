"""The source "nonclosure": the error of the method that the other sources leave out."""

from typing import cast

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.linalg import excess_over
from qunfold.methods.likelihood.method import Fit
from qunfold.methods.sparse.solution import SparseSolution
from qunfold.readout import bits
from qunfold.uncertainty.ensemble_of_truths import around_inverse_on_strings
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.nonclosure_options import ClosureTest, strings_to_test, truth_to_test
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source

# With choose="coverage" it is taken at this many times its estimate, for truths that are sharper
# than any in the ensemble.
_CAUTION = 2.0


class NonClosure(Source):
    """From the ensemble of truths, from a truth of the user's, or from the spread of methods."""

    asked_by = "nonclosure"

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator, test = context.estimator, context.settings.closure_test
        if test.methods:
            differences = [
                _as_reported(estimator, other) - estimator.values for other in test.results
            ]
            return {"nonclosure": estimator.bins.of_shifts(differences, len(differences))}
        if test.name == "fitted":
            return {"nonclosure": _beyond_the_others(context)}
        return {"nonclosure": estimator.bins.of_shifts([_closure_shift(estimator, test)])}


def _as_reported(estimator: Estimator, other: Array | bits.BitCounts) -> Array:
    if not isinstance(other, bits.BitCounts):
        return other
    return cast(SparseSolution, estimator.solution).reported(other)


def _closure_shift(estimator: Estimator, test: ClosureTest) -> Array:
    """Unfolded less true, for the fold of the test's truth."""
    problem, solution, is_published = (
        estimator.problem,
        estimator.solution,
        test.name == "published",
    )
    if isinstance(solution, SparseSolution):
        counts = solution.counts if is_published else strings_to_test(test, problem)
        return solution.unfold_fold_of(counts, estimator.settings.seed)
    truth = solution.first_order_values if is_published else truth_to_test(test, problem)
    if isinstance(solution, Fit):
        truth = truth.clip(0)
        return solution.again(problem.expected(truth)[:, None])[:, 0] - truth
    folded = problem.with_fakes_bin.response.fold(truth)
    return np.asarray(solution.apply(folded[:, None])[:, 0] - truth)[: len(estimator.values)]


def _mean_square_error(estimator: Estimator) -> Uncertainty:
    """That over the truths that describe the data."""
    if isinstance(estimator.solution, SparseSolution):
        return around_inverse_on_strings(estimator.solution)
    values = estimator.solution.first_order_values[: len(estimator.values)]
    error = estimator.ensemble.mean_square_error(values, lambda: estimator.jacobian)
    return Uncertainty.of_covariance(error)


def _beyond_the_others(context: Context) -> Uncertainty:
    bins, others = context.estimator.bins, context.modelled.values()
    error = _mean_square_error(context.estimator)
    factor = _CAUTION**2 if context.settings.choose == "coverage" else 1.0
    covariance = factor * excess_over(
        error.covariance, np.sum([source.covariance for source in others], 0)
    )
    if bins.is_fully_covered:
        return Uncertainty.of_covariance(covariance)
    # The strings outside the covariance have only their variances, which hold no shared source.
    variances = factor * (error.variances - context.modelled["stat"].variances).clip(0)
    with_total = variances.copy()
    variances[bins.covered], with_total[bins.covered] = (
        covariance.diagonal(),
        covariance.sum(axis=1),
    )
    return Uncertainty(
        variances, covariance, with_total=with_total if bins.has_free_total else None
    )
