"""Checks on the matrices that users give: covariances, and probabilities with their shots."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import Array, divide, finite_array
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, listing
from qunfold.core.histogram import (
    Histogram,
    HistogramLike,
    is_uhi,
    labels_of,
    to_histogram,
    without_pyroot,
)

# How far correlations may be from symmetric, and their eigenvalues below zero. A matrix that was
# stored in single precision passes.
_ROUNDING = 1e-5

# Sums kept in single precision, as in a TH2F, drift by this much.
ROUNDING = 1e-4


def to_covariance(source: HistogramLike, binning: Binning, what: str) -> Array:
    """A checked covariance matrix on the given bins, from an array or a 2-D histogram."""
    matrix = matrix_of(source, binning, what)
    if matrix.shape != (binning.size, binning.size):
        raise QunfoldError(f"{what} has shape {matrix.shape}, but there are {binning.size} bins.")
    scale = divide(1.0, np.sqrt(np.abs(np.diagonal(matrix))))
    correlation = matrix * np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise QunfoldError(f"{what} is not symmetric. Give the whole matrix, not a triangle.")
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise QunfoldError(
            f"{what} is not positive semi-definite, so it gives negative variances. "
            "If it was rounded, give it with all its digits."
        )
    return (matrix + matrix.T) / 2


def is_vector(source: HistogramLike) -> bool:
    """Whether what was given as a covariance is only its diagonal."""
    if isinstance(source, Histogram):
        return len(source.sides) == 1
    if is_uhi(source):
        return len(without_pyroot(source).axes) == 1
    return finite_array(source, "The covariance").ndim == 1


def matrix_of(source: HistogramLike, binning: Binning, what: str) -> Array:
    """The bare entries. Variances are not looked at: for negative entries they mean nothing."""
    if isinstance(source, Histogram):
        return _by_label(source.in_range, [side.categories for side in source.sides], binning, what)
    if not is_uhi(source):
        return finite_array(source, what)
    source = without_pyroot(source)
    assert is_uhi(source)
    has_flow_apart = binning.flow and len(source.axes[0]) != binning.size
    matrix = finite_array(source.values(flow=has_flow_apart), what)
    labelled = [labels_of(axis) for axis in source.axes]
    if matrix.ndim != 2 or has_flow_apart or not all(labelled):
        return matrix
    kept = matrix[np.ix_(*map(list, labelled))]
    if np.count_nonzero(kept) < np.count_nonzero(matrix):
        return matrix
    return _by_label(kept, [tuple(by_place.values()) for by_place in labelled], binning, what)


def in_order_of_data(source: HistogramLike, data: object) -> HistogramLike:
    """A bare matrix with the labels of its data, so that it follows when those are reordered."""
    if is_uhi(source) or not isinstance(data, Histogram) or not data.sides[0].categories:
        return source
    given = to_histogram(source, "The covariance")
    if given.sides[0].categories or given.in_range.shape != data.values.shape * 2:
        return source
    return Histogram(given.in_range, given.in_range, data.sides * 2)


def _by_label(matrix: Array, labels: list[tuple[str, ...]], binning: Binning, what: str) -> Array:
    if matrix.ndim != 2 or not all(labels) or not (binning.categories or binning.width):
        return matrix
    if binning.size > limits.MATRIX_BINS:
        return matrix
    places = {binning.label(index): index for index in range(binning.size)}
    unknown = [label for side in labels for label in side if label not in places]
    if unknown:
        raise QunfoldError(f"{what} has the label {unknown[0]!r}, but there are {binning}.")
    ordered = np.zeros((binning.size, binning.size))
    ordered[np.ix_(*([places[label] for label in side] for side in labels))] = matrix
    return ordered


def check_probabilities(matrix: Array, what: str, *, lossless: bool) -> None:
    """Refuse a matrix whose columns are not probabilities."""
    if (matrix < 0).any():
        raise QunfoldError(f"{what} is negative at {listing(np.argwhere(matrix < 0).tolist())}.")
    sums = matrix.sum(axis=0)
    off = np.abs(sums - 1) > ROUNDING
    if off.any() and np.allclose(matrix.sum(axis=1), 1, atol=ROUNDING):
        raise QunfoldError(
            f"{what}: the rows, not the columns, sum to 1. It must be [measured, true], "
            "so transpose it."
        )
    wrong = np.flatnonzero(off if lossless else off & (sums > 1))
    if len(wrong) or not matrix.any():
        found = listing(f"column {i} sums to {sums[i]:.6g}" for i in wrong) or "it is empty"
        raise QunfoldError(
            f"{what} does not hold probabilities: {found}. Each column must sum to "
            f"{'1' if lossless else 'at most 1'}; for counts, use Response or from_calibration."
        )


def shots_per_column(shots: ArrayLike, columns: int) -> Array:
    """The shots behind each column, from one number or one a column."""
    values = finite_array(shots, "shots")
    if values.shape not in ((), (columns,)) or (values < 1).any():
        raise QunfoldError(f"shots must be a number of at least 1, or {columns} such numbers.")
    return np.broadcast_to(values, columns).copy()
