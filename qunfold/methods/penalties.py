"""Smoothness penalties: differences along the flat index, along each axis, or across bit flips."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qunfold.core.arrays import Array, Mask, whole_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError
from qunfold.core.histogram import signed_histogram

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NEIGHBOURS = ("index", "axes", "bits")
ORDERS = {"size": 0, "derivative": 1, "curvature": 2}


def lattices(binning: Binning, neighbours: str) -> list[tuple[int, ...]]:
    """The shapes of the grids on which bins are neighbours; bit strings form a 2 x 2 x ... cube."""
    if neighbours == "index":
        return [(binning.size,)]
    if neighbours == "axes":
        shapes: list[tuple[int, ...]] = []
        for grid in binning.grids:
            # The loose bins of a tree have no neighbours.
            shapes += [(1,)] * grid.loose if binning.blocks and grid.loose else [grid.shape]
        return shapes
    if binning.axes or binning.blocks or binning.size & (binning.size - 1):
        raise QunfoldError(f"neighbours='bits' needs bit strings, but the truth has {binning}.")
    return [(2,) * (binning.size.bit_length() - 1)]


def penalty_rows(binning: Binning, neighbours: str, order: int, density: bool) -> csr_array:
    """The differences that TUnfold penalises. None of them links two blocks."""
    from scipy.sparse import block_diag, csr_array, diags_array

    shapes = lattices(binning, neighbours)
    if neighbours == "bits" and order == 2 and not density:
        flips = _difference_rows(shapes[0], 1)
        return flips.T @ flips
    if not density:
        return block_diag([_difference_rows(shape, order) for shape in shapes], format="csr")
    if not any(grid.axes for grid in binning.grids) or shapes != lattices(binning, "axes"):
        raise QunfoldError(
            "density=True needs bin widths: build the response from histograms, and leave "
            "neighbours at 'axes'."
        )
    # An axis of a histogram has both flow bins for TUnfold, even where they are not unfolded.
    blocks = [
        _difference_rows(grid.shape, order, grid.widths(), counts_flows=not grid.name)
        if grid.axes or not order
        else csr_array((0, grid.size))
        for grid in binning.grids
    ]
    return block_diag(blocks, format="csr") @ diags_array(1 / binning.volumes())


def _differences(size: int, order: int, widths: Array | None, counts_flows: bool) -> csr_array:
    """Rows of differences along one axis; with `widths`, divided as TUnfoldDensity does."""
    from scipy.sparse import csr_array, diags_array, eye_array

    if size <= order:
        return csr_array((0, size))
    rows = eye_array(size, format="csr")
    for step in range(order):
        rows = rows[1:] - rows[:-1]
        if widths is not None:
            gaps = (widths[1:] + widths[:-1]) / 2
            typical = np.pad(widths, int(counts_flows), mode="edge").mean()
            rows = (diags_array(typical / (gaps[1:] + gaps[:-1] if step else gaps)) @ rows).tocsr()
    return rows


def _difference_rows(
    shape: tuple[int, ...],
    order: int,
    widths: list[Array] | None = None,
    *,
    counts_flows: bool = True,
) -> csr_array:
    """The sparse differences along each axis of a grid, stacked."""
    from scipy.sparse import eye_array, kron, vstack

    if order == 0:
        return eye_array(math.prod(shape), format="csr")
    blocks = []
    for axis, size in enumerate(shape):
        rows = _differences(size, order, None if widths is None else widths[axis], counts_flows)
        if len(shape) > 1:
            faster, slower = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
            rows = kron(eye_array(slower), kron(rows, eye_array(faster)))
        blocks.append(rows)
    return vstack(blocks, format="csr")


def laplacian_modes(shapes: list[tuple[int, ...]]) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors (columns) of the Laplacian of some grids."""
    from scipy.linalg import block_diag

    values, vectors = zip(*map(_cosines, shapes), strict=True)
    return np.concatenate(values), vectors[0] if len(shapes) == 1 else block_diag(*vectors)


def _cosines(shape: tuple[int, ...]) -> tuple[Array, Array]:
    values, vectors = np.zeros(1), np.ones((1, 1))
    for size in shape:
        steps = np.arange(size)
        cosines = np.cos(np.pi * np.arange(4 * size) / (2 * size)) * math.sqrt(2 / size)
        basis = cosines[np.outer(2 * steps + 1, steps) % (4 * size)]
        basis[:, 0] /= math.sqrt(2)
        values = np.add.outer(4 * np.sin(np.pi * steps / (2 * size)) ** 2, values).ravel()
        vectors = basis if len(vectors) == 1 else np.asarray(np.kron(basis, vectors))
    return values, vectors


def checked_penalty(penalty: Any) -> tuple[tuple[float, ...], ...] | None:
    """A user's matrix, in a form that a frozen method can keep."""
    if penalty is None:
        return None
    given = penalty.toarray() if hasattr(penalty, "toarray") else penalty
    rows = signed_histogram(given, "The penalty").in_range
    if rows.ndim != 2 or not rows.size:
        raise QunfoldError("The penalty must be a matrix, with a column for each true bin.")
    return tuple(map(tuple, rows.tolist()))


def checked_bins(bins: Sequence[int] | None) -> tuple[int, ...] | None:
    """The same for the bins to which a penalty is limited."""
    places = None if bins is None else tuple(whole_number(n, "A penalized bin", 0) for n in bins)
    if places == ():
        raise QunfoldError("No bin is penalized. Set tau=0 instead.")
    return places


def rows_within(rows: Any, is_free: Mask, bins: Sequence[int] | None) -> csr_array:
    """The rows of a penalty that touch no free bin, and lie within the given ones."""
    from scipy.sparse import csr_array

    rows, size = csr_array(np.array(rows) if isinstance(rows, tuple) else rows), len(is_free)
    if rows.shape[1] != size:
        raise QunfoldError(
            f"The penalty has {rows.shape[1]} columns, but there are {size} true bins."
        )
    if bins is not None:
        whole_number(max(bins), "A penalized bin", 0, size - 1)
        is_free = is_free | ~np.isin(np.arange(size), bins)
    kept: csr_array = rows[abs(rows) @ is_free == 0] if is_free.any() else rows
    return kept
