"""Results that are derived from another, each with every source's covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import TINY, Array, Indices, real_number, whole_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.core.linalg import excess_over
from qunfold.readout import bits
from qunfold.readout.pseudo_counts import pseudo_counts
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.resolution_matrix import Smearing

if TYPE_CHECKING:
    from qunfold.unfolding.result.result import Result


def mapped(result: Result, matrix: Array, values: Array, back: Array) -> Result:
    """Other values, whose derivative by these is `matrix`; `back` takes a truth the other way."""
    budget = {}
    for name, source in result._budget.items():
        shifts, origin = None, None
        if source.shifts is not None:
            shifts = source.shifts @ matrix.T
        elif source.origin is None:
            origin = source.covariance, matrix
        else:
            origin = source.origin[0], matrix @ source.origin[1]
        covariance = matrix @ source.covariance @ matrix.T
        covariance = (covariance + covariance.T) / 2
        budget[name] = replace(
            source,
            variances=np.diagonal(covariance).clip(0),
            covariance=covariance,
            shifts=shifts,
            origin=origin,
        )
    return replace(
        result,
        values=values,
        _budget=budget,
        _checks=replace(result._checks, folded=None),
        _find_smearing=_smearing_after(result, matrix, values, back),
        _find_asymmetry=_asymmetry_after(result, matrix),
        _find_bounds=_bounds_after(result, matrix),
    )


def _bounds_after(result: Result, matrix: Array, margin: float = 0.0) -> Callable[[], Array] | None:
    """They are kept if each value is one bin times a positive factor, of this relative error."""
    is_kept = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(axis=1) > 0)
    if result._find_bounds is None or not is_kept.all():
        return None
    factors = np.outer([max(1 - margin, 0.0), 1 + margin], matrix.sum(axis=1))
    return partial(_scaled_bounds, result, matrix.argmax(axis=1), factors)


def _scaled_bounds(result: Result, places: Indices, factors: Array) -> Array:
    return result._bounds[:, places] * factors


def _asymmetry_after(result: Result, matrix: Array) -> Callable[[], Array] | None:
    """A value that is one bin times a positive factor keeps that bin's interval."""
    is_kept = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(axis=1) > 0)
    if result._find_asymmetry is None or not is_kept.any():
        return None
    return partial(_mapped_asymmetry, result, matrix**2 * is_kept[:, None])


def _mapped_asymmetry(result: Result, squares: Array) -> Array:
    return result._asymmetry @ squares.T


def _smearing_after(
    result: Result, matrix: Array, values: Array, back: Array
) -> Callable[[], Smearing] | None:
    if result._find_smearing is None:
        return None
    return partial(_mapped_smearing, result, matrix, values, back)


def _mapped_smearing(result: Result, matrix: Array, values: Array, back: Array) -> Smearing:
    original, before = result._smearing, result.values[result._bins.covered]
    # Bins that were dropped still feed the others, and are held at their unfolded values.
    held = original.resolution @ (before - back @ values)
    offset = values + matrix @ (original.offset + held - before)
    jacobian = None if original.jacobian is None else matrix @ original.jacobian
    remainder = matrix @ original.remainder @ matrix.T + _of_borrowed_shape(result, matrix, back)
    return Smearing(
        matrix @ original.resolution @ back, offset, remainder, jacobian, original.measured
    )


def _of_borrowed_shape(result: Result, matrix: Array, back: Array) -> Array | float:
    """What a smeared prediction is off by, since it has only the new bins.

    It takes the dropped bins, and the shape inside merged ones, from the result, with their errors.
    """
    seen = matrix @ result._smearing.resolution
    borrowed = seen - seen @ back @ matrix
    is_nothing = np.abs(borrowed) <= 1e-6 * np.abs(matrix).max(axis=1, keepdims=True)
    if not result._budget or is_nothing.all():
        return 0.0
    noise, bias = result.smeared_covariance, result._budget.get("nonclosure")
    quoted, rest = matrix @ noise @ matrix.T, matrix - borrowed
    of_bias = 0.0 if bias is None else borrowed @ bias.covariance @ borrowed.T
    return of_bias + excess_over(rest @ noise @ rest.T, quoted)


def summed(result: Result, target: Indices, binning: Binning) -> Result:
    """Each bin added into the bin `target` of another binning, or at -1 dropped."""
    adds_bins = np.bincount(target[target >= 0]).max() > 1
    if adds_bins and result._quantity == "ratio":
        raise QunfoldError("Ratios do not add up. Project or merge first, then divide.")
    if result._is_density and (adds_bins or len(binning.titles) < len(result._binning.titles)):
        raise QunfoldError(
            "Densities do not add up. Project or merge first, then divide by widths."
        )
    matrix = (target == np.arange(binning.size)[:, None]).astype(np.float64)
    # A truth on the wider bins is taken to have the result's own shape inside them.
    inside = matrix * (result.values.clip(0) + TINY)
    back = (inside / inside.sum(axis=1, keepdims=True)).T
    merged = mapped(result, matrix, matrix @ result.values, back)
    return replace(merged, _bins=ReportedBins(binning))


def marginal(result: Result, positions: Sequence[int]) -> Result:
    """The distribution of some bits."""
    if not result._bins.is_fully_covered:
        raise QunfoldError(
            "This needs the covariance of all bins, and a result of many qubits has it for the "
            "leading strings only. Use qunfold.marginal() or expectation() on the counts."
        )
    positions = list(positions)
    target = bits.marginal_bins(result._bins.width, positions)
    kept = summed(result, target, Binning.of_bits(len(positions)))
    qubits = result._bins.qubits or range(result._bins.width)
    return replace(kept, _bins=replace(kept._bins, qubits=tuple(qubits[bit] for bit in positions)))


def _inverse_widths(result: Result) -> Array:
    if not result._binning.has_edges:
        raise QunfoldError("There are no bin widths. Build the response from histograms.")
    return 1 / result._binning.volumes()


def _check_entries(result: Result) -> None:
    if result._quantity != "entries":
        raise QunfoldError(f"This is a {result._quantity} already. Start from the bin contents.")


def cross_section(result: Result, luminosity: float, luminosity_error: float) -> Result:
    """Contents over bin width and luminosity."""
    _check_entries(result)
    if real_number(luminosity, "The luminosity") == 0:
        raise QunfoldError("The luminosity must be above 0.")
    scale = _inverse_widths(result) / luminosity
    divided = mapped(result, np.diag(scale), result.values * scale, np.diag(1 / scale))
    budget = dict(divided._budget)
    if real_number(luminosity_error, "luminosity_error") and budget:
        shift = divided.values * luminosity_error / luminosity
        budget["luminosity"] = divided._bins.of_sides([shift], 1)
    bounds = _bounds_after(result, np.diag(scale), luminosity_error / luminosity)
    return replace(divided, _budget=budget, _quantity="cross section density", _find_bounds=bounds)


def normalised(result: Result, density: bool) -> Result:
    """Contents over their sum, and with `density` also over bin width."""
    _check_entries(result)
    values, total = result.values, result.values.sum()
    if total <= 0:
        raise QunfoldError(f"The total is {total:.4g}, which cannot be normalised.")
    scale = (_inverse_widths(result) if density else np.ones(len(values))) / total
    quantity = "normalised density" if density else "normalised shape"
    if result._bins.is_fully_covered:
        matrix = scale[:, None] * (np.eye(len(scale)) - values[:, None] / total)
        shape = mapped(result, matrix, values * scale, np.diag(1 / scale))
        if result._budget and result.covariance.sum() < 1e-6 * result.errors.max() ** 2:
            # At a fixed number of shots, a share is its bin times a factor.
            shape = replace(
                shape,
                _find_asymmetry=_asymmetry_after(result, np.diag(scale)),
                _find_bounds=_bounds_after(result, np.diag(scale)),
            )
        return replace(shape, _quantity=quantity, _entry=result._entry / total)
    shares, covered = values / total, result._bins.covered
    budget = {
        name: _of_shares(source, shares, covered, total) for name, source in result._budget.items()
    }
    unit = np.eye(len(covered))
    find = _smearing_after(result, unit / total, shares[covered], unit * total)
    return replace(
        result,
        values=shares,
        _budget=budget,
        _quantity=quantity,
        _find_smearing=find,
        _entry=result._entry / total,
    )


def normalised_per_slice(result: Result, density: bool, per: Sequence[int | str]) -> Result:
    """The same within each bin of some axes, and over the widths of the others alone."""
    _check_entries(result)
    values, slices, widths = result.values, [], []
    for grid in result._binning.grids:
        names = [{axis.name, axis.label} for axis in grid.axes]
        places = [_axis_place(axis, names) for axis in per]
        if len(set(places)) >= len(grid.axes):
            raise QunfoldError("per must leave an axis to normalise along. Leave it out.")
        slices += [(grid.name, *ends.ravel()) for ends in grid.bounds()[:, places]]
        along = [w * 0 + 1 if n in places else w for n, w in enumerate(grid.widths())]
        widths.append(reduce(np.kron, along[::-1]))
    numbers = {key: number for number, key in enumerate(dict.fromkeys(slices))}
    of_bin = np.array([numbers[key] for key in slices])
    totals = np.bincount(of_bin, values)[of_bin]
    if (totals <= 0).any():
        raise QunfoldError(
            f"The slice of bins {result._binning.name_bins(totals <= 0)} has no positive total, "
            "and cannot be normalised. merge() it with its neighbour."
        )
    scale = 1 / totals / (np.concatenate(widths) if density else 1.0)
    shares = np.equal.outer(of_bin, of_bin) * (values / totals)[:, None]
    matrix = scale[:, None] * (np.eye(len(values)) - shares)
    shape = mapped(result, matrix, values * scale, np.diag(1 / scale))
    return replace(shape, _quantity="normalised density" if density else "normalised shape")


def _axis_place(axis: int | str, names: list[set[str]]) -> int:
    if isinstance(axis, str):
        check_choice("axis", axis, filter(None, set().union(*names)))
        return next(place for place, known in enumerate(names) if axis in known)
    if len(names) < 2:
        raise QunfoldError("per needs a result with several axes.")
    return whole_number(axis, "The axis of per", 0, len(names) - 1)


def _of_shares(source: Uncertainty, shares: Array, covered: Indices, total: float) -> Uncertainty:
    """The uncertainty of values over their sum, without the covariance of all of them."""
    variances, covariance = source.variances, source.covariance
    if source.with_total is not None:
        of_total = source.with_total.sum()
        variances = np.maximum(
            variances - 2 * shares * source.with_total + shares**2 * of_total, 0.0
        )
        cross = np.outer(
            shares[covered], source.with_total[covered] - shares[covered] * of_total / 2
        )
        covariance = covariance - cross - cross.T
    shifts = source.shifts
    if shifts is not None:
        shifts = (shifts - np.outer(shifts.sum(axis=1), shares)) / total
    return Uncertainty(
        variances / total**2, covariance / total**2, source.propagation, shifts=shifts
    )


def _reordered(find: Callable[[], Smearing], order: Indices) -> Smearing:
    smearing, both = find(), np.ix_(order, order)
    return Smearing(smearing.resolution[both], smearing.offset[order], smearing.remainder[both])


def over_all_states(result: Result) -> Result:
    """The states that were never read are zero, within the non-closure that they are given."""
    bins = result._bins
    if bins.strings is None or bins.width > limits.LISTED_QUBITS:
        return result
    states, size = bits.to_indices(bins.strings), bins.binning.size
    order = np.argsort(states[bins.covered])

    def spread(numbers: Array, others: Array | float = 0.0) -> Array:
        whole = np.full((*numbers.shape[:-1], size), others)
        whole[..., states] = numbers
        return whole

    counts = np.maximum(result.values.round(), 1.0)
    unseen = pseudo_counts(spread(counts)) if result._budget else 0.0
    budget = {
        name: replace(
            source,
            variances=spread(source.variances, unseen * (name == "nonclosure")),
            covariance=source.covariance[np.ix_(order, order)],
            with_total=None if source.with_total is None else spread(source.with_total),
            shifts=None if source.shifts is None else spread(source.shifts),
        )
        for name, source in result._budget.items()
    }
    find = result._find_smearing
    requested = tuple(states[list(bins.requested)].tolist())
    return replace(
        result,
        values=spread(result.values),
        _bins=replace(bins, strings=None, leading=states[bins.covered][order], requested=requested),
        _budget=budget,
        _find_smearing=find and partial(_reordered, find, order),
    )
