"""The estimator on all bins, which has a method's exact derivatives at hand."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qunfold.checks.bins import negative_notes
from qunfold.checks.chi_square import Chi2
from qunfold.checks.fold import fit_beside, fit_notes, goodness
from qunfold.checks.linearity import bends, weights_matter
from qunfold.checks.summary import Checks
from qunfold.core import limits
from qunfold.core.arrays import Array, Rng
from qunfold.core.doubts import Doubt
from qunfold.core.linalg import excess_over
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.base import Method, Solution
from qunfold.methods.forward_model import ForwardModel
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.uncertainty.bounds import strict_bounds
from qunfold.uncertainty.closure_tests import ClosureTest, own_truth
from qunfold.uncertainty.ensemble import Ensemble, find_ensemble
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.sampling_noise import steadied
from qunfold.uncertainty.smearing import Smearing
from qunfold.uncertainty.source import Settings
from qunfold.unfolding.assumptions import assumption_notes, misfit_notes

# Up to here checks that cost a decomposition take under a millisecond, and are always made.
_CHEAP_BINS = 64


class DenseEstimator(Estimator):
    """A method's solution of one dataset.

    Args:
        others: the values of the methods that the closure test compares with.
        is_chosen: the strength is that of the automatic choice.
    """

    # A batch of this many keeps BLAS busy, and a thousand toys still make work for four workers.
    toys_per_chunk = 250

    def __init__(
        self,
        ensemble: Ensemble,
        method: Method,
        solution: Solution,
        others: list[Array],
        settings: Settings,
        is_chosen: bool,
    ) -> None:
        self.dataset, self.method = (dataset := ensemble.model.dataset), method
        self.added_sources = ensemble.model.added.keys()
        self.bins = ReportedBins(dataset.binning)
        self._size = size = dataset.binning.size
        self.values = solution.values[:size]
        # A thousand toys give an error to 2 %. Large problems make do with 6 %, to stay in seconds.
        self.default_toys = 1000 if size <= 128 else 300 if size <= 256 else 150
        self._solution, self._ensemble, self._others = solution, ensemble, others
        self._settings, self._holds_weights_fixed = settings, False
        self._is_chosen = is_chosen or method.tunes_itself

    def __getstate__(self) -> dict[str, object]:
        """Workers only unfold again, so they are sent neither the derivatives nor the executor."""
        return {"dataset": self.dataset, "method": self.method, "values": self.values}

    def with_measured(self, values: Array, variances: Array | None = None) -> Array:
        return self.dataset.unfold_others(self.method, values, variances)

    def with_dataset(self, dataset: Dataset) -> Array:
        return dataset.unfold(self.method)

    def with_replica(self, rng: Rng) -> Array:
        return self.dataset.replica(rng).unfold(self.method)

    @cached_property
    def propagates_data(self) -> bool:
        if not self.propagates_response:
            return False
        return self._settings.propagation == "exact" or self._is_linear()

    def _is_linear(self) -> bool:
        dataset, solution = self.dataset, self._solution
        if solution.may_bend or solution.bends:
            return not solution.bends and not bends(dataset, solution, self._settings.seed)
        has_own_weights = self.method.weighs_data and dataset.measured.covariance is None
        if not has_own_weights or not weights_matter(dataset, solution):
            return True
        if dataset.measured.fixed_total:
            return False
        self._holds_weights_fixed = True
        return True

    @property
    def propagates_response(self) -> bool:
        if self._settings.propagation != "auto":
            return self._settings.propagation == "exact"
        measured, true = self.dataset.response.shape
        is_in_reach = self._solution.passes * measured * true**2 <= limits.DERIVED_CELLS
        return self._solution.is_smooth and is_in_reach

    @cached_property
    def _jacobian(self) -> Array:
        """The derivative of the values by the data as measured."""
        return self.dataset.fakes.jacobian(self._solution.jacobian[: self._size])

    def propagate(self, noise: Spectrum) -> Uncertainty:
        return Uncertainty.of_covariance(noise.propagate(self._jacobian), "exact")

    def propagate_response(self) -> Uncertainty:
        dataset, solution = self.dataset, self._solution
        own, size = solution.derivative(), len(solution.values)
        moving = np.arange(size) if own.bins is None else own.bins
        data = dataset.measured.values - dataset.background
        derivative = dataset.fakes.derivative(own, lambda: solution.jacobian[moving], data)
        covariance = of_moving = dataset.problem.response.covariance(derivative)
        if len(moving) < size:
            covariance = np.zeros((size, size))
            covariance[np.ix_(moving, moving)] = of_moving
        return Uncertainty.of_covariance(covariance[: self._size, : self._size], "exact")

    def data_to_propagate(self) -> Spectrum:
        measured, added = self.dataset.measured, self._solution.added_variance
        if added is None or measured.fixed_total:
            return measured
        covariance = None if measured.covariance is None else measured.covariance + np.diag(added)
        return replace(measured, variances=measured.variances + added, covariance=covariance)

    def data_to_redraw(self) -> Spectrum:
        dataset = self.dataset
        if not self.method.is_bounded or self._settings.propagation != "auto":
            return dataset.measured
        # Near a bound the data lie outside all that the fit can give, and toys around them would
        # stay pinned to it; they start from a truth that describes the data instead.
        return dataset.measured.expecting(dataset.expected(self._ensemble.truth.clip(0)))

    def _closure_shift(self, truth: Array) -> Array:
        folded = self.dataset.problem.response.fold(truth)
        return np.asarray(self._solution.apply(folded[:, None])[:, 0] - truth)[: self._size]

    def mean_square_error(self) -> Uncertainty:
        values = self._solution.values[: self._size]
        return Uncertainty.of_covariance(
            self._ensemble.mean_square_error(values, lambda: self._jacobian)
        )

    def completed(self, sampled: Uncertainty, toys: int) -> Uncertainty:
        if self._settings.propagation != "auto":
            return sampled
        measured = self.dataset.measured
        return steadied(sampled, self.propagate(measured).covariance, toys, measured.fixed_total)

    def _quoted(self, modelled: Mapping[str, Uncertainty]) -> Array | None:
        """What the error against a smeared truth is compared with, unless a part was left out."""
        if not self._settings.fits_nonclosure and not {"stat", "response"} <= modelled.keys():
            return None
        return np.asarray(np.sum([own.covariance for own in modelled.values()], axis=0))

    def smearing(self, modelled: Mapping[str, Uncertainty]) -> Callable[[], Smearing]:
        return partial(_smearing, self._ensemble.model, self.method, self._quoted(modelled))

    def bounds(self) -> Callable[[], Array] | None:
        return partial(strict_bounds, self._ensemble) if self._size <= limits.BOUNDS_BINS else None

    def moved_by_fakes(self) -> list[Array]:
        model = self._ensemble.model
        return [self._jacobian @ model.fakes_shift(model.rough_truth)]

    def moved_by(self, shifts: Array) -> Array:
        return self._solution.jacobian[: self._size] @ shifts

    def closure_shift(self, test: ClosureTest) -> Array:
        if test.name == "published":
            return self._closure_shift(self._solution.values)
        return self._closure_shift(own_truth(test, self.dataset.problem))

    def other_methods(self) -> list[Array]:
        return self._others

    def check(self, budget: Mapping[str, Uncertainty]) -> tuple[Checks, list[str]]:
        dataset, problem, solution = self.dataset, self.dataset.problem, self._solution
        folded, fit = problem.response.fold(solution.values), None
        if budget:
            use_jacobian = self.propagates_data or not solution.is_smooth
            fit = goodness(problem, solution, folded, use_jacobian)
        variances = [own.variances for own in budget.values()]
        if "stat" not in budget and self.values.min() < 0:
            variances.append(self.propagate(dataset.measured).variances)
        notes = solution.notes() + negative_notes(self.values, variances, dataset.binning)
        notes += self._fold_notes(folded, fit) + self._assumption_notes(budget)
        restored = dataset.restored(folded)
        if "nonclosure" not in budget and self._size > _CHEAP_BINS:
            return Checks(fit, restored), notes
        condition = dataset.response.condition_number
        return Checks(fit, restored, condition, solution.diagnostics()), notes

    def _assumption_notes(self, budget: Mapping[str, Uncertainty]) -> list[str]:
        if not budget or not self._settings.fits_nonclosure:
            return []
        return assumption_notes(self._ensemble, lambda: self._jacobian, budget)

    def _fold_notes(self, folded: Array, fit: Chi2 | None) -> list[str]:
        """Where the strength was chosen and its bias is in the budget, a poor fold is no fault."""
        problem, knows_bias = (
            self.dataset.problem,
            fit is not None and self._settings.fits_nonclosure,
        )
        is_regularised = bool(self.method.settings().get(self.method.parameter))
        notes = fit_notes(problem, folded, fit, is_regularised)
        if notes and fit is not None and self._ensemble.model.varied:
            shifts = np.hstack(list(self._ensemble.model.shifts(self.values).values()))
            rest = fit_beside(problem, self._solution, folded, fit, shifts)
            notes = notes if fit_notes(problem, folded, rest, is_regularised) else []
        if notes and knows_bias:
            misfit = misfit_notes(self._ensemble)
            if misfit or self._is_chosen:
                return misfit
        if self._holds_weights_fixed and not (knows_bias and self._is_chosen):
            notes.append(
                Doubt(
                    "fixed_weights",
                    "The fit is far from the data in some bins, and the statistical errors hold "
                    "the fit weights fixed, as TUnfold's and TSVDUnfold's do. They may be off by "
                    "10 % or more; propagation='bootstrap' does not assume that.",
                )
            )
        return notes


def _smearing(model: ForwardModel, method: Method, quoted: Array | None) -> Smearing:
    """It solves again, so that a result does not keep the method's large arrays alive."""
    dataset, size = model.dataset, model.dataset.binning.size
    solution = method.solve(dataset.problem)
    gain = solution.jacobian[:size]
    offset = solution.values[:size] - gain @ dataset.signal_alone.values
    return linear_smearing(model, gain, offset, quoted, dataset.fakes.jacobian(gain))


def linear_smearing(
    model: ForwardModel, gain: Array, offset: Array, quoted: Array | None, jacobian: Array
) -> Smearing:
    """For values = gain @ subtracted data + offset, whose other sources add up to `quoted`."""
    dataset = model.dataset
    resolution = gain @ dataset.response.matrix
    remainder: Array = np.zeros(resolution.shape)
    if quoted is not None:
        values = gain @ dataset.signal_alone.values
        error = find_ensemble(model).mean_square_error(
            values, partial(dataset.fakes.jacobian, gain), resolution
        )
        remainder = excess_over(error, quoted)
    return Smearing(resolution, offset, remainder, jacobian, dataset.measured.values)
