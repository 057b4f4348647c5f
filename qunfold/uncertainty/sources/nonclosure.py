"""The source "nonclosure": the error of the method that the other sources leave out."""

import numpy as np

from qunfold.core.linalg import excess_over
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source

# With choose="coverage" it is taken at this many times its estimate, for truths that are sharper
# than any in the ensemble.
CAUTION = 2.0


class NonClosure(Source):
    """From the ensemble of truths, from a truth of the user's, or from the spread of methods."""

    asked_by = "nonclosure"

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator, test = context.estimator, context.settings.closure_test
        if test.methods:
            differences = [values - estimator.values for values in estimator.other_methods()]
            return {"nonclosure": estimator.bins.of_shifts(differences, len(differences))}
        if test.name == "fitted":
            return {"nonclosure": _beyond_the_others(context)}
        return {"nonclosure": estimator.bins.of_shifts([estimator.closure_shift(test)])}


def _beyond_the_others(context: Context) -> Uncertainty:
    bins, others = context.estimator.bins, context.modelled.values()
    error, factor = (
        context.estimator.mean_square_error(),
        CAUTION**2 if context.settings.is_cautious else 1.0,
    )
    covariance = factor * excess_over(
        error.covariance, np.sum([own.covariance for own in others], 0)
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
