"""The estimator of the profile likelihood, whose budget comes from the fit itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
from qunfold.uncertainty.ensemble import Ensemble
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.smearing import Smearing
from qunfold.uncertainty.source import Settings
from qunfold.unfolding.dense_estimator import DenseEstimator, linear_smearing

# A bin is unresolved if it sits at zero with an error of this many times that which it would have
# without its neighbours.
_UNRESOLVED = 5.0


class LikelihoodEstimator(DenseEstimator):
    """For the non-closure and the resolution it is the fit's linear approximation."""

    def __init__(
        self,
        ensemble: Ensemble,
        method: Method,
        objective: Objective,
        others: list[Array],
        settings: Settings,
        is_chosen: bool,
    ) -> None:
        self._objective, self._templates = objective, (templates := objective.templates)
        self._best = Curvature(objective, minimise(objective, templates.start, templates.turning))
        self.dataset = ensemble.model.dataset
        super().__init__(ensemble, method, self._linearised(), others, settings, is_chosen)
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

    def _closure_shift(self, truth: Array) -> Array:
        truth = truth.clip(0)
        expected = self._ensemble.model.expected(truth)
        return self.with_measured(expected[:, None])[:, 0] - truth

    @cached_property
    def fitted_sources(self) -> Mapping[str, Uncertainty]:
        settings, entries = self._settings, {}
        nuisances = {own.name: own for own in self._templates.nuisances}
        left_out = (
            set()
            if settings.fits_nonclosure
            else {"stat", "response"} - set(settings.uncertainties)
        )
        if "response" in left_out:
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

    def smearing(self, modelled: Mapping[str, Uncertainty]) -> Callable[[], Smearing]:
        solution, quoted = self._solution, self._quoted(modelled)
        assert isinstance(solution, LinearSolution)
        offset, jacobian = np.asarray(solution.offset), self._by_data(self._best)
        return partial(
            linear_smearing, self._ensemble.model, solution.gain, offset, quoted, jacobian
        )

    @property
    def _has_bias(self) -> bool:
        return bool(self._objective.rows.any()) or self.dataset.fine is not None

    def asymmetry(self, budget: Mapping[str, Uncertainty]) -> Callable[[], Array] | None:
        if not budget:
            return None
        zeros, inside = np.zeros(len(self.values)), self.fitted_sources
        outside = {name: own.variances for name, own in budget.items() if name not in inside}
        if self._settings.fits_nonclosure and not self._has_bias:
            # The non-closure is then only that of low counts, which the profile knows of itself.
            del outside["nonclosure"]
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
        notes += self._assumption_notes(budget)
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
