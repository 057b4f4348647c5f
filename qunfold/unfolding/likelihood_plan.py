"""From a request to its likelihood: fitted here, or written for pyhf."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError
from qunfold.fit.building import make_templates
from qunfold.fit.objective import Objective
from qunfold.fit.templates import Templates
from qunfold.methods import Likelihood
from qunfold.methods.base import Path, underdetermined
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.unfolding.dense_plan import DensePlan
from qunfold.unfolding.likelihood_estimator import LikelihoodEstimator
from qunfold.unfolding.request import Request


class LikelihoodPlan(DensePlan):
    """Its scan is that of the other methods, on the fit's normal approximation."""

    def __init__(self, request: Request, others: list[Array]) -> None:
        limits.check_likelihood(request.response._true.size)
        if request.settings.propagation == "bootstrap":
            raise QunfoldError(
                "Likelihood takes its errors from the fit, and has no bootstrap. To check them "
                "with toys, use pseudo_experiments()."
            )
        if request.lacks_shots:
            raise QunfoldError(
                "The data look like probabilities, and a likelihood needs their counts. Multiply "
                "by the shots, or give `shots` to read_measured."
            )
        super().__init__(request, others)

    @cached_property
    def templates(self) -> Templates:
        """The model, without any penalty."""
        return make_templates(self.ensemble.model)

    def objective(self, method: Likelihood) -> Objective:
        """The model with the penalty of a fixed tau."""
        bins = self.templates.true_bins
        if not method.tau:
            return Objective(self.templates, np.zeros((0, len(bins))), np.zeros(len(bins)))
        rows, reference = method.penalty(self.dataset.problem)
        rows = float(method.tau) * rows.toarray()[:, bins]
        return Objective(self.templates, rows, reference[bins])

    @cached_property
    def _path(self) -> Path:
        """The nuisance parameters enter the scan as a covariance of the data."""
        templates, dataset = self.templates, self.dataset
        expected, design = templates.expected(templates.start)
        by_theta = design[:, len(templates.true_bins) :]
        variances = np.add(*self.objective(Likelihood()).variances(expected))
        subtracting = dataset.fakes.jacobian(np.eye(dataset.response.shape[0]))
        by_entries = subtracting[:, templates.measured_bins] * templates.weights
        covariance = by_entries @ (np.diag(variances) + by_theta @ by_theta.T) @ by_entries.T
        data = dataset.signal.with_covariance(covariance)
        data = replace(data, fixed_total=templates.has_fixed_total)
        return self.request.method.path(replace(dataset.problem, data=data))

    def estimate(self) -> tuple[Estimator, Scan | None]:
        request = self.request
        found = self.scan() if request.method.is_open else None
        method = request.method if found is None else found.method
        assert isinstance(method, Likelihood)
        try:
            estimator = LikelihoodEstimator(
                self.ensemble,
                method,
                self.objective(method),
                self.others,
                request.settings,
                is_chosen=found is not None,
            )
        except np.linalg.LinAlgError:
            raise underdetermined(self.dataset.problem) from None
        return estimator, found
