"""How a request gets its estimator: on all bins, or on a list of strings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qunfold.core import limits
from qunfold.core.errors import QunfoldError
from qunfold.methods import IBU, Invert, Likelihood
from qunfold.readout import bits
from qunfold.response.product import ProductModel
from qunfold.uncertainty.closure_tests import ClosureTest
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.unfolding.datasets import on_listed_strings, requested_strings
from qunfold.unfolding.dense_plan import DensePlan
from qunfold.unfolding.likelihood_plan import LikelihoodPlan
from qunfold.unfolding.plan import Plan
from qunfold.unfolding.request import Request
from qunfold.unfolding.sectors import with_sector_prior

# Up to here a product response gets the covariance of all its bins. At 1,024 bins that takes
# seconds, and each further qubit makes it eight times as slow.
FULL_COVARIANCE_QUBITS = 10


def make_plan(request: Request) -> Plan:
    """The plan that the width and the method call for."""
    model, method = request.response._model, request.method
    if isinstance(method, IBU) and method.support in ("observed", "listed"):
        return _SparsePlan(request)
    # The likelihood's plan has a lower limit of its own.
    if isinstance(model, ProductModel) and not isinstance(method, Likelihood):
        if not isinstance(method, IBU | Invert):
            limits.check_matrix_qubits(model.width, type(method).__name__)
        elif model.width > FULL_COVARIANCE_QUBITS:
            return _SparsePlan(request)
    return _on_all_bins(request)


def _with_other_methods(request: Request) -> list[Request]:
    """The same call with each method that the closure test compares with."""
    return [
        replace(request, method=own, settings=replace(request.settings, closure_test=ClosureTest()))
        for own in request.settings.closure_test.methods
    ]


def _on_all_bins(request: Request) -> DensePlan:
    others = [_on_all_bins(other).estimate()[0].values for other in _with_other_methods(request)]
    return (LikelihoodPlan if isinstance(request.method, Likelihood) else DensePlan)(
        with_sector_prior(request), others
    )


class _SparsePlan(Plan):
    """The sparse estimators are imported late, since they load numba."""

    def __init__(self, request: Request) -> None:
        from qunfold.qubits.sparse.estimator import SparseProblem

        datasets, strings = on_listed_strings(request)
        super().__init__(request, datasets)
        settings, requested = request.settings, requested_strings(request)
        others = [make_plan(other).estimate()[0] for other in _with_other_methods(request)]
        counts = [bits.BitCounts(other.bins.rows, other.values) for other in others]
        self.problem = SparseProblem(
            datasets.nominal,
            strings,
            requested,
            counts,
            settings.propagation,
            settings.seed,
            datasets.varied,
            sector=request.sector,
        )

    @property
    def _needs_budgets(self) -> bool:
        """For the default aim the stopping rule serves, and is far faster than a scan."""
        return self.request.criterion == "coverage" or self.target.largest or self.target.is_sum

    def scan(self) -> Scan:
        from qunfold.qubits.sparse.estimator_choice import make_estimator, scan_budgets

        request, method = self.request, self.request.method
        if not isinstance(method, IBU):
            raise QunfoldError(f"{method!r} has no regularisation to scan. Use IBU.")
        if self._needs_budgets:
            varied, settings = self.datasets.varied, request.settings
            return scan_budgets(
                self.problem, method, varied, settings, self.target, request.criterion
            )
        chosen = make_estimator(self.problem, method).method
        return Scan(chosen, "inverse", np.array([float(chosen.settings()["iterations"])]), {})

    def estimate(self) -> tuple[Estimator, Scan | None]:
        from qunfold.qubits.sparse.estimator_choice import make_estimator

        method = self.request.method
        found = self.scan() if method.is_open and self._needs_budgets else None
        return make_estimator(self.problem, method if found is None else found.method), found
