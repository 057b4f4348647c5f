"""The covariance that a matrix's finite simulation, or calibration, gives a result or a fold.

Its filled cells, misses and fakes fluctuate independently, and are propagated to first order.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.response.model import Derivative

if TYPE_CHECKING:
    from qunfold.response.matrix import MatrixModel

_Terms: TypeAlias = list[tuple[Array, Array]]


def of_result(model: MatrixModel, derivative: Derivative) -> Array:
    """For a result with this derivative by the response."""
    total, by_truth = _of_cells(model, derivative)
    total += _of_independent(by_truth, model.misses.variances)
    by_fakes = derivative.fakes
    if derivative.reco is not None:
        by_fakes = derivative.reco if by_fakes is None else by_fakes + derivative.reco
    if by_fakes is not None:
        total += _of_independent(by_fakes, model.unmatched.variances)
    return np.asarray((total + total.T) / 2)


def of_fold(model: MatrixModel, truth: Array) -> Array:
    """For the fold of a truth."""
    if model.is_exact:
        return np.zeros((model.shape[0],) * 2)
    # An entry adds to its own measured bin, and dilutes all others of its true bin.
    cells = model.spread(model.cells.variances)
    generated = cells.sum(axis=0) + model.misses.variances
    half = model.fold(((model.matrix * generated / 2 - cells) * divide(truth, model.truth) ** 2).T)
    return np.asarray(np.diag(model.sample_variances(truth)) + half + half.T)


def _of_independent(derivative: Array, variances: Array) -> Array:
    shifts = derivative * root(variances)
    return np.asarray(shifts @ shifts.T)


def _of_cells(model: MatrixModel, derivative: Derivative) -> tuple[Array, Array]:
    """The covariance from the cells, and the derivative by an entry anywhere in a column."""
    inverse_truth = divide(1.0, model.truth)
    left: _Terms = [(matrix, vector * inverse_truth) for matrix, vector in derivative.folded]
    right: _Terms = [(matrix * inverse_truth, vector) for matrix, vector in derivative.backfolded]
    # Such an entry, or a miss, raises that bin's truth and dilutes R.
    by_truth = np.zeros((len(left[0][0]), model.shape[1]))
    if derivative.truth is not None and not model.fixed_shots:
        by_truth += derivative.truth
    for matrix, vector in left:
        by_truth -= model.backfold(matrix.T).T * vector
    for matrix, vector in right:
        by_truth -= matrix * model.backfold(vector)
    # Each term costs two matrix products, so those that are alike in all measured bins are joined.
    by_column = sum((matrix for matrix, vector in right if (vector == 1).all()), by_truth)
    right = [(matrix, vector) for matrix, vector in right if (vector != 1).any()]
    right.append((by_column, np.ones(model.shape[0])))
    if derivative.reco is not None:
        left.append((derivative.reco, np.ones(model.shape[1])))
    return _cell_covariance(left, right, model.spread(model.cells.variances)), by_truth


def _cell_covariance(left: _Terms, right: _Terms, variances: Array) -> Array:
    """Sum of D[:, j, k] var[j, k] D[:, j, k].T, up to its antisymmetric part.

    D[i, j, k] = sum(A[i, j] a[k] for left terms) + sum(B[i, k] b[j] for right terms).
    """
    left_matrices, left_vectors = (np.array(part) for part in zip(*left, strict=True))
    right_matrices, right_vectors = (np.array(part) for part in zip(*right, strict=True))
    total = np.zeros((left_matrices.shape[1],) * 2)
    # IBU's left terms are zero in empty measured bins, of which a peaked state has many.
    used = np.flatnonzero(left_matrices.any(axis=(0, 1)))
    left_matrices, used_variances = left_matrices.take(used, axis=2), variances[used]
    for matrix, vector in zip(left_matrices, left_vectors, strict=True):
        weights = (left_vectors * vector) @ used_variances.T
        total += np.einsum("pij,pj->ij", left_matrices, weights) @ matrix.T
    for matrix, vector in right:
        weights = (right_vectors * vector) @ variances
        paired = np.einsum("pik,pk->ik", right_matrices, weights)
        crossed = left_matrices @ (used_variances * vector[used, None])
        paired += 2 * np.einsum("pik,pk->ik", crossed, left_vectors)
        total += paired @ matrix.T
    return total
