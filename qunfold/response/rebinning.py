"""A response on wider bins, or on a part of its range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, Indices
from qunfold.core.binning import (
    Axis,
    Binning,
    containing,
    is_nested,
    slices_of,
    to_axis,
    to_binning,
)
from qunfold.core.errors import Doubt, QunfoldError, listing, located
from qunfold.core.histogram import Histogram
from qunfold.response.fine_truth import FineTruth, flat_parents
from qunfold.response.matrix import MatrixModel

if TYPE_CHECKING:
    from qunfold.response.response import Response

# The new edges of each axis, or of the only one. An axis with None stays as it is. For
# ragged bins, the first of two axes has a list for each bin of the second.
EdgesLike: TypeAlias = ArrayLike | Sequence[ArrayLike | Sequence[ArrayLike] | None]

# The posterior over true bins takes a few seconds at this many. Finer ones are not kept.
_MOST_FINE_BINS = 2048
_TAKEN_AS_FLAT = Doubt(
    "no_simulated_truth",
    "The response is normalised and has no truth histogram, so its true bins were merged or cut "
    "off as if the spectrum were flat. Give it its `truth`, or merge the result instead.",
)


def rebin(response: Response, truth: EdgesLike | None, measured: EdgesLike | None) -> Response:
    """Merged bins. What the new edges cut off becomes fakes or misses, or goes to flow bins."""
    if not isinstance(response._model, MatrixModel) or response._true.width is not None:
        raise QunfoldError("Bit strings have no edges to rebin. Use select() for fewer qubits.")
    with located("measured"):
        rows = _new_bins(response._measured, measured)
    with located("truth"):
        columns = _new_bins(response._true, truth)
    return _merged(response, rows, columns)


def response_onto(response: Response, measured: Binning, true: Binning) -> Response:
    """The same, onto the bins of another response."""
    edges = [
        None if present.matches(wanted) else edges_of(wanted)
        for present, wanted in ((response._true, true), (response._measured, measured))
    ]
    return rebin(response, *edges) if any(edges) else response


def _merged(
    response: Response,
    measured: tuple[list[Indices], Binning],
    true: tuple[list[Indices], Binning],
) -> Response:
    model, (parents, new_true), size = cast(MatrixModel, response._model), true, measured[1].size
    rows, columns = flat_parents(measured[0]), flat_parents(parents)
    merged = model.merged(rows, columns, (size, new_true.size))
    if not merged.cells.values.any():
        raise QunfoldError("No simulated entry is left within the new edges. Check their range.")
    old, fine = response._true, response._fine
    if new_true is old:
        fine = fine and fine.within([np.arange(p.max() + 1) for p in fine.parents], rows, size)
    elif old.blocks or len(parents) != len(old.shape) or (fine and fine.rows):
        fine = _along_slices(model, old, columns, new_true, rows, size)
    else:
        finest = fine or FineTruth(model, tuple(np.arange(n) for n in old.shape))
        fine = finest.within(parents, rows, size)
    if fine and not new_true.size < fine.model.shape[1] <= _MOST_FINE_BINS:
        fine = None
    if response._lacks_spectrum and not np.array_equal(columns, np.arange(len(columns))):
        response = response._with(notes=(*response._notes, _TAKEN_AS_FLAT))
    return response._with(model=merged, measured=measured[1], true=new_true, fine=fine)


def _along_slices(
    model: MatrixModel, old: Binning, parents: Indices, new: Binning, rows: Indices, measured: int
) -> FineTruth:
    """Of ragged bins, the finer ones are kept along the first axis alone."""
    is_kept, columns = parents >= 0, np.full(len(parents), -1)
    places = np.column_stack([parents, old.bounds()[:, 0, 0]])[is_kept]
    distinct, columns[is_kept] = np.unique(places, axis=0, return_inverse=True)
    lengths = [grid.shape[0] for grid in new.grids for _ in range(grid.size // grid.shape[0])]
    fine = model.merged(rows, columns, (measured, len(distinct)))
    return FineTruth(fine, (distinct[:, 0].astype(np.intp),), tuple(lengths))


def edges_of(binning: Binning) -> list[Any]:
    """The edges that give these bins."""
    sliced = slices_of(binning) if binning.blocks else None
    if sliced is not None:
        return [[row.edges for row in sliced[0]], sliced[1].edges]
    if not binning.axes:
        raise QunfoldError(f"The response has {binning}, without edges to merge other bins to.")
    return [axis.edges for axis in binning.axes]


def histogram_onto(histogram: Histogram, binning: Binning) -> Histogram:
    """A histogram on finer, nested bins, merged into those of a response."""
    if not all(side.axes for side in histogram.sides) or not binning.has_edges:
        return histogram
    is_same = histogram.flattened("The histogram", binning.flow).binning.matches(binning)
    return histogram if is_same else rebin_histogram(histogram, edges_of(binning))


def covariance_onto(matrix: Array, histogram: Histogram, binning: Binning) -> Array:
    """The same for the covariance of such a histogram."""
    present = histogram.flattened("The histogram", binning.flow).binning
    if matrix.shape != (present.size, present.size) or present.matches(binning) or not present.axes:
        return matrix
    summing = (containing(present, binning) == np.arange(binning.size)[:, None]).astype(np.float64)
    return np.asarray(summing @ matrix @ summing.T)


def rebin_histogram(histogram: Histogram, edges: EdgesLike) -> Histogram:
    """Merged bins, with what is cut off in the flow bins. Bins without edges stay as they are."""
    if not all(side.axes for side in histogram.sides):
        return histogram
    if _is_ragged(edges):
        flat = histogram.flattened("The histogram")
        (parents,), new = _new_bins(flat.binning, edges)
        sums = np.zeros((new.size + 1, 2))
        np.add.at(sums, parents, np.column_stack([flat.values, flat.variances]))
        return Histogram.of_flat(new, *sums[:-1].T)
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
    if binning.blocks or _is_ragged(edges):
        sliced, each = slices_of(binning), _for_each_axis(edges, len(binning.titles) or 2)
        if sliced is None or binning.flow:
            raise QunfoldError(
                f"There are {binning}, which are no slices of two axes without flow."
            )
        present = [row.edges for row in sliced[0]], sliced[1].edges
        wanted = [old if new is None else new for new, old in zip(each, present, strict=True)]
        merged = to_binning(wanted, binning.titles)
        return [containing(binning, merged)], merged
    # Bins that are only counted have the edges 0, 1, 2 and so on.
    axes = binning.axes or (to_axis(np.arange(binning.size + 1)),)
    parents, new_axes = [], []
    for axis, asked in zip(axes, _for_each_axis(edges, len(axes)), strict=True):
        found = np.arange(len(axis.edges)) if asked is None else _places_of(asked, axis)
        old = np.arange(-binning.flow, len(axis.edges) - 1 + binning.flow)
        new = np.searchsorted(found, old, side="right")
        is_inside = (new > 0) & (new < len(found))
        parents.append(new if binning.flow else np.where(is_inside, new - 1, -1))
        new_axes.append(replace(axis, edges=tuple(axis.edges[place] for place in found)))
    merged = Binning.of_axes(new_axes, binning.flow)
    return parents, merged if binning.axes else Binning(merged.size)


def _is_ragged(edges: Any) -> bool:
    return is_nested(edges) and is_nested(edges[0])


def _for_each_axis(edges: Any, axes: int) -> list[object]:
    each: list[object] = list(edges) if is_nested(edges) else [edges]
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
