"""A response on wider bins, or on a part of its range."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Indices
from qunfold.core.errors import QunfoldError, listing, located
from qunfold.histograms.binning import Axis, Binning, to_axis
from qunfold.histograms.histogram import Histogram
from qunfold.response.binned import BinnedResponse
from qunfold.response.fine_truth import FineTruth, flat_parents
from qunfold.response.matrix import MatrixModel

# The new edges of each axis, or of the only one. An axis with None stays as it is.
EdgesLike: TypeAlias = ArrayLike | Sequence[ArrayLike | None]

# The posterior over true bins takes a few seconds at this many. Finer ones are not kept.
_MOST_FINE_BINS = 2048


def rebin(
    response: BinnedResponse, truth: EdgesLike | None, measured: EdgesLike | None
) -> BinnedResponse:
    """Merged bins. What the new edges cut off becomes fakes or misses, or goes to flow bins."""
    model = response.model
    if not isinstance(model, MatrixModel) or response.true.width is not None:
        raise QunfoldError("Bit strings have no edges to rebin. Use select() for fewer qubits.")
    with located("measured"):
        row_parents, new_measured = _new_bins(response.measured, measured)
    with located("truth"):
        parents, new_true = _new_bins(response.true, truth)
    rows, sizes = flat_parents(row_parents), (new_measured.size, new_true.size)
    merged = model.merged(rows, flat_parents(parents), sizes)
    if not merged.cells.values.any():
        raise QunfoldError("No simulated entry is left within the new edges. Check their range.")
    finest = response.fine or FineTruth(model, tuple(np.arange(n) for n in response.true.shape))
    fine = finest.within(parents, rows, new_measured.size)
    is_useful = new_true.size < fine.model.shape[1] <= _MOST_FINE_BINS
    return BinnedResponse(
        merged, new_measured, new_true, notes=response.notes, fine=fine if is_useful else None
    )


def rebin_histogram(histogram: Histogram, edges: EdgesLike) -> Histogram:
    """Merged bins, with what is cut off in the flow bins. Bins without edges stay as they are."""
    if not all(side.axes for side in histogram.sides):
        return histogram
    values, variances, sides = histogram.values, histogram.variances, list(histogram.sides)
    for place, wanted in enumerate(_for_each_axis(edges, len(sides))):
        if wanted is not None:
            axis = sides[place].axes[0]
            found = _places_of(wanted, axis)
            starts = np.append(0, found + 1)
            values, variances = (np.add.reduceat(v, starts, place) for v in (values, variances))
            merged = replace(axis, edges=tuple(axis.edges[index] for index in found))
            sides[place] = Binning.of_axes([merged])
    return Histogram(values, variances, tuple(sides))


def _new_bins(binning: Binning, edges: EdgesLike | None) -> tuple[list[Indices], Binning]:
    """For each axis the new bin of each old one, or -1; and the new bins."""
    if edges is None:
        return [np.arange(size) for size in binning.shape], binning
    if binning.categories:
        raise QunfoldError("These bins have labels, and no edges to rebin.")
    # Bins that are only counted have the edges 0, 1, 2 and so on.
    axes = binning.axes or (to_axis(np.arange(binning.size + 1)),)
    parents, new_axes = [], []
    for axis, wanted in zip(axes, _for_each_axis(edges, len(axes)), strict=True):
        found = np.arange(len(axis.edges)) if wanted is None else _places_of(wanted, axis)
        old = np.arange(-binning.flow, len(axis.edges) - 1 + binning.flow)
        new = np.searchsorted(found, old, side="right")
        is_inside = (new > 0) & (new < len(found))
        parents.append(new if binning.flow else np.where(is_inside, new - 1, -1))
        new_axes.append(replace(axis, edges=tuple(axis.edges[place] for place in found)))
    merged = Binning.of_axes(new_axes, binning.flow)
    return parents, merged if binning.axes else Binning(merged.size)


def _for_each_axis(edges: EdgesLike, axes: int) -> list[object]:
    listed = list(edges) if isinstance(edges, Iterable) else []
    is_nested = bool(listed) and all(one is None or np.iterable(one) for one in listed)
    each: list[object] = list(listed) if is_nested else [edges]
    if len(each) != axes:
        raise QunfoldError(
            f"There are {axes} axes, but {len(each)} lists of edges. Give one list for each axis, "
            "or None for an axis that stays."
        )
    return each


def _places_of(edges: object, axis: Axis) -> Indices:
    """Where the new edges lie among the old ones."""
    old, wanted = np.array(axis.edges), np.array(to_axis(edges).edges)
    found = np.abs(old - wanted[:, None]).argmin(axis=1)
    is_off = ~np.isclose(old[found], wanted, rtol=2e-7, atol=1e-5 * np.diff(old).min())
    if is_off.any() or not np.diff(found).all():
        raise QunfoldError(
            f"The edges {listing(f'{edge:g}' for edge in wanted[is_off])} are not among the "
            f"present ones, so the bins do not nest: {listing((f'{e:g}' for e in old), 40)}."
        )
    return np.asarray(found)
