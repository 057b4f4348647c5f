"""The uncertainties at every strength, on a list of strings: each from a whole budget."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.binning import Binning
from qunfold.methods.base import whole_steps
from qunfold.methods.ibu import IBU
from qunfold.methods.sparse.all_states import MOST_ITERATIONS, AllStatesIBU
from qunfold.methods.sparse.solution import LEADING, SparseSolution
from qunfold.methods.sparse.stopping_rule import schedule
from qunfold.readout import bits
from qunfold.readout.means import through_clusters
from qunfold.readout.model import Readout
from qunfold.readout.shots import Shots
from qunfold.uncertainty.budget import make_budget
from qunfold.uncertainty.ensemble_of_truths import Ensemble
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import ReportedBins
from qunfold.uncertainty.settings import SELECTABLE, Settings, Target
from qunfold.uncertainty.strength.criterion import (
    Criterion,
    Point,
    Scan,
    coverage_point,
    is_well_filled,
)

# Each point of a scan has a budget of its own, so both are coarse: iterations in steps of 40 %,
# and toys that give each error to 16 %. All points draw the same toys, so the curves are smooth.
_SCAN_RATIO = 1.4
_SCAN_TOYS = 20


def scan_budgets(ensemble: Ensemble, method: IBU, settings: Settings, target: Target) -> Scan:
    """Choose by the whole budget at each strength, as on all bins."""
    problem, method = ensemble.problem, replace(method, iterations="auto")
    if method.is_on_observed(problem):
        candidates = schedule(method, problem)
    else:
        method = AllStatesIBU(problem, method).method
        candidates = [method.at(n) for n in whole_steps(1, MOST_ITERATIONS, _SCAN_RATIO)]
    coarse = replace(
        settings, uncertainties=SELECTABLE, propagation="bootstrap", toys=_SCAN_TOYS, seed=0
    )
    points = (_point(ensemble, candidate, coarse, target) for candidate in candidates)
    strengths = np.array([float(candidate.iterations) for candidate in candidates])
    return Criterion(settings.choose, strengths, candidates.__getitem__).choose(points)


def _point(ensemble: Ensemble, method: IBU, settings: Settings, target: Target) -> Point:
    problem, solution = ensemble.problem, cast(SparseSolution, method.solve(ensemble.problem))
    estimator = Estimator.of(ensemble, method, solution, settings)
    if target.is_sum:
        solution, one = _WeightedSum(solution, estimator.bins, target), ReportedBins(Binning(1))
        estimator = replace(estimator, solution=solution, bins=one, values=solution.values)
    sources = make_budget(estimator).sources

    def judged(values: Array) -> Array:
        """Which strings are reported changes with the strength, so the same few are judged."""
        if target.is_sum:
            return values
        return bits.BitCounts(solution.rows, values).at(problem.counts.bits[:LEADING])

    variances = {name: judged(source.variances) for name, source in sources.items()}
    variances["total"] = np.sum(list(variances.values()), axis=0)
    point = {name: float(target.reduce(root(variances[name]))) for name in variances}
    point["weighted_total"] = point["total"]
    if settings.choose != "coverage":
        return point
    filled = is_well_filled(np.abs(judged(solution.values)), 1.0)
    errors = root(variances["stat"] + variances["response"])[filled]
    bias = root(variances["nonclosure"])[filled]
    if settings.fits_nonclosure:
        # One string's distance from the inverse is mostly noise. Their common pull is not.
        distances = judged(solution.values - solution.inverse()[0])[filled]
        bias = errors * divide(distances, errors).mean()
    return point | coverage_point(bias, errors)


class _WeightedSum(SparseSolution):
    """The target of a scan as a solution of one value: a Z string, or weights for each state."""

    def __init__(self, whole: SparseSolution, bins: ReportedBins, target: Target) -> None:
        super().__init__(whole.problem, whole.method)
        weights = target.weights_on(bins, whole.problem.counts.counts.sum())
        assert weights is not None
        self._whole, self._target, self._row = whole, target, weights[None, :]
        self._report(self._row @ whole.values, None, np.arange(0))

    @property
    def counts(self) -> bits.BitCounts:
        return self._whole.counts

    def reported(self, other: bits.BitCounts) -> Array:
        return self._row @ self._whole.reported(other)

    def apply(self, data: Array) -> Array:
        return self._row @ self._whole.apply(data)

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        return self._row @ self._whole.unfold_with(readout, counts)

    def unfold_replica(self, readout: Readout) -> Array:
        return self._row @ self._whole.unfold_replica(readout)

    def unfold_fold_of(self, truth: bits.BitCounts, seed: int) -> Array:
        return self._row @ self._whole.unfold_fold_of(truth, seed)

    def inverse(self) -> tuple[Array, Array]:
        """The same sum of the exact inverse, over all states. Only the distance from it counts."""
        counts, target = self.problem.counts, self._target
        if self.problem.sector is not None:
            exact = self._row @ self._whole.inverse()[0]
        elif target.weights is not None:
            exact = target.weights[None, :] @ self.readout.inverse().fold(counts.dense())
        else:
            shots = Shots.of_counts(counts)
            exact = through_clusters(shots, self.readout, [target.terms])[0] @ shots.shares
        return exact, np.zeros(1)

    def covered_inverse(self) -> tuple[Array, Array]:
        return self.inverse()[0], np.zeros((1, 1))
