"""Smoothness penalties: differences along the flat index, along each axis, or across bit flips."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError
from qunfold.histograms.binning import Binning

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NEIGHBOURS = ("index", "axes", "bits")
ORDERS = {"size": 0, "derivative": 1, "curvature": 2}


def lattice(binning: Binning, neighbours: str) -> tuple[int, ...]:
    """The shape of the grid on which bins are neighbours; bit strings form a 2 x 2 x ... cube."""
    if neighbours != "bits":
        return binning.shape if neighbours == "axes" else (binning.size,)
    if binning.axes or binning.size & (binning.size - 1):
        raise QunfoldError(f"neighbours='bits' needs bit strings, but the truth has {binning}.")
    return (2,) * (binning.size.bit_length() - 1)


def _differences(size: int, order: int, widths: Array | None) -> csr_array:
    """Rows of differences along one axis; with `widths`, divided as TUnfoldDensity does."""
    from scipy.sparse import csr_array, diags_array, eye_array

    if size <= order:
        return csr_array((0, size))
    rows = eye_array(size, format="csr")
    for step in range(order):
        rows = rows[1:] - rows[:-1]
        if widths is not None:
            gaps = (widths[1:] + widths[:-1]) / 2
            typical = (widths.sum() + widths[0] + widths[-1]) / (size + 2)
            rows = (diags_array(typical / (gaps[1:] + gaps[:-1] if step else gaps)) @ rows).tocsr()
    return rows


def difference_rows(
    shape: tuple[int, ...], order: int, widths: list[Array] | None = None
) -> csr_array:
    """The sparse differences along each axis of a grid, stacked."""
    from scipy.sparse import eye_array, kron, vstack

    if order == 0:
        return eye_array(math.prod(shape), format="csr")
    blocks = []
    for axis, size in enumerate(shape):
        rows = _differences(size, order, None if widths is None else widths[axis])
        if len(shape) > 1:
            faster, slower = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
            rows = kron(eye_array(slower), kron(rows, eye_array(faster)))
        blocks.append(rows)
    return vstack(blocks, format="csr")


def laplacian_modes(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors (columns) of a grid's Laplacian: products of cosines."""
    values, vectors = np.zeros(1), np.ones((1, 1))
    for size in shape:
        steps = np.arange(size)
        cosines = np.cos(np.pi * np.arange(4 * size) / (2 * size)) * math.sqrt(2 / size)
        basis = cosines[np.outer(2 * steps + 1, steps) % (4 * size)]
        basis[:, 0] /= math.sqrt(2)
        values = np.add.outer(4 * np.sin(np.pi * steps / (2 * size)) ** 2, values).ravel()
        vectors = basis if len(vectors) == 1 else np.asarray(np.kron(basis, vectors))
    return values, vectors
