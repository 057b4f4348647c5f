"""Warnings about what the errors assume: of the response, the fakes and the shape inside bins."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from qunfold.core.arrays import Array, Indices, Mask, divide, root
from qunfold.core.binning import Binning
from qunfold.core.chi_square import chi2_allowance, significance_among
from qunfold.core.errors import Doubt
from qunfold.core.linalg import principal_axes
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Model, has_simulation
from qunfold.uncertainty.ensemble_of_truths import AroundInverse, Ensemble, Reweighted
from qunfold.uncertainty.reported_bins import Uncertainty

# The readout of ten working qubits stays far below this condition number.
_ILL_CONDITIONED = 100.0
# A shape inside bins matters if it would move the data by this many standard deviations.
_NOTICED = 3.0
# The fakes dominate a bin if they give this share of its variance, or twice all other errors.
_DOMINANT = 0.8

# Two columns are alike if their squared Hellinger distance is within twice what the simulation's
# statistics alone give, plus the least here, which is that of bins a thirtieth of the resolution
# apart. Past the most, so few entries were simulated that nothing can be said.
_LEAST_DISTANCE = 1e-4
_MOST_DISTANCE = 0.01


def assumption_notes(
    ensemble: Ensemble, jacobian: Callable[[], Array], budget: Mapping[str, Uncertainty]
) -> list[str]:
    """For a result with this derivative by the data, and these sources."""
    problem = ensemble.problem
    errors = root(np.sum([source.variances for source in budget.values()], axis=0))
    notes = _degeneracy_notes(problem.response, problem.binning) + _order_notes(ensemble)
    if "fakes" in budget:
        notes += _fakes_notes(ensemble, budget["fakes"].variances > _DOMINANT * errors**2)
    if problem.fine is None and has_simulation(problem.response, problem.binning):
        notes += _inside_bins_notes(ensemble, jacobian, errors)
    return notes


def misfit_notes(ensemble: Ensemble) -> list[str]:
    """A warning if no truth describes the data, even with the variations."""
    check = "Check the response, the backgrounds and the fakes, and add any missing variation."
    if isinstance(ensemble, Reweighted):
        fit = ensemble.fit
        if fit.chi2 - fit.ndf <= chi2_allowance(len(ensemble.data.values)):
            return []
        text = f"The response does not describe the data for any truth ({fit}). {check}"
        return [Doubt("response_misfit", text)]
    assert isinstance(ensemble, AroundInverse)
    truth, variances = ensemble.truth, np.diagonal(ensemble.covariance)
    # A string that fluctuated down lacks the variance of the shots that are missing.
    negative = truth < -significance_among(len(truth)) * root(variances - truth)
    if not negative.any():
        return []
    text = (
        "The response does not describe the data for any truth: its inverse is negative in bins "
        f"{ensemble.problem.binning.name_bins(negative)}. Calibrate again, or give a drift "
        "as a variation."
    )
    return [Doubt("response_misfit", text, negative)]


def _order_notes(ensemble: Ensemble) -> list[str]:
    response = ensemble.problem.response
    if not isinstance(ensemble, AroundInverse) or response.condition_number < _ILL_CONDITIONED:
        return []
    text = (
        "The response is nearly singular and bit strings have no order, so the errors are about "
        "those of inversion. If the states number the bins of a smooth spectrum, give the data as "
        "an array and the response as a plain matrix."
    )
    return [Doubt("unordered_bins", text)]


def _fakes_notes(ensemble: Ensemble, is_dominated: Mask) -> list[str]:
    if not is_dominated.any():
        return []
    is_scaled = ensemble.problem.fakes.keeps_simulated_shape
    text = (
        "The shape of the fakes dominates the error of bins "
        f"{ensemble.problem.binning.name_bins(is_dominated)}: it matters whether they keep "
        "their simulated shape or follow the data, and the error covers both. To reduce it, add "
        "true bins for the entries from beyond a threshold, or give the fakes as a background."
    )
    text += " If they follow the data, fakes='purity' is the nearer value." * is_scaled
    return [Doubt("fakes_dominate", text, is_dominated)]


def _inside_bins_shift(ensemble: Ensemble) -> Array:
    """How the expectation would move if the reweighting's slope went on inside the bins.

    A slope s moves a bin's entries by s/12 of its width, and so towards its neighbour's response.
    """
    problem, truth = ensemble.problem, ensemble.truth.clip(0)
    simulated, shift = problem.response.truth, np.zeros(len(problem.matrix))
    for place, grid in problem.binning.each_grid():
        contents, ratio = (
            array[place].reshape(grid.shape, order="F")
            for array in (truth, divide(truth, simulated))
        )
        columns = problem.matrix[:, place].reshape(-1, *grid.shape, order="F")
        for axis in (axis for axis, size in enumerate(grid.shape) if size > 1):
            slope = divide(np.gradient(ratio, axis=axis), ratio).clip(-1, 1)
            # No measured bin takes its entries from further out than the true bin's edge.
            change = (np.gradient(columns, axis=axis + 1) / 12).clip(
                -abs(columns) / 2, abs(columns) / 2
            )
            efficiency = columns.sum(axis=0)
            change += columns * divide(
                np.gradient(efficiency, axis=axis) / 12 - change.sum(axis=0), efficiency
            )
            shift += np.tensordot(change, slope * contents, len(grid.shape))
    return shift


def _inside_bins_notes(
    ensemble: Ensemble, jacobian: Callable[[], Array], errors: Array
) -> list[str]:
    binning = ensemble.problem.binning
    if binning.categories:
        return []
    shift, covariance = _inside_bins_shift(ensemble), ensemble.noise + ensemble.fold_covariance
    pulls = principal_axes(covariance)[1] @ shift
    if pulls @ pulls < _NOTICED**2:
        return []
    moved = divide(np.abs(jacobian() @ shift), errors)
    matters = moved >= min(moved.max(), 0.5)
    text = (
        f"The shape inside bins is likely to matter, most in bins {binning.name_bins(matters)}, "
        "and the errors leave it out: the data differ in slope from the simulation, and the "
        "response has only the reported bins. Fill it on true bins about three times finer, and "
        "rebin it."
    )
    return [Doubt("shape_inside_bins", text, matters)]


def _degenerate_groups(response: Model) -> list[Indices]:
    """The groups of true bins whose entries are measured alike."""
    if not isinstance(response, MatrixModel):
        return []
    shapes = np.sqrt(response.matrix.clip(0) * response.inverse_efficiency.clip(0))
    distance = 1 - shapes.T @ shapes
    matched = response.column_sums(response.cells.values)
    inverse_entries = divide(response.column_sums(response.cells.variances), matched**2)
    noise = np.count_nonzero(shapes, axis=0) * inverse_entries / 8
    allowed = np.minimum(_LEAST_DISTANCE + 2 * np.add.outer(noise, noise), _MOST_DISTANCE)
    is_alike, groups = distance < allowed, []
    is_free = is_alike.sum(axis=1) > 1
    for first in np.flatnonzero(is_free):
        group = np.flatnonzero(is_alike[first] & is_free)
        if is_free[first] and len(group) > 1:
            groups.append(group)
            is_free[group] = False
    return groups


def _degeneracy_notes(response: Model, binning: Binning) -> list[str]:
    """Warnings about true bins between which the data cannot decide."""
    groups = _degenerate_groups(response)
    if groups:
        alike = np.isin(np.arange(binning.size), np.concatenate(groups))
        text = (
            f"The response cannot tell the true bins {binning.name_bins(alike)} apart. Only their "
            "sum is measured, and the errors assume that the split is about the simulation's. "
            "Merge them, or quote the bounds."
        )
        return [Doubt("unresolved_bins", text, alike)]
    true = np.count_nonzero(response.efficiency)
    measured = response.shape[0] - len(response.unreached)
    if true <= measured:
        return []
    text = (
        f"{measured} measured bins cannot fix {true} true bins, so part of the result is the "
        "prior, and its errors assume a smooth reweighting of it. Merge true bins."
    )
    return [Doubt("underdetermined", text)]
