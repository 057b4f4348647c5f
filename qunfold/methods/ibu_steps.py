"""The iterations of IBU, and their exact derivatives by the data and by the response."""

import math
from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from qunfold.core.arrays import TINY, Array, Indices, Mask, along_rows, divide, is_positive
from qunfold.histograms.binning import Binning
from qunfold.methods.priors.family import has_simulation
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Derivative, Model

# Up to this many bins, bookkeeping costs more than it saves.
SMALL = 64
# Past this many, a batch takes long enough to repay a smaller copy of the response.
_MANY_BINS = 256
# That copy is made through a dense array, which stays within 64 MB.
_MOST_COPIED_CELLS = 2**22


class Step(NamedTuple):
    """One iteration: after = before * growth."""

    before: Array
    inverse_folded: Array
    growth: Array
    after: Array


def iterate(response: Model, data: Array, prior: Array) -> Iterator[Step]:
    """The iterations, without end. Negative data count as zero."""
    data = np.maximum(data, 0.0)
    inverse_efficiency = along_rows(response.inverse_efficiency, data)
    values = prior if prior.ndim == data.ndim else prior[:, None]
    if data.ndim == 2 and len(data) > _MANY_BINS and isinstance(response, MatrixModel):
        response, data = _without_empty_rows(response, data)
    fold, backfold = response.operators()
    for done in count():
        folded = fold(values)
        inverse_folded = np.reciprocal(folded) if is_positive(folded) else divide(1.0, folded)
        growth = backfold(data * inverse_folded)
        growth *= inverse_efficiency
        after = values * growth
        if done % 8 == 7:
            # Left to decay, empty bins reach subnormal numbers, which are very slow.
            after[np.abs(after) < TINY] = 0.0
        yield Step(values, inverse_folded, growth, after)
        values = after


def stacked(steps: Sequence[Step]) -> tuple[Array, Array, Array]:
    """`before`, `inverse_folded` and `growth`, each with a row for every step."""
    before, inverse_folded, growth, _ = zip(*steps, strict=True)
    return np.array(before), np.array(inverse_folded), np.array(growth)


def _without_empty_rows(response: MatrixModel, data: Array) -> tuple[Model, Array]:
    """Bins that are empty in a whole batch add nothing to a step, and a peaked state has many."""
    is_filled = data.any(axis=1)
    if not 0 < is_filled.mean() < 0.7 or math.prod(response.shape) > _MOST_COPIED_CELLS:
        return response, data
    rows, true = np.where(is_filled, is_filled.cumsum() - 1, -1), response.shape[1]
    return response.merged(rows, np.arange(true), (int(is_filled.sum()), true)), data[is_filled]


def run(response: Model, data: Array, prior: Array, iterations: int) -> Array:
    """The values after so many iterations."""
    return next(islice(iterate(response, data, prior), iterations - 1, None)).after


def is_alive(values: Array) -> Mask:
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


def by_data(response: Model, data: Array, steps: list[Step]) -> Array:
    """The Jacobian, forwards through the iterations.

    It is carried as [measured, true], times the root of the data: then one array is both what a
    step adds and the half of what couples true bins.
    Empty measured bins couple nothing, and come last.
    """
    matrix, size, filled = response.matrix, response.shape[1], np.count_nonzero(data)
    before, inverse_folded, growth = stacked(steps)
    scales, row_scale = before * response.inverse_efficiency, np.sqrt(data + (data == 0))
    weights, keeps = row_scale * inverse_folded, divide(growth, scales)
    order = np.argsort(data == 0, kind="stable") if filled < len(data) else slice(None)
    matrix, weights = matrix[order], weights[:, order, None]
    # Bins that have drained away for good are dropped, which for sparse truths is most.
    later = np.vstack([steps[-1].after, before[::-1]]) if size > SMALL else None
    needed = None if later is None else np.logical_or.accumulate(is_alive(later))[::-1]
    bins, (coupling,) = np.arange(size), _buffers(1, size, size)
    diagonal = np.einsum("ii->i", coupling)
    total, added, carried = _buffers(3, *matrix.shape)
    np.multiply(matrix, weights[0], out=total)
    total *= scales[0]
    for index in range(1, len(steps)):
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
        if size > SMALL and 2 * filled < len(bins):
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


def by_response(response: Model, data: Array, steps: list[Step]) -> Derivative:
    """Backwards through the iterations, each of which adds a term of either kind."""
    filled, values = np.flatnonzero(data), steps[-1].after
    coupling, (measured, size) = response.matrix[filled], response.shape
    inverse_efficiency = response.inverse_efficiency
    alive = np.flatnonzero(is_alive(values))
    # The prior's scale is arbitrary; on that of the data the terms compress evenly.
    scales = np.ones((len(steps), 1))
    scales[0] = values.sum() / steps[0].before.sum() or 1.0
    ratios = np.array([data * step.inverse_folded for step in steps]) / scales
    priors = np.array([step.before for step in steps]) * scales
    folded = _Terms(priors, (len(alive), len(filled)))
    backfolded = _Terms(ratios, (len(alive), size))
    sensitivity, by_efficiency = np.eye(size)[alive], np.zeros((len(alive), size))
    for index, step in reversed(list(enumerate(steps))):
        by_ratio = sensitivity * (step.before * inverse_efficiency)
        by_folded = by_ratio @ coupling.T
        by_folded *= -(data * step.inverse_folded * step.inverse_folded)[filled]
        folded.add(index, by_folded, 1 / scales[index, 0])
        backfolded.add(index, by_ratio, scales[index, 0])
        by_efficiency -= by_ratio * step.growth
        if index:
            # A bin that is zero stays so, however much it would grow.
            sensitivity *= step.growth * (step.before != 0)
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


def rough_estimate(response: Model, binning: Binning, data: Array) -> Array:
    """Ten iterations from the simulation, or from a flat truth, for a fit to start from."""
    is_simulated = has_simulation(response, binning)
    prior = np.maximum(response.truth, 0.0) if is_simulated else np.ones(binning.size)
    return run(response, data, prior + 1e-6 * prior.mean(), 10).clip(0)
