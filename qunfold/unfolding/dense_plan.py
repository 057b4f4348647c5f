"""The plan on all bins."""

from __future__ import annotations

from functools import cached_property

from qunfold.core.arrays import Array
from qunfold.methods.base import Path
from qunfold.uncertainty.budget import forward_model
from qunfold.uncertainty.ensemble import Ensemble, find_ensemble
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.regularisation.choice import CRITERIA
from qunfold.uncertainty.regularisation.curves import PathScan
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.unfolding.datasets import on_all_bins
from qunfold.unfolding.dense_estimator import DenseEstimator
from qunfold.unfolding.plan import Plan
from qunfold.unfolding.request import Request

# Up to here a problem is solved afresh after its scan, which takes milliseconds, so that fixing
# the chosen strength gives the very same numbers.
_SOLVED_AFRESH_BINS = 256


class DensePlan(Plan):
    """`others` are the values of the methods that the closure test compares with."""

    def __init__(self, request: Request, others: list[Array]) -> None:
        super().__init__(request, on_all_bins(request))
        self.dataset, self.others = self.datasets.nominal, others

    @cached_property
    def ensemble(self) -> Ensemble:
        """The truths that describe the data. Nothing of them is worked out until it is asked."""
        ensembles = self.request.settings.ensembles
        return find_ensemble(forward_model(self.dataset, self.datasets.varied, ensembles))

    @cached_property
    def _path(self) -> Path:
        return self.request.method.path(self.dataset.problem)

    def scan(self) -> Scan:
        request, test = self.request, self.request.settings.closure_test
        scan = PathScan(self.ensemble, test, self.others, self.target, request.criterion)
        return scan.choose(request.method, self._path)

    def estimate(self) -> tuple[Estimator, Scan | None]:
        request, dataset = self.request, self.dataset
        method, found, solution = request.method, None, None
        if method.is_open:
            found = self.scan()
            method = found.method
            if dataset.binning.size > _SOLVED_AFRESH_BINS:
                solution = self._path.solve(found.chosen)
        estimator = DenseEstimator(
            self.ensemble,
            method,
            solution or method.solve(dataset.problem),
            self.others,
            request.settings,
            is_chosen=found is not None and found.criterion in CRITERIA,
        )
        return estimator, found
