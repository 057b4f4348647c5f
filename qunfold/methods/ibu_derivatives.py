"""IBU's exact derivatives by the data and by the response, through all of its iterations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qunfold.core.arrays import TINY, Array, Indices, Mask, divide
from qunfold.response.model import Derivative, Model

# Up to this many bins, bookkeeping costs more than it saves.
_FEW_BINS = 64


class Steps(NamedTuple):
    """A row for each iteration, which turns `before` into before * growth; and the last values."""

    before: Array
    inverse_folded: Array
    growth: Array
    values: Array

    @classmethod
    def of(cls, response: Model, data: Array, history: Array) -> Steps:
        """From the prior and the values after each iteration, in rows."""
        inverse_folded = divide(1.0, response.fold(history[:-1].T))
        growth = response.backfold(data[:, None] * inverse_folded).T * response.inverse_efficiency
        return cls(history[:-1], inverse_folded.T, growth, history[-1])


def _is_alive(values: Array) -> Mask:
    """Whether a bin is above the rounding error of the largest."""
    return np.asarray(np.abs(values) >= 1e-16 * np.abs(values).max(axis=-1, keepdims=True))


def _widen(part: Array, columns: Indices, size: int) -> Array:
    if len(columns) == size:
        return part
    whole = np.zeros((len(part), size))
    whole[:, columns] = part
    return whole


def _buffers(count: int, rows: int, columns: int) -> Array:
    """Rows a power of two apart collide in the cache, so they are padded."""
    return np.empty((count, rows, columns + 8 * (columns % 256 == 0)))[:, :, :columns]


def by_data(response: Model, data: Array, steps: Steps) -> Array:
    """The Jacobian, forwards through the iterations.

    It is carried as [measured, true], times the root of the data: then one array is both what a
    step adds and the half of what couples true bins.
    Empty measured bins couple nothing, and come last.
    """
    matrix, size, filled = response.matrix, response.shape[1], np.count_nonzero(data)
    before, inverse_folded, growth, values = steps
    scales, row_scale = before * response.inverse_efficiency, np.sqrt(data + (data == 0))
    weights, keeps = row_scale * inverse_folded, divide(growth, scales)
    order = np.argsort(data == 0, kind="stable") if filled < len(data) else slice(None)
    matrix, weights = matrix[order], weights[:, order, None]
    # Bins that have drained away for good are dropped, which for sparse truths is most.
    later = np.vstack([values, before[::-1]]) if size > _FEW_BINS else None
    needed = None if later is None else np.logical_or.accumulate(_is_alive(later))[::-1]
    bins, (coupling,) = np.arange(size), _buffers(1, size, size)
    diagonal = np.einsum("ii->i", coupling)
    total, added, carried = _buffers(3, *matrix.shape)
    np.multiply(matrix, weights[0], out=total)
    total *= scales[0]
    for index in range(1, len(before)):
        if needed is not None and np.count_nonzero(needed[index]) < 0.8 * len(bins):
            kept = np.flatnonzero(needed[index, bins])
            bins, matrix, total = bins[kept], matrix.take(kept, 1), total.take(kept, 1)
            scales, keeps = scales[:, kept], keeps[:, kept]
            (added, carried), (coupling,) = (
                _buffers(2, *matrix.shape),
                _buffers(1, len(bins), len(bins)),
            )
            diagonal = np.einsum("ii->i", coupling)
        half = np.multiply(matrix, weights[index], out=added)[:filled]
        if size > _FEW_BINS and 2 * filled < len(bins):
            np.matmul(total @ half.T, half, out=carried)
            total *= keeps[index]
            added += total
        else:
            np.matmul(half.T, half, out=coupling)
            diagonal -= keeps[index]
            np.matmul(total, coupling, out=carried)
        added -= carried
        added *= scales[index]
        total, added = added, total
    if not isinstance(order, slice):
        total = total[np.argsort(order)]
    total /= row_scale[:, None]
    return _widen(total, bins, size).T


def by_response(response: Model, data: Array, steps: Steps) -> Derivative:
    """Backwards through the iterations, each of which adds a term of either kind."""
    filled, (before, inverse_folded, growth, values) = np.flatnonzero(data), steps
    coupling, (measured, size) = response.matrix[filled], response.shape
    inverse_efficiency = response.inverse_efficiency
    alive = np.flatnonzero(_is_alive(values))
    # The prior's scale is arbitrary; on that of the data the terms compress evenly.
    scales = np.ones((len(before), 1))
    scales[0] = values.sum() / before[0].sum() or 1.0
    ratios = data * inverse_folded / scales
    priors = before * scales
    folded = _Terms(priors, (len(alive), len(filled)))
    backfolded = _Terms(ratios, (len(alive), size))
    sensitivity, by_efficiency = np.eye(size)[alive], np.zeros((len(alive), size))
    for index in reversed(range(len(before))):
        by_ratio = sensitivity * (before[index] * inverse_efficiency)
        by_folded = by_ratio @ coupling.T
        by_folded *= -(data * inverse_folded[index] * inverse_folded[index])[filled]
        folded.add(index, by_folded, 1 / scales[index, 0])
        backfolded.add(index, by_ratio, scales[index, 0])
        by_efficiency -= by_ratio * growth[index]
        if index:
            # A bin that is zero stays so, however much it would grow.
            sensitivity *= growth[index] * (before[index] != 0)
            sensitivity += by_folded @ coupling
            sensitivity[np.abs(sensitivity) < TINY] = 0.0
    return Derivative(
        [(_widen(part, filled, measured), vector) for part, vector in folded.finish()],
        [*backfolded.finish(), (by_efficiency, np.ones(measured))],
        bins=alive,
    )


class _Terms:
    """A sum of (matrix, vector) terms, kept in the few directions that the vectors span.

    The vectors converge with the iterations, so memory does not grow with their number.
    """

    def __init__(self, vectors: Array, shape: tuple[int, int]) -> None:
        size = np.abs(vectors).max(axis=0)
        left, singular, right = np.linalg.svd(divide(vectors, size), full_matrices=False)
        # Each direction costs whole matrix products, so large problems keep four digits.
        kept = singular >= singular[0] * (1e-13 if vectors.shape[1] <= 256 else 1e-4)
        self.mixing, self.vectors = (left * singular)[:, kept], right[kept] * size
        self.shape = shape
        self.sums = np.zeros((len(self.vectors), shape[0] * shape[1]))
        self.waiting: list[tuple[Array, Array]] = []

    def add(self, index: int, matrix: Array, scale: float) -> None:
        self.waiting.append((self.mixing[index] * scale, matrix.ravel()))
        if len(self.waiting) >= max(len(self.vectors), 4):
            self._flush()

    def _flush(self) -> None:
        if self.waiting:
            mixing, matrices = zip(*self.waiting, strict=True)
            self.sums += np.array(mixing).T @ np.array(matrices)
            self.waiting.clear()

    def finish(self) -> list[tuple[Array, Array]]:
        self._flush()
        return list(zip(self.sums.reshape(len(self.sums), *self.shape), self.vectors, strict=True))
