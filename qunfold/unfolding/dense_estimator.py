"""The estimator on all bins, which has a method's exact derivatives at hand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qunfold.checks.bins import fakes_notes, negative_notes, twin_notes
from qunfold.checks.chi_square import Chi2
from qunfold.checks.fold import fit_beside, fit_notes, goodness, misfit_notes
from qunfold.checks.linearity import bends, weights_matter
from qunfold.checks.sharp_structure import sharp_structure_notes
from qunfold.checks.summary import Checks
from qunfold.core.arrays import Array, Rng, root
from qunfold.core.doubts import Doubt
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.base import Method, Solution
from qunfold.methods.priors.family import has_quick_posterior
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.response.product import rare_flips_of_states
from qunfold.truths.posterior import Posterior, find_posterior
from qunfold.uncertainty.closure_tests import ClosureTest
from qunfold.uncertainty.ensemble_closure import CAUTION, Closure, ensemble_closure, of_fold_errors
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.false_peaks import false_peak_shifts
from qunfold.uncertainty.fold_errors import FoldErrors, find_fold_errors
from qunfold.uncertainty.regularisation.bias import bound_shift, closure_shift, own_truth
from qunfold.uncertainty.regularisation.reweighting import Reweighting
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.sampling_noise import steadied
from qunfold.uncertainty.smearing import Smearing, find_smearing
from qunfold.uncertainty.source import Settings

# About three seconds of multiplications: below this, exact is taken whatever toys would cost.
_AFFORDABLE = 2e11
# Up to here checks that cost a decomposition take under a millisecond, and are always made.
_CHEAP_BINS = 64


class DenseEstimator(Estimator):
    """A method's solution of one dataset.

    Args:
        others: the values of the methods that the closure test compares with.
        wants_coverage: be cautious about the bias.
        is_chosen: the strength is that of the automatic choice.
    """

    # A batch of this many keeps BLAS busy, and a thousand toys still make work for four workers.
    toys_per_chunk = 250

    def __init__(
        self,
        dataset: Dataset,
        method: Method,
        solution: Solution,
        reweighting: Reweighting,
        others: list[Array],
        settings: Settings,
        wants_coverage: bool,
        is_chosen: bool,
    ) -> None:
        self.dataset, self.method = dataset, method
        self.bins = ReportedBins(dataset.binning)
        self._size = size = dataset.binning.size
        self.values = solution.values[:size]
        # A thousand toys give an error to 2 %. Large problems make do with 6 %, to stay in seconds.
        self.default_toys = 1000 if size <= 128 else 300 if size <= 256 else 150
        self._solution, self._reweighting, self._others = solution, reweighting, others
        self._settings, self._wants_coverage = settings, wants_coverage
        self.caution = CAUTION if wants_coverage else 1.0
        self._is_chosen, self._holds_weights_fixed = is_chosen or method.tunes_itself, False
        # Values alone have none. A budget brings its own, through `with_fold_errors`.
        self._fold_errors = FoldErrors(dataset, {}, None, {})

    def __getstate__(self) -> dict[str, object]:
        """Workers only unfold again, so they are sent neither the derivatives nor the executor."""
        return {"dataset": self.dataset, "method": self.method, "values": self.values}

    def with_measured(self, values: Array, variances: Array | None = None) -> Array:
        return self.dataset.unfold_others(self.method, values, variances)

    def with_dataset(self, dataset: Dataset) -> Array:
        return dataset.unfold(self.method)

    def with_replica(self, rng: Rng) -> Array:
        return self.dataset.replica(rng).unfold(self.method)

    def _prefers_exact(self, exact_cost: float, toy_cost: float) -> bool:
        if self._settings.propagation != "auto":
            return self._settings.propagation == "exact"
        toys = self._settings.toys or self.default_toys
        return self._solution.is_smooth and exact_cost <= max(_AFFORDABLE, toy_cost * toys)

    @cached_property
    def propagates_data(self) -> bool:
        jacobian_cost, _, solving_cost = self._solution.costs(self.dataset.response)
        if not self._prefers_exact(jacobian_cost, solving_cost):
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
        response = self.dataset.problem.response
        _, exact_cost, solving_cost = self._solution.costs(response)
        # Drawing a replica costs about as much as a hundred folds.
        return self._prefers_exact(exact_cost, solving_cost + 100 * response.fold_cost)

    def propagate(self, noise: Spectrum) -> Uncertainty:
        jacobian = self.dataset.fakes.jacobian(self._solution.jacobian[: self._size])
        return Uncertainty.of_covariance(noise.propagate(jacobian), "exact")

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
        # stay pinned to it; they start from the reweighted prior instead.
        return dataset.measured.expecting(dataset.expected(self._reweighting.truth[: self._size]))

    def _closure_shift(self, truth: Array) -> Array:
        return closure_shift(self.dataset.problem, self._solution, truth)[: self._size]

    def _posteriors(self) -> Iterator[Posterior]:
        """Those that may serve, the quickest first. The last holds for a bias of any size."""
        if has_quick_posterior(self.dataset.response, self.dataset.binning):
            yield find_posterior(self.dataset, is_quick=True)
        yield find_posterior(self.dataset)

    @cached_property
    def _closure(self) -> Closure:
        for posterior in self._posteriors():
            closure = ensemble_closure(
                self.dataset, self._solution, posterior, is_cautious=self._wants_coverage
            )
            if closure.is_minor:
                break
        return closure

    @property
    def _posterior(self) -> Posterior:
        return self._closure.posterior

    @cached_property
    def _beyond_smearing(self) -> Array | float:
        """The covariance that no smearing takes away: of staying non-negative, and false peaks."""
        problem = self.dataset.problem
        shift = bound_shift(problem, self._solution) if self.method.is_bounded else None
        of_bound = 0.0 if shift is None else np.outer(shift, shift)[: self._size, : self._size]
        flips = rare_flips_of_states(self.dataset.response, self.dataset.measured)
        if flips is None:
            return of_bound
        return of_bound + self.bins.of_shifts(false_peak_shifts(self, flips)).covariance

    def fitted_nonclosure(self) -> Uncertainty:
        return Uncertainty.of_covariance(self._closure.covariance + self._beyond_smearing)

    def completed(self, sampled: Uncertainty, toys: int) -> Uncertainty:
        if self._settings.propagation != "auto":
            return sampled
        measured = self.dataset.measured
        return steadied(sampled, self.propagate(measured).covariance, toys, measured.fixed_total)

    def with_fold_errors(
        self, budget: dict[str, Uncertainty], varied: Varied
    ) -> dict[str, Uncertainty]:
        posterior = self._posterior if self._settings.fits_nonclosure else None
        self._fold_errors = errors = find_fold_errors(self.dataset, varied, budget, posterior)
        if posterior is None:
            return budget
        # A minor bias has a minor error from the response's noise, which is part of its yardstick.
        if not errors.shifts and (self._closure.is_minor or not errors.has_response):
            return budget
        added = of_fold_errors(self._closure, self._solution, errors)
        widened = Uncertainty.of_covariance(budget["nonclosure"].covariance + added)
        return budget | {"nonclosure": widened}

    def smearing(self, budget: Mapping[str, Uncertainty]) -> Callable[[], Smearing]:
        is_fitted = self._settings.fits_nonclosure
        remainder = self._closure.remainder + self._beyond_smearing if is_fitted else None
        return partial(find_smearing, self.method, self._fold_errors, remainder)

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
        notes += self._fold_notes(folded, fit)
        notes += self._assumption_notes(budget)
        restored = dataset.restored(folded)
        if "nonclosure" not in budget and self._size > _CHEAP_BINS:
            return Checks(fit, restored), notes
        condition = dataset.response.condition_number
        return Checks(fit, restored, condition, solution.diagnostics()), notes

    def _assumption_notes(
        self, budget: Mapping[str, Uncertainty], is_regularised: bool = True
    ) -> list[str]:
        """Where the errors rest on what was assumed of the truth or of the fakes."""
        if not budget or not self._settings.fits_nonclosure:
            return []
        dataset, errors = self.dataset, root(np.sum([own.variances for own in budget.values()], 0))
        notes = twin_notes(dataset, self._posterior.twins)
        if is_regularised and not self._wants_coverage:
            nonclosure = root(budget["nonclosure"].variances)
            notes += sharp_structure_notes(dataset, self._posterior, errors, nonclosure)
        if "fakes" in budget:
            notes += fakes_notes(dataset, budget["fakes"].variances, errors)
        return notes

    def _fold_notes(self, folded: Array, fit: Chi2 | None) -> list[str]:
        """Where the strength was chosen and its bias is in the budget, a poor fold is no fault."""
        dataset, knows_bias = self.dataset, fit is not None and self._settings.fits_nonclosure
        notes = fit_notes(dataset.problem, folded, fit)
        shifts = self._fold_errors.of_variations
        if notes and fit is not None and shifts is not None:
            rest = fit_beside(dataset.problem, self._solution, folded, fit, shifts)
            notes = notes if fit_notes(dataset.problem, folded, rest) else []
        if notes and knows_bias:
            misfit = misfit_notes(dataset, self._posterior, shifts)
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
