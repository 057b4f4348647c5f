"""Where each bin goes when axes are summed over or bins are merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, Indices, finite_array, whole_number
from qunfold.core.binning import (
    Axis,
    Binning,
    containing,
    is_nested,
    of_slices,
    slices_of,
    to_binning,
)
from qunfold.core.errors import QunfoldError, listing, suggest


def _place(binning: Binning, axis: int | str) -> int:
    if not binning.titles:
        mend = "Take one part() first." if binning.blocks else "Build the response from histograms."
        raise QunfoldError(f"There are no axes that all bins share. {mend}")
    if not isinstance(axis, str):
        return whole_number(axis, "The axis", 0, len(binning.titles) - 1)
    names = [one.name or one.label for one in binning.grids[0].axes]
    if axis not in names:
        raise QunfoldError(f"There is no axis {axis!r}. {suggest(axis, filter(None, names))}")
    return names.index(axis)


def _regroup(places: Sequence[Indices], new: Binning) -> tuple[Indices, Binning]:
    return np.asarray(np.ravel_multi_index(tuple(places), new.shape, order="F")), new


def _places(binning: Binning) -> list[Indices]:
    return list(np.unravel_index(np.arange(binning.size), binning.shape, order="F"))


def projection(binning: Binning, axes: Sequence[int | str]) -> tuple[Indices, Binning]:
    """The new bin of each bin, and the new bins, when only some axes are kept."""
    kept = [_place(binning, axis) for axis in axes]
    if not kept or len(set(kept)) < len(kept):
        raise QunfoldError("Name each axis to keep once, and at least one.")
    if binning.blocks:
        if kept != [1]:
            raise QunfoldError(
                "The slices have different edges. merge() them to common ones first."
            )
        sizes = [block.size for block in binning.blocks]
        return np.repeat(np.arange(len(sizes)), sizes), Binning.of_axes([_sliced(binning)[1]])
    new = Binning.of_axes((binning.axes[place] for place in kept), binning.flow)
    return _regroup([_places(binning)[place] for place in kept], new)


def merging(binning: Binning, edges: ArrayLike, axis: int | str) -> tuple[Indices, Binning]:
    """The same when one axis gets other bins. Those that are cut off go to -1."""
    place = _place(binning, axis)
    if binning.blocks or is_nested(edges):
        new = _merged_slices(binning, edges, place)
        return containing(binning, new), new
    old, wanted = np.array(binning.axes[place].edges), finite_array(edges, "The edges").ravel()
    found = np.abs(old - wanted[:, None]).argmin(axis=1)
    close = np.abs(old[found] - wanted) <= 1e-5 * np.diff(old).min()
    if not (len(found) > 1 and close.all() and (np.diff(found) > 0).all()):
        raise QunfoldError(
            f"The new edges must rise, and be among the present ones: "
            f"{listing((f'{edge:g}' for edge in old), 40)}."
        )
    axes, places, flow = list(binning.axes), _places(binning), int(binning.flow)
    axes[place] = replace(axes[place], edges=tuple(old[found].tolist()))
    places[place] = np.searchsorted(found, places[place] - flow, side="right") - 1 + flow
    new = Binning.of_axes(axes, binning.flow)
    is_kept = (places[place] >= 0) & (places[place] < new.shape[place])
    places[place] = np.where(is_kept, places[place], 0)
    return np.where(is_kept, _regroup(places, new)[0], -1), new


def _sliced(binning: Binning) -> tuple[list[Axis], Axis]:
    sliced = slices_of(binning)
    if sliced is None:
        raise QunfoldError(f"There are {binning}, which are no slices of two axes.")
    return sliced


def _merged_slices(binning: Binning, edges: Any, place: int) -> Binning:
    rows, across = _sliced(binning)
    if place == 0:
        return to_binning([edges, across.edges], binning.titles)
    across = replace(across, edges=to_binning(edges).axes[0].edges)
    first = np.abs(np.subtract.outer(_sliced(binning)[1].edges[:-1], across.edges[:-1])).argmin(0)
    return of_slices([rows[place] for place in first], across)


def to_true_bins(measured: Binning, true: Binning) -> Array:
    """The matrix that adds up measured bins by the true bin in which their centre lies."""
    if (measured.blocks or true.blocks) and measured.has_edges and true.has_edges:
        return _to_true_blocks(measured, true)
    if not measured.axes or len(measured.axes) != len(true.axes):
        if measured.size != true.size:
            raise QunfoldError(
                "Purity and stability need bin edges, or as many bins on both sides."
            )
        if len(set(true.categories)) == true.size and {*true.categories} == {*measured.categories}:
            return np.equal.outer(true.categories, measured.categories).astype(np.float64)
        return np.eye(true.size)
    merge = np.ones((1, 1))
    for ours, theirs in zip(measured.axes, true.axes, strict=True):
        centres = np.mean(ours.ranges(measured.flow), axis=1).clip(-1e300, 1e300)
        low, high = np.array(theirs.ranges(true.flow)).T[:, :, None]
        merge = np.kron((centres >= low) & (centres < high), merge)
    return merge


def _to_true_blocks(measured: Binning, true: Binning) -> Array:
    """Slices are matched by their ranges, and the nodes of two trees by their names."""
    merge = np.zeros((true.size, measured.size))
    for (columns, ours), (rows, theirs) in product(measured.each_grid(), true.each_grid()):
        if ours.name == theirs.name and len(ours.axes) == len(theirs.axes):
            centres, bounds = (
                ours.bounds().mean(axis=2).clip(-1e300, 1e300),
                theirs.bounds()[:, None],
            )
            merge[rows, columns] = ((centres >= bounds[..., 0]) & (centres < bounds[..., 1])).all(2)
    if not merge.any():
        raise QunfoldError("Purity and stability need blocks of the same name on both sides.")
    return merge
