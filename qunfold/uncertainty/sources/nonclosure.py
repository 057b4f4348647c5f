"""The source "nonclosure": the bias of the method."""

from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source


class NonClosure(Source):
    """From the data themselves, from a truth of the user's, or from the spread between methods."""

    asked_by = "nonclosure"

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator, test = context.estimator, context.settings.closure_test
        if test.methods:
            differences = [values - estimator.values for values in estimator.other_methods()]
            return {"nonclosure": estimator.bins.of_shifts(differences, len(differences))}
        if test.name == "fitted":
            return {"nonclosure": estimator.fitted_nonclosure()}
        return {"nonclosure": estimator.bins.of_shifts([estimator.closure_shift(test)])}
