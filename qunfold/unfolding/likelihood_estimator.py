"""The estimator of the profile likelihood, whose budget comes from the fit itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qunfold.checks.bins import significance_among
from qunfold.checks.chi_square import Chi2
from qunfold.checks.fold import chi2_allowance
from qunfold.checks.summary import Checks
from qunfold.core.arrays import Array, divide, root
from qunfold.core.doubts import Doubt
from qunfold.fit.curvature import Curvature, goodness
from qunfold.fit.minimiser import minimise
from qunfold.fit.objective import Objective
from qunfold.fit.profile import profile_widths
from qunfold.methods.base import Method
from qunfold.methods.linear import LinearSolution
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.truths.posterior import Posterior, find_posterior
from qunfold.uncertainty.regularisation.reweighting import Reweighting
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.smearing import Smearing
from qunfold.uncertainty.source import Settings
from qunfold.unfolding.dense_estimator import DenseEstimator

# A bin is unresolved if it sits at zero with an error of this many times that which it would have
# without its neighbours.
_UNRESOLVED = 5.0


class LikelihoodEstimator(DenseEstimator):
    """For the non-closure and the resolution it is the fit's linear approximation."""

    def __init__(
        self,
        dataset: Dataset,
        method: Method,
        objective: Objective,
        reweighting: Reweighting,
        others: list[Array],
        settings: Settings,
        wants_coverage: bool,
        is_chosen: bool,
    ) -> None:
        self._objective, self._templates = objective, (templates := objective.templates)
        self._best = Curvature(objective, minimise(objective, templates.start, templates.turning))
        self.dataset = dataset
        solution = self._linearised()
        super().__init__(
            dataset, method, solution, reweighting, others, settings, wants_coverage, is_chosen
        )
        self.values = self._on_all_bins(self._best.at)

    def _on_all_bins(self, rows: Array) -> Array:
        """The rows of the fitted true bins, with zeros for the others."""
        bins = self._templates.true_bins
        whole = np.zeros((self.dataset.binning.size, *rows.shape[1:]))
        whole[bins] = rows[: len(bins)]
        return whole

    def _by_data(self, around: Curvature) -> Array:
        jacobian = np.zeros(self.dataset.response.shape[::-1])
        by_contents = around.jacobian / self._templates.weights
        jacobian[:, self._templates.measured_bins] = self._on_all_bins(by_contents)
        return jacobian

    def _linearised(self) -> LinearSolution:
        """Around the nominal response, since that is what test truths are folded with."""
        objective, dataset, size = self._objective, self.dataset, len(self._templates.true_bins)
        around = Curvature(objective, self._best.at * (np.arange(len(self._best.at)) < size))
        gain = self._by_data(around) @ dataset.fakes.put_back(np.eye(dataset.response.shape[0]))
        pull = objective.rows.T @ (objective.rows @ objective.reference)
        offset = self._on_all_bins(around.covariance[:size, :size] @ pull)
        solution = LinearSolution(dataset.problem, gain, offset)
        solution.added_variance = np.zeros(gain.shape[1])
        rows, fitted = self._templates.measured_bins, objective.variances(self._best.expected)[0]
        excess = fitted * self._templates.weights**2 - dataset.measured.variances[rows]
        solution.added_variance[rows] = excess.clip(0)
        return solution

    def with_measured(self, values: Array, variances: Array | None = None) -> Array:
        templates, fitted = self._templates, []
        for column in values[templates.measured_bins].T.clip(0) / templates.weights:
            other = replace(self._objective, templates=replace(templates, observed=column))
            fitted.append(self._on_all_bins(minimise(other, templates.start, templates.turning)))
        return np.column_stack(fitted)

    def _posteriors(self) -> Iterator[Posterior]:
        """A penalty can mistake a rough truth for a systematic shift, so these must compete."""
        dataset, templates, best = self.dataset, self._templates, self._best
        shifting = [
            best.design[:, templates.places[own.name]]
            for own in templates.nuisances
            if own.down is not None or own.members is not None
        ]
        if not shifting or not self._objective.rows.any():
            yield from super()._posteriors()
            return
        shifts, variances = np.hstack(shifting), self._objective.variances(best.expected)[0]
        placing = np.eye(dataset.response.shape[0])[:, templates.measured_bins] * templates.weights
        covariance = placing @ (np.diag(variances) + shifts @ shifts.T) @ placing.T
        backgrounds = tuple(replace(own, scale_error=0.0) for own in dataset.backgrounds)
        measured = dataset.measured.with_covariance(covariance)
        yield find_posterior(replace(dataset, measured=measured, backgrounds=backgrounds))

    def _closure_shift(self, truth: Array) -> Array:
        dataset, truth = self.dataset, truth.clip(0)
        expected: Array = dataset.response.fold(truth) + dataset.background
        if dataset.fakes.is_subtracted:
            expected = dataset.expected(truth)
        return self.with_measured(expected[:, None])[:, 0] - truth

    @cached_property
    def fitted_sources(self) -> Mapping[str, Uncertainty]:
        wanted, entries = self._settings.uncertainties, {}
        nuisances = {own.name: own for own in self._templates.nuisances}
        left_out = {"stat", "response"} - set(wanted)
        if "response" not in wanted and not self._settings.fits_nonclosure:
            left_out.add("fakes")
        factors = self._best.factors
        for name in (name for name in factors if name not in left_out):
            shifts, own = self._on_all_bins(factors[name]).T, nuisances.get(name)
            if own is not None and own.members is not None:
                entries[name] = self.bins.of_sides(own.members @ shifts, len(own.members), True)
            elif own is not None and own.is_one_sided:
                entries[name] = self.bins.of_sides(shifts, 1)
            elif own is not None and own.down is not None:
                sides = self._best.sides(self._templates.places[name].start)
                entries[name] = self.bins.of_sides(self._on_all_bins(sides.T).T, 2)
            else:
                entries[name] = Uncertainty.of_covariance(shifts.T @ shifts, "exact")
        return entries

    def smearing(self, budget: Mapping[str, Uncertainty]) -> Callable[[], Smearing]:
        solution, size = self._solution, self.dataset.binning.size
        assert isinstance(solution, LinearSolution)
        return partial(
            Smearing,
            solution.gain @ self.dataset.response.matrix,
            np.asarray(solution.offset),
            self._closure.remainder if self._settings.fits_nonclosure else np.zeros((size, size)),
            self._by_data(self._best),
            self.dataset.measured.values,
        )

    def asymmetry(self, budget: Mapping[str, Uncertainty]) -> Callable[[], Array] | None:
        if not budget:
            return None
        zeros, inside = np.zeros(len(self.values)), self.fitted_sources
        outside = {name: own.variances for name, own in budget.items() if name not in inside}
        if self._settings.fits_nonclosure:
            # The profile knows of low counts itself.
            outside["nonclosure"] = self._closure.of_bias
        total = sum((own.variances for own in budget.values()), zeros)
        parts = (self._on_all_bins(self._best.factors[name]) ** 2 for name in inside)
        fitted = sum((part.sum(axis=1) for part in parts), zeros)
        return partial(_asymmetry, self._best, fitted, sum(outside.values(), zeros) - total)

    def check(self, budget: Mapping[str, Uncertainty]) -> tuple[Checks, list[str]]:
        best, dataset, templates = self._best, self.dataset, self._templates
        fit, errors = goodness(self._objective, best.at), root(np.diagonal(best.covariance))
        pulls = {
            own.name: (float(best.at[place.start]), float(errors[place.start]))
            for own, place in zip(templates.nuisances, templates.places.values(), strict=True)
            if own.down is not None
        }
        folded, gammas = np.zeros(dataset.response.shape[0]), self._objective.gammas(best.expected)
        folded[templates.measured_bins] = gammas * best.expected * templates.weights
        notes = [*self._misfit_notes(fit), *_pull_notes(pulls), *self._unresolved_notes(errors)]
        notes += self._assumption_notes(budget, bool(self._objective.rows.any()))
        return Checks(fit, folded, dataset.response.condition_number, pulls=pulls), notes

    def _misfit_notes(self, fit: Chi2) -> list[str]:
        if fit.chi2 - fit.ndf <= chi2_allowance(len(self._templates.observed)):
            return []
        weaker = ", or lower tau" if self._objective.rows.any() and not self._is_chosen else ""
        return [
            Doubt(
                "response_misfit",
                f"The fit does not describe the data ({fit}). Check the response, the backgrounds "
                f"and the fakes, add the variations that are missing{weaker}.",
            )
        ]

    def _unresolved_notes(self, errors: Array) -> list[str]:
        best = self._best
        alone = np.diagonal(self._objective.information(best.expected, best.design)) ** -0.5
        is_unresolved = self._on_all_bins((best.at == 0) & (errors > _UNRESOLVED * alone)) > 0
        if not is_unresolved.any():
            return []
        return [
            Doubt(
                "unresolved_bins",
                "The data hardly tell neighbouring true bins apart, and the fit has put bins "
                f"{self.dataset.binning.name_bins(is_unresolved)} at zero. The errors ignore that "
                "bound, and are too large. Quote the intervals, use wider bins, or set tau='auto'.",
                is_unresolved,
            )
        ]


def _pull_notes(pulls: Mapping[str, tuple[float, float]]) -> list[str]:
    return [
        Doubt(
            "large_pull",
            f"The data pull {name!r} by {pull:+.1f} of its standard deviations. Its size is "
            "underestimated, or it stands in for an effect that the model lacks.",
        )
        for name, (pull, _) in pulls.items()
        if abs(pull) > significance_among(2 * len(pulls))
    ]


def _asymmetry(best: Curvature, fitted: Array, added: Array) -> Array:
    """The profile's widths, scaled to the variance of the fitted sources that are reported."""
    bins, squares = best.objective.templates.true_bins, np.zeros((2, len(fitted)))
    share = divide(fitted[bins], np.diagonal(best.covariance)[: len(bins)])
    squares[:, bins] = share * profile_widths(best) ** 2
    return squares + added
