"""The checks that are kept with a result, such as the fold against the data, and their warnings."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, root
from qunfold.core.binning import Binning
from qunfold.core.chi_square import Chi2, chi2_allowance, significance_among
from qunfold.core.errors import Doubt
from qunfold.methods.ibu import clipping_note
from qunfold.methods.likelihood.errors import goodness_of_fit
from qunfold.methods.likelihood.method import Fit
from qunfold.methods.sparse.solution import SparseSolution
from qunfold.readout.model import Readout
from qunfold.response.model import Model
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.settings import CRITERIA
from qunfold.uncertainty.strength.criterion import Scan
from qunfold.unfolding.diagnostics.assumption_warnings import assumption_notes, misfit_notes
from qunfold.unfolding.diagnostics.goodness_of_fit import fit_beside, fit_notes, goodness

# Up to here checks that cost a decomposition take under a millisecond, and are always made.
_CHEAP_BINS = 64
# A bin is unresolved if it sits at zero with an error of this many times that which it would have
# without its neighbours.
_UNRESOLVED = 5.0

_FIXED_WEIGHTS = Doubt(
    "fixed_weights",
    "The fit is far from the data in some bins, and the statistical errors hold the fit weights "
    "fixed, as TUnfold's and TSVDUnfold's do. They may be off by 10 % or more; "
    "propagation='bootstrap' does not assume that.",
)

_Sources: TypeAlias = Mapping[str, Uncertainty]


@dataclass(frozen=True, eq=False)
class Checks:
    """What is None was not computed.

    Attributes:
        fit: the folded result against the data.
        folded: the measurement that the result predicts, with fakes and backgrounds.
        find_condition: gives the condition number, whose decomposition waits until it is asked.
        diagnostics: the method's own checks.
        pulls: the fitted value and the error of each nuisance parameter that has a name.
        outside: the share of the true shots outside the sector, and its error.
    """

    fit: Chi2 | None = None
    folded: Array | None = None
    find_condition: Callable[[], float] | None = None
    diagnostics: Mapping[str, Array] = field(default_factory=dict)
    pulls: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    outside: tuple[float, float] | None = None

    @property
    def condition_number(self) -> float | None:
        """That of the response."""
        return None if self.find_condition is None else self.find_condition()


def _condition_of(response: Model | Readout) -> Callable[[], float]:
    return partial(getattr, response, "condition_number")


def diagnose(
    estimator: Estimator, sources: _Sources, scan: Scan | None
) -> tuple[Checks, list[str]]:
    """For a result with these uncertainties, whose strength this scan has chosen."""
    solution = estimator.solution
    if isinstance(solution, SparseSolution):
        return _on_strings(solution, sources)
    if isinstance(solution, Fit):
        checks, notes = _of_likelihood(solution, is_chosen=scan is not None)
    else:
        is_chosen = estimator.method.tunes_itself or (
            scan is not None and scan.criterion in CRITERIA
        )
        checks, notes = _on_all_bins(estimator, sources, is_chosen)
    if estimator.settings.fits_nonclosure:
        notes += assumption_notes(estimator.ensemble, lambda: estimator.jacobian, sources)
    assert checks.folded is not None
    return replace(checks, folded=checks.folded / estimator.problem.kept_share), notes


def _on_all_bins(
    estimator: Estimator, sources: _Sources, is_chosen: bool
) -> tuple[Checks, list[str]]:
    problem, solution, values = (
        estimator.problem.with_fakes_bin,
        estimator.solution,
        estimator.values,
    )
    folded, fit = problem.response.fold(solution.values), None
    if sources:
        use_jacobian = estimator.propagation.is_exact_for_data or not solution.is_smooth
        fit = goodness(problem, solution, folded, use_jacobian)
    variances = [source.variances for source in sources.values()]
    if "stat" not in sources and values.min() < 0:
        variances.append(estimator.propagate(problem.measured).variances)
    notes = solution.notes() + _negative_notes(values, variances, problem.binning)
    notes += _fold_notes(estimator, folded, fit, is_chosen)
    restored = folded + problem.measured.values - problem.data.values
    if "nonclosure" not in sources and len(values) > _CHEAP_BINS:
        return Checks(fit, restored), notes
    condition = _condition_of(estimator.problem.response)
    return Checks(fit, restored, condition, solution.diagnostics()), notes


def _fold_notes(
    estimator: Estimator, folded: Array, fit: Chi2 | None, is_chosen: bool
) -> list[str]:
    """Where the strength was chosen and its bias is in the budget, a poor fold is no fault."""
    problem, method, settings = (
        estimator.problem.with_fakes_bin,
        estimator.method,
        estimator.settings,
    )
    is_regularised = bool(method.settings().get(method.parameter))
    notes = fit_notes(problem, folded, fit, is_regularised)
    if notes and fit is not None and problem.variations:
        shifts = np.hstack(list(estimator.problem.shifts(estimator.values).values()))
        rest = fit_beside(problem, estimator.solution, folded, fit, shifts)
        notes = notes if fit_notes(problem, folded, rest, is_regularised) else []
    if notes and settings.fits_nonclosure:
        misfit = misfit_notes(estimator.ensemble)
        if misfit or is_chosen:
            return misfit
    holds_weights = (
        fit is not None
        and settings.propagation == "auto"
        and estimator.propagation.is_exact_for_data
    )
    if (
        holds_weights
        and estimator.propagation.weights_matter
        and not (settings.fits_nonclosure and is_chosen)
    ):
        notes.append(_FIXED_WEIGHTS)
    return notes


def _negative_notes(values: Array, variances: list[Array], binning: Binning) -> list[str]:
    """A warning about negative bins that their errors do not explain."""
    if values.min() >= 0:
        return []
    allowed = significance_among(len(values)) * root(np.sum(variances, axis=0))
    negative = values < -np.maximum(allowed, 1e-12 * np.abs(values).max())
    if not negative.any():
        return []
    return [
        Doubt(
            "negative_result",
            f"The result is negative in bins {binning.name_bins(negative)}. Nothing was clipped; "
            "IBU and Ignis stay non-negative.",
            negative,
        )
    ]


def _of_likelihood(fit: Fit, is_chosen: bool) -> tuple[Checks, list[str]]:
    best, objective, templates = fit.best, fit.objective, fit.objective.templates
    test, errors = goodness_of_fit(objective, best.at), root(np.diagonal(best.covariance))
    pulls = {
        nuisance.name: (float(best.at[place.start]), float(errors[place.start]))
        for nuisance, place in zip(templates.nuisances, templates.places.values(), strict=True)
        if nuisance.down is not None
    }
    folded, gammas = np.zeros(fit.problem.response.shape[0]), objective.gammas(best.expected)
    folded[templates.measured_bins] = gammas * best.expected * templates.weights
    notes: list[str] = []
    if test.chi2 - test.ndf > chi2_allowance(len(templates.observed)):
        weaker = ", or lower tau" if objective.rows.any() and not is_chosen else ""
        text = (
            f"The fit does not describe the data ({test}). Check the response, the backgrounds "
            f"and the fakes, add the variations that are missing{weaker}."
        )
        notes.append(Doubt("response_misfit", text))
    notes += _pull_notes(pulls) + _unresolved_notes(fit, errors) + _unprofiled_notes(fit, errors)
    condition = _condition_of(fit.problem.response)
    return Checks(test, folded, condition, fit.diagnostics(), pulls), notes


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


def _unresolved_notes(fit: Fit, errors: Array) -> list[str]:
    best = fit.best
    alone = np.diagonal(fit.objective.information(best.expected, best.design)) ** -0.5
    is_unresolved = fit.on_all_bins((best.at == 0) & (errors > _UNRESOLVED * alone)) > 0
    if not is_unresolved.any():
        return []
    text = (
        "The data hardly tell neighbouring true bins apart, and the fit has put bins "
        f"{fit.problem.binning.name_bins(is_unresolved)} at zero. The errors ignore that bound, "
        "and are too large. Quote the intervals, use wider bins, or set tau='auto'."
    )
    return [Doubt("unresolved_bins", text, is_unresolved)]


def _unprofiled_notes(fit: Fit, errors: Array) -> list[str]:
    """A profile ends at zero, which matters in the bins that lie within two errors of it."""
    is_near_zero = fit.on_all_bins(2 * errors - fit.best.at) > 0
    if len(fit.values) <= limits.PROFILED_BINS or not is_near_zero.any():
        return []
    text = (
        f"Above {limits.PROFILED_BINS} true bins the intervals are values ± errors, which is wrong "
        f"for bins near zero: {fit.problem.binning.name_bins(is_near_zero)}. Merge those, or fit "
        "fewer bins."
    )
    return [Doubt("symmetric_intervals", text, is_near_zero)]


def _on_strings(solution: SparseSolution, sources: _Sources) -> tuple[Checks, list[str]]:
    notes, counts = solution.notes(), solution.problem.counts.counts
    if solution.method.is_bounded and counts.min() < 0:
        notes.append(clipping_note(counts, "marginal() with Invert() keeps them."))
    if _is_negative_beyond_errors(solution, sources):
        text = "The result has negative entries. Nothing was clipped; see nearest_distribution()."
        notes.append(Doubt("negative_result", text))
    return Checks(find_condition=_condition_of(solution.readout) if sources else None), notes


def _is_negative_beyond_errors(solution: SparseSolution, sources: _Sources) -> bool:
    values, counts = solution.values, solution.problem.counts
    negative = np.flatnonzero(values < -1e-12 * counts.counts.sum())
    if not len(negative):
        return False
    # A string that was never seen has no variance, yet is expected to be seen.
    depth = -values[negative]
    variances = sum((source.variances[negative] for source in sources.values()), depth)
    if "stat" not in sources:
        seen = counts.at(solution.rows[negative]).clip(0)
        weight = 1 / solution.readout.chance_of_no_flip
        variances = variances + weight**2 * seen + weight * depth
    return bool((depth > significance_among(len(values)) * np.sqrt(variances)).any())
