"""Checks on a matrix of probabilities, and on the shots behind its columns."""

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, finite_array
from qunfold.core.errors import QunfoldError, listing

# Sums kept in single precision, as in a TH2F, drift by this much.
ROUNDING = 1e-4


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
