"""`Estimator`: a solved problem, as the sources of uncertainty see it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from qunfold.core.arrays import Array, Rng
from qunfold.core.spectrum import Spectrum
from qunfold.methods.base import Method, Solution, unfold_others
from qunfold.methods.likelihood.method import Fit
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.solution import SparseSolution
from qunfold.uncertainty.ensemble_of_truths import Ensemble
from qunfold.uncertainty.propagation import (
    Propagation,
    of_calibration_on_strings,
    of_noise_on_strings,
    of_response,
)
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.settings import Settings


@dataclass(frozen=True, eq=False)
class Estimator:
    """A method at a fixed strength, with its solution of one problem.

    Attributes:
        bins: those that are reported.
        values: their unfolded contents.
        ensemble: the truths that describe the data.
    """

    problem: Problem
    method: Method
    solution: Solution
    bins: ReportedBins
    values: Array
    settings: Settings
    ensemble: Ensemble

    @classmethod
    def of(
        cls, ensemble: Ensemble, method: Method, solution: Solution, settings: Settings
    ) -> Estimator:
        """For the ensemble's problem. A bin that IBU has fitted for the fakes is not reported."""
        problem, bins = ensemble.problem, ReportedBins.of(ensemble.problem, solution)
        values = solution.values[: bins.size]
        return cls(problem, solution.method or method, solution, bins, values, settings, ensemble)

    def __getstate__(self) -> dict[str, object]:
        """Workers only unfold again, so they get no variations, derivatives or executor."""
        return {
            "problem": replace(self.problem, variations={}),
            "method": self.method,
            "solution": self.solution if isinstance(self.solution, SparseSolution | Fit) else None,
            "values": self.values,
        }

    @property
    def dataset(self) -> Problem:
        """Another name for `problem`, which users' sources may have."""
        return self.problem

    # Unfolding again.

    def with_measured(self, values: Array, variances: Array | None = None) -> Array:
        """The values for other data, one set in each column; see `unfold_others`."""
        if isinstance(self.solution, Fit):
            return self.solution.again(values)
        if isinstance(self.solution, SparseSolution):
            return self.solution.apply(self.problem.subtract(values))
        return unfold_others(self.problem, self.method, values, variances)

    def with_dataset(self, other: Problem) -> Array:
        """The values under another response, or with other backgrounds."""
        if isinstance(self.solution, SparseSolution):
            return self.solution.unfold_with(other.readout, other.counts.counts)
        return self.method.solve(other).values[: len(self.values)]

    def with_replica(self, rng: Rng) -> Array:
        """The values under a replica of the response."""
        if isinstance(self.solution, SparseSolution):
            return self.solution.unfold_replica(self.problem.readout.replica(rng))
        return self.with_dataset(self.problem.replica(rng))

    # Derivatives.

    def moved_by(self, shifts: Array) -> Array:
        """To first order, how the values move with columns of shifts of the subtracted data."""
        return self.solution.moved_by(shifts)[: len(self.values)]

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of the values by the data as measured."""
        return self.problem.fakes.jacobian(self.solution.jacobian[: len(self.values)])

    def propagate(self, noise: Spectrum) -> Uncertainty:
        """The uncertainty from fluctuations on the data's bins, by derivatives."""
        if isinstance(self.solution, SparseSolution):
            return of_noise_on_strings(self.solution, self.bins, noise)
        return Uncertainty.of_covariance(noise.propagate(self.jacobian), "exact")

    def propagate_response(self) -> Uncertainty:
        """The uncertainty from the response's statistics, by derivatives."""
        if isinstance(self.solution, SparseSolution):
            return of_calibration_on_strings(self.solution, self.bins)
        return of_response(self.problem, self.solution)

    # Derivatives or toys.

    @cached_property
    def propagation(self) -> Propagation:
        """Which fluctuations go through derivatives, and which through toys."""
        return Propagation(self.problem, self.method, self.solution, self.settings)
