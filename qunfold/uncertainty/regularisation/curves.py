"""The uncertainties at every strength, on all bins."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qunfold.checks.fold import chi2_allowance, whitener
from qunfold.core.arrays import Array
from qunfold.core.seeds import Stream, generator
from qunfold.methods.base import Method, Path
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.uncertainty.budget import data_shifts
from qunfold.uncertainty.closure_tests import ClosureTest
from qunfold.uncertainty.regularisation.bias import own_truth
from qunfold.uncertainty.regularisation.choice import (
    FOLD_MARGIN,
    Choice,
    Point,
    coverage_point,
    is_well_filled,
)
from qunfold.uncertainty.regularisation.reweighting import Reweighting
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.uncertainty.regularisation.target import Target
from qunfold.uncertainty.reported_bins import ReportedBins
from qunfold.uncertainty.source import ScanContext, variance_of_shifts


def _scan_toys(bins: int) -> int:
    """The scan averages over bins, so the more there are, the fewer toys give a smooth curve."""
    return 200 if bins <= 128 else 100 if bins <= 512 else 24


def _fold_toys(bins: int) -> int:
    """The same for the toys that give the expected chi2 of the fold."""
    return 16 if bins <= 512 else 4


@dataclass(frozen=True, eq=False)
class PathScan:
    """All sources ride through a method's path together, as the columns of one batch.

    Attributes:
        others: the values of the methods that the closure test compares with.
    """

    dataset: Dataset
    varied: Varied
    reweighting: Reweighting
    test: ClosureTest
    others: Sequence[Array]
    target: Target
    criterion: str
    seed: int

    def choose(self, method: Method, path: Path) -> Scan:
        """Scan, and choose by the method's own criterion or by ours."""
        own = path.own_choice()
        if own is not None:
            name = str(getattr(method, method.parameter))
            return Scan(method.at(own.strength), name, own.strengths, own.curves, tuple(own.notes))
        allowed = None
        if self.test.name != "published":
            allowed = FOLD_MARGIN * chi2_allowance(self.dataset.response.shape[0])
        strengths = path.strengths
        choice = Choice(
            self.criterion,
            strengths,
            lambda place: method.at(strengths[place]),
            allowed,
            path.is_restricted,
        )
        return choice.make(self._points(path))

    @cached_property
    def _weights(self) -> Array | None:
        dataset = self.dataset
        return self.target.weights_on(ReportedBins(dataset.binning), dataset.measured.values.sum())

    def _project(self, values: Array) -> Array:
        """The quantities whose errors matter."""
        values = values[: self.dataset.binning.size]
        return values if self._weights is None else self._weights[None, :] @ values

    def _test_truths(self, path: Path) -> Array:
        """The truths for the closure test: one for all strengths, or one for each."""
        problem = self.dataset.problem
        if self.test.name == "published":
            return np.hstack(list(path.apply(problem.data.values[:, None])))
        truth = own_truth(self.test, problem) if self.test.name == "truth" else None
        return (self.reweighting.truth if truth is None else truth)[:, None]

    def _points(self, path: Path) -> Iterator[Point]:
        """The curves' values at each strength in turn."""
        dataset, problem, reweighting = self.dataset, self.dataset.problem, self.reweighting
        rng, toys = generator(self.seed, Stream.SCAN), _scan_toys(dataset.binning.size)
        shifts = data_shifts(ScanContext(dataset, self.varied, reweighting.truth, rng, toys))
        data, truths = problem.data.values[:, None], self._test_truths(path)
        wants_coverage = self.criterion == "coverage"
        sharper = (reweighting.sharper if wants_coverage else reweighting.truth)[:, None]
        blocks = [data, *(data + columns for columns in shifts.values())]
        blocks += [problem.response.fold(truths), problem.response.fold(sharper)]
        columns, ends = np.hstack(blocks), np.cumsum([block.shape[1] for block in blocks])[:-1]
        tested = 1 + _fold_toys(len(data))
        for place, batch in enumerate(path.apply(columns)):
            nominal, *moved, closed, sharp = np.split(self._project(batch), ends, axis=1)
            variances = {
                name: variance_of_shifts(part - nominal)
                for name, part in zip(shifts, moved, strict=True)
            }
            own = [min(place, truths.shape[1] - 1)]
            bias = closed[:, own] - self._project(truths[:, own])
            if self.others:
                bias = self._project(np.column_stack(self.others)) - nominal
            variances["nonclosure"] = (bias**2).mean(axis=1)
            variances["total"] = sum(variances.values(), np.zeros(len(nominal)))
            point = {name: self.target.reduce(np.sqrt(v)) for name, v in variances.items()}
            point["excess_chi2"] = self._excess_chi2(columns[:, :tested], batch[:, :tested])
            if wants_coverage:
                errors = np.sqrt(variances["stat"] + variances.get("response", 0.0))
                point |= self._coverage((sharp - self._project(sharper))[:, 0], errors)
            yield point

    def _excess_chi2(self, data: Array, values: Array) -> float:
        """The chi2 of the first column, less what the fluctuations in the others bring."""
        problem = self.dataset.problem
        folded = problem.response.fold(values)
        pulls = whitener(problem.data, folded[:, 0])(data - folded)
        return float(pulls[:, 0] @ pulls[:, 0] - pulls[:, 1:].var(axis=1, ddof=1).sum())

    def _coverage(self, bias: Array, errors: Array) -> Point:
        if self.target.is_sum:
            return coverage_point(bias, errors)
        truth = self.reweighting.truth[: len(bias)]
        filled = is_well_filled(truth, self.dataset.measured.mean_weight)
        return coverage_point(bias[filled], errors[filled])
