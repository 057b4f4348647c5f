"""The plan on all bins."""

from __future__ import annotations

from functools import cached_property

from qunfold.core.arrays import Array
from qunfold.methods import IBU
from qunfold.methods.base import Path
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.regularisation import readout_scan
from qunfold.uncertainty.regularisation.choice import CRITERIA
from qunfold.uncertainty.regularisation.curves import PathScan
from qunfold.uncertainty.regularisation.reweighting import Reweighting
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
        self.reweighting = Reweighting(self.dataset.problem, request.method)

    @cached_property
    def _path(self) -> Path:
        return self.request.method.path(self.dataset.problem)

    @cached_property
    def _readout_scan(self) -> readout_scan.ReadoutScan | None:
        """The fast scan, where it answers what is asked."""
        request, method = self.request, self.request.method
        is_default = request.criterion == "uncertainty" and not self.target.is_sum
        is_default &= request.settings.closure_test.name == "fitted"
        if is_default and isinstance(method, IBU) and readout_scan.suits(self.dataset):
            return readout_scan.ReadoutScan(self.dataset, method)
        return None

    def scan(self) -> Scan:
        request = self.request
        if self._readout_scan is not None:
            return self._readout_scan.choose(
                self.datasets.varied, self.target, request.settings.seed
            )
        return PathScan(
            dataset=self.dataset,
            varied=self.datasets.varied,
            reweighting=self.reweighting,
            test=request.settings.closure_test,
            others=self.others,
            target=self.target,
            criterion=request.criterion,
            seed=request.settings.seed,
        ).choose(request.method, self._path)

    def estimate(self) -> tuple[Estimator, Scan | None]:
        request, dataset = self.request, self.dataset
        method, found, solution = request.method, None, None
        if method.is_open:
            found = self.scan()
            method = found.method
            if self._readout_scan is not None and isinstance(method, IBU):
                solution = method.solution_of(dataset.problem, self._readout_scan.steps)
            elif dataset.binning.size > _SOLVED_AFRESH_BINS:
                solution = self._path.solve(found.chosen)
        estimator = DenseEstimator(
            dataset,
            method,
            solution or method.solve(dataset.problem),
            self.reweighting,
            self.others,
            request.settings,
            wants_coverage=request.criterion == "coverage",
            is_chosen=found is not None and found.criterion in CRITERIA,
        )
        return estimator, found
