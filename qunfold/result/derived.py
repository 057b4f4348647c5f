"""Results that are derived from another, each with every source's covariance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qunfold.core.arrays import TINY, Array, Indices, real_number
from qunfold.core.errors import QunfoldError
from qunfold.core.linalg import excess_over
from qunfold.histograms.binning import Binning
from qunfold.readout import bits
from qunfold.result.unfolded import Unfolded
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.smearing import Smearing


def mapped(unfolded: Unfolded, matrix: Array, values: Array, back: Array) -> Unfolded:
    """Other values, whose derivative by these is `matrix`; `back` takes a truth the other way."""
    budget = {}
    for name, own in unfolded.budget.items():
        covariance = matrix @ own.covariance @ matrix.T
        covariance, shifts = (covariance + covariance.T) / 2, own.shifts
        budget[name] = replace(
            own,
            variances=np.diagonal(covariance).clip(0),
            covariance=covariance,
            shifts=None if shifts is None else shifts @ matrix.T,
        )
    return replace(
        unfolded,
        values=values,
        budget=budget,
        checks=replace(unfolded.checks, folded=None),
        find_smearing=_smearing_after(unfolded, matrix, values, back),
        find_asymmetry=_asymmetry_after(unfolded, matrix),
        find_bounds=_bounds_after(unfolded, matrix),
    )


def _bounds_after(
    unfolded: Unfolded, matrix: Array, margin: float = 0.0
) -> Callable[[], Array] | None:
    """They are kept if each value is one bin times a positive factor, of this relative error."""
    is_kept = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(axis=1) > 0)
    if unfolded.find_bounds is None or not is_kept.all():
        return None
    factors = np.outer([max(1 - margin, 0.0), 1 + margin], matrix.sum(axis=1))
    return partial(_scaled_bounds, unfolded, matrix.argmax(axis=1), factors)


def _scaled_bounds(unfolded: Unfolded, places: Indices, factors: Array) -> Array:
    return unfolded.bounds[:, places] * factors


def _asymmetry_after(unfolded: Unfolded, matrix: Array) -> Callable[[], Array] | None:
    """A value that is one bin times a positive factor keeps that bin's interval."""
    is_kept = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(axis=1) > 0)
    if unfolded.find_asymmetry is None or not is_kept.any():
        return None
    return partial(_mapped_asymmetry, unfolded, matrix**2 * is_kept[:, None])


def _mapped_asymmetry(unfolded: Unfolded, squares: Array) -> Array:
    return unfolded.asymmetry @ squares.T


def _smearing_after(
    unfolded: Unfolded, matrix: Array, values: Array, back: Array
) -> Callable[[], Smearing] | None:
    if unfolded.find_smearing is None:
        return None
    return partial(_mapped_smearing, unfolded, matrix, values, back)


def _mapped_smearing(unfolded: Unfolded, matrix: Array, values: Array, back: Array) -> Smearing:
    own, before = unfolded.smearing, unfolded.values[unfolded.bins.covered]
    # Bins that were dropped still feed the others, and are held at their unfolded values.
    held = own.resolution @ (before - back @ values)
    offset = values + matrix @ (own.offset + held - before)
    jacobian = None if own.jacobian is None else matrix @ own.jacobian
    remainder = matrix @ own.remainder @ matrix.T + _of_borrowed_shape(unfolded, matrix, back)
    return Smearing(matrix @ own.resolution @ back, offset, remainder, jacobian, own.measured)


def _of_borrowed_shape(unfolded: Unfolded, matrix: Array, back: Array) -> Array | float:
    """What a smeared prediction is off by, since it has only the new bins.

    It takes the dropped bins, and the shape inside merged ones, from the result, with their errors.
    """
    seen = matrix @ unfolded.smearing.resolution
    borrowed = seen - seen @ back @ matrix
    is_nothing = np.abs(borrowed) <= 1e-6 * np.abs(matrix).max(axis=1, keepdims=True)
    if not unfolded.budget or is_nothing.all():
        return 0.0
    noise, bias = unfolded.smeared_covariance, unfolded.budget.get("nonclosure")
    quoted, rest = matrix @ noise @ matrix.T, matrix - borrowed
    of_bias = 0.0 if bias is None else borrowed @ bias.covariance @ borrowed.T
    return of_bias + excess_over(rest @ noise @ rest.T, quoted)


def summed(unfolded: Unfolded, target: Indices, binning: Binning) -> Unfolded:
    """Each bin added into the bin `target` of another binning, or at -1 dropped."""
    adds_bins = np.bincount(target[target >= 0]).max() > 1
    if adds_bins and unfolded.quantity == "ratio":
        raise QunfoldError("Ratios do not add up. Project or merge first, then divide.")
    if unfolded.is_density and (adds_bins or len(binning.titles) < len(unfolded.binning.titles)):
        raise QunfoldError(
            "Densities do not add up. Project or merge first, then divide by widths."
        )
    matrix = (target == np.arange(binning.size)[:, None]).astype(np.float64)
    # A truth on the wider bins is taken to have the result's own shape inside them.
    inside = matrix * (unfolded.values.clip(0) + TINY)
    back = (inside / inside.sum(axis=1, keepdims=True)).T
    merged = mapped(unfolded, matrix, matrix @ unfolded.values, back)
    return replace(merged, bins=ReportedBins(binning))


def marginal(unfolded: Unfolded, positions: Sequence[int]) -> Unfolded:
    """The distribution of some bits."""
    if not unfolded.bins.is_fully_covered:
        raise QunfoldError(
            "This needs the covariance of all bins, and a result of many qubits has it for the "
            "leading strings only. Use qunfold.marginal() or expectation() on the counts."
        )
    positions = list(positions)
    target = bits.marginal_bins(unfolded.bins.width, positions)
    kept = summed(unfolded, target, Binning.of_bits(len(positions)))
    qubits = unfolded.bins.qubits or range(unfolded.bins.width)
    return replace(kept, bins=replace(kept.bins, qubits=tuple(qubits[bit] for bit in positions)))


def _inverse_widths(unfolded: Unfolded) -> Array:
    if not unfolded.binning.has_edges:
        raise QunfoldError("There are no bin widths. Build the response from histograms.")
    return 1 / unfolded.binning.volumes()


def _check_entries(unfolded: Unfolded) -> None:
    if unfolded.quantity != "entries":
        raise QunfoldError(f"This is a {unfolded.quantity} already. Start from the bin contents.")


def cross_section(unfolded: Unfolded, luminosity: float, luminosity_error: float) -> Unfolded:
    """Contents over bin width and luminosity."""
    _check_entries(unfolded)
    if real_number(luminosity, "The luminosity") == 0:
        raise QunfoldError("The luminosity must be above 0.")
    scale = _inverse_widths(unfolded) / luminosity
    divided = mapped(unfolded, np.diag(scale), unfolded.values * scale, np.diag(1 / scale))
    budget = dict(divided.budget)
    if real_number(luminosity_error, "luminosity_error") and budget:
        shift = divided.values * luminosity_error / luminosity
        budget["luminosity"] = divided.bins.of_sides([shift], 1)
    bounds = _bounds_after(unfolded, np.diag(scale), luminosity_error / luminosity)
    return replace(divided, budget=budget, quantity="cross section density", find_bounds=bounds)


def normalised(unfolded: Unfolded, density: bool) -> Unfolded:
    """Contents over their sum, and with `density` also over bin width."""
    _check_entries(unfolded)
    values, total = unfolded.values, unfolded.values.sum()
    if total <= 0:
        raise QunfoldError(f"The total is {total:.4g}, which cannot be normalised.")
    scale = (_inverse_widths(unfolded) if density else np.ones(len(values))) / total
    quantity = "normalised density" if density else "normalised shape"
    if unfolded.bins.is_fully_covered:
        matrix = scale[:, None] * (np.eye(len(scale)) - values[:, None] / total)
        shape = mapped(unfolded, matrix, values * scale, np.diag(1 / scale))
        if unfolded.budget and unfolded.covariance.sum() < 1e-6 * unfolded.errors.max() ** 2:
            # At a fixed number of shots, a share is its bin times a factor.
            shape = replace(
                shape,
                find_asymmetry=_asymmetry_after(unfolded, np.diag(scale)),
                find_bounds=_bounds_after(unfolded, np.diag(scale)),
            )
        return replace(shape, quantity=quantity, entry=unfolded.entry / total)
    shares, covered = values / total, unfolded.bins.covered
    budget = {
        name: _of_shares(own, shares, covered, total) for name, own in unfolded.budget.items()
    }
    unit = np.eye(len(covered))
    find = _smearing_after(unfolded, unit / total, shares[covered], unit * total)
    return replace(
        unfolded,
        values=shares,
        budget=budget,
        quantity=quantity,
        find_smearing=find,
        entry=unfolded.entry / total,
    )


def _of_shares(own: Uncertainty, shares: Array, covered: Indices, total: float) -> Uncertainty:
    """The uncertainty of values over their sum, without the covariance of all of them."""
    variances, covariance = own.variances, own.covariance
    if own.with_total is not None:
        of_total = own.with_total.sum()
        variances = np.maximum(variances - 2 * shares * own.with_total + shares**2 * of_total, 0.0)
        cross = np.outer(shares[covered], own.with_total[covered] - shares[covered] * of_total / 2)
        covariance = covariance - cross - cross.T
    shifts = own.shifts
    if shifts is not None:
        shifts = (shifts - np.outer(shifts.sum(axis=1), shares)) / total
    return Uncertainty(variances / total**2, covariance / total**2, own.propagation, shifts=shifts)
