"""The sources that a likelihood has as nuisance parameters, and the intervals of its profile."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, divide
from qunfold.methods.likelihood.errors import Curvature, profile_widths
from qunfold.methods.likelihood.method import Fit
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.settings import Settings


def fitted_sources(fit: Fit, bins: ReportedBins, settings: Settings) -> dict[str, Uncertainty]:
    """Each source's part of the fit's covariance."""
    templates, factors, entries = fit.objective.templates, fit.best.factors, {}
    nuisances = {nuisance.name: nuisance for nuisance in templates.nuisances}
    left_out = {"stat", "response"} - set(settings.uncertainties)
    if "response" in left_out:
        left_out.add("fakes")
    for name in (name for name in factors if name not in left_out):
        shifts, nuisance = fit.on_all_bins(factors[name]).T, nuisances.get(name)
        if nuisance is not None and nuisance.members is not None:
            entries[name] = bins.of_sides(nuisance.members @ shifts, len(nuisance.members), True)
        elif nuisance is not None and nuisance.is_one_sided:
            entries[name] = bins.of_sides(shifts, 1)
        elif nuisance is not None and nuisance.down is not None:
            sides = fit.best.sides[templates.places[name].start - len(templates.true_bins)]
            entries[name] = bins.of_sides(fit.on_all_bins(sides.T).T, 2)
        else:
            entries[name] = Uncertainty.of_covariance(shifts.T @ shifts, "exact")
    return entries


def asymmetry_of(
    estimator: Estimator, sources: Mapping[str, Uncertainty], fitted: Collection[str]
) -> Callable[[], Array] | None:
    """A function for the asymmetry of a result's intervals, if the method has a profile."""
    fit = estimator.solution
    if not isinstance(fit, Fit) or not sources or len(fit.values) > limits.PROFILED_BINS:
        return None
    zeros = np.zeros(len(fit.values))
    outside = {name: source.variances for name, source in sources.items() if name not in fitted}
    has_bias = fit.objective.rows.any() or fit.problem.fine is not None
    if estimator.settings.fits_nonclosure and not has_bias:
        # The non-closure is then only that of low counts, which the profile knows of itself.
        del outside["nonclosure"]
    total = sum((source.variances for source in sources.values()), zeros)
    parts = (fit.on_all_bins(fit.best.factors[name]) ** 2 for name in fitted)
    of_fit = sum((part.sum(axis=1) for part in parts), zeros)
    return partial(_asymmetry, fit.best, of_fit, sum(outside.values(), zeros) - total)


def _asymmetry(best: Curvature, fitted: Array, added: Array) -> Array:
    """The profile's widths, scaled to the variance of the fitted sources that are reported."""
    bins, squares = best.objective.templates.true_bins, np.zeros((2, len(fitted)))
    share = divide(fitted[bins], np.diagonal(best.covariance)[: len(bins)])
    squares[:, bins] = share * profile_widths(best) ** 2
    return squares + added
