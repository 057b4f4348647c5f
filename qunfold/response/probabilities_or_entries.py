"""Telling a matrix of probabilities from one of simulated entries, which no file says."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.histogram import Histogram
from qunfold.core.matrix_checks import ROUNDING, check_probabilities, shots_per_column
from qunfold.readout.calibration import PROBABILITY_SUM

# No ordinary response measures a smaller share of its truth than this.
_LEAST_EFFICIENCY = 0.05
# Nor, whatever its negative weights, a larger one.
_MOST_EFFICIENCY = 1.05
# Columns follow the truth if dividing by it takes away this share of their spread.
_FOLLOWING = 0.5

AS_PROBABILITIES = (
    "The matrix is far from the size of its truth histogram, and no column sums to more than 1. It "
    "is taken as P(measured | true), with that histogram as the prior."
)
BY_ROWS = (
    "The matrix is normalised in each measured bin, and must be so in each true one, or not at "
    "all. If its x axis is the truth, say truth_axis='x'."
)
WITHOUT_STATISTICS = " Its own statistics are unknown, and are left out."


def can_be_probabilities(matrix: Array) -> bool:
    """Whether the entries are fractions, and no column sums to much over 1."""
    is_fractional = (matrix % 1).any() or (matrix.sum(axis=0) == 1).all()
    # Either way round, so that a transposed matrix is told so.
    largest_sum = min(matrix.sum(axis=0).max(), matrix.sum(axis=1).max())
    return bool(is_fractional and matrix.max() <= 1 + ROUNDING and largest_sum < PROBABILITY_SUM)


def _follows(sums: Array, truth: Array) -> bool:
    """Whether the columns have the truth's shape, as simulated entries of any weight do."""
    filled = (sums > 0) & (truth > 0)
    if filled.sum() < 2:
        return False
    alone, over_truth = np.log(sums[filled]), np.log(sums[filled] / truth[filled])
    return bool(over_truth.std() < _FOLLOWING * alone.std())


def is_constant(sums: Array) -> bool:
    """Whether several sums that are not zero agree up to rounding."""
    filled = sums[sums != 0]
    return len(filled) > 1 and bool(np.ptp(filled) < 10 * ROUNDING * filled.max())


def is_normalised(matrix: Array, truth: Array) -> bool:
    """Whether a matrix that comes with a truth can only hold probabilities."""
    sums = matrix.sum(axis=0)
    if not can_be_probabilities(matrix) or _follows(sums, truth) or truth.sum() <= 0:
        return False
    if np.allclose(sums[sums != 0], 1, atol=ROUNDING):
        return not np.allclose(truth[sums != 0], 1, atol=ROUNDING)
    efficiency = sums.sum() / truth.sum()
    return bool(efficiency < min(_LEAST_EFFICIENCY, sums.mean()) or efficiency > _MOST_EFFICIENCY)


def is_whole(total: float) -> bool:
    """Whether a sum is that of fractions or of percentages."""
    return bool(np.isclose(total, [1, 100], 10 * ROUNDING).any())


def has_normalised_rows(matrix: Array) -> bool:
    """Whether each measured bin sums to 1 or to 100, and the true ones do not."""
    rows = matrix.sum(axis=1)
    return is_constant(rows) and is_whole(rows.max()) and not is_constant(matrix.sum(axis=0))


def check_normalisation(matrix: Array, truth: Array) -> None:
    """Refuse a matrix beside its truth that is normalised in a way that cannot be undone."""
    is_as_large = _LEAST_EFFICIENCY * truth.sum() < matrix.sum() < _MOST_EFFICIENCY * truth.sum()
    if has_normalised_rows(matrix) and not _follows(matrix.sum(axis=0), truth):
        if (matrix % 1).any() or not is_as_large:
            raise QunfoldError(BY_ROWS)
    elif is_whole(matrix.sum()) and (matrix % 1).any() and not is_as_large:
        raise QunfoldError(
            f"The whole matrix is normalised to {matrix.sum():.3g}, and its truth is not, so "
            "the efficiency is lost. Give the matrix as it was filled, or `efficiency` for `truth`."
        )


def doubts(matrix: Array, truth: Array | None) -> list[str]:
    """A warning about a matrix that is taken as entries, but may be normalised."""
    sums = matrix.sum(axis=0)
    if truth is None:
        if has_normalised_rows(matrix):
            return [BY_ROWS]
        if not can_be_probabilities(matrix) or np.median(sums) < 4 * _LEAST_EFFICIENCY:
            return []
        return [
            Doubt(
                "response_normalisation",
                "Each column of the migration matrix sums to 1 or less, and is taken as simulated "
                "entries that are all measured. If it holds probabilities, use "
                "Response.from_probabilities, or give its truth.",
            )
        ]
    is_small = can_be_probabilities(matrix) and truth.mean() > 1 + ROUNDING
    # Against a flat truth nothing shows whether columns follow it, and only their size can tell.
    most = _FOLLOWING if np.ptp(truth) > _FOLLOWING * truth.mean() else _LEAST_EFFICIENCY
    in_percent = sums.max() < 100 * (1 + ROUNDING) < most * truth.mean()
    is_scaled = is_constant(sums) and not is_constant(truth)
    if _follows(sums, truth) or not (is_small or in_percent or is_scaled):
        return []
    return [
        Doubt(
            "response_normalisation",
            "The columns of the migration matrix do not follow its truth histogram, and are "
            f"taken as simulated entries, with an efficiency of {sums.sum() / truth.sum():.2g}. "
            "If they are normalised, multiply each probability by its true bin's entries.",
        )
    ]


def as_entries(
    matrix: Histogram, kept: tuple[slice, ...], truth: Array, shots: ArrayLike | None
) -> Histogram:
    """The entries that a truth would leave in a matrix of probabilities."""
    check_probabilities(matrix.values[kept], "The matrix", lossless=False)
    if shots is not None:
        spread: Array = matrix.values[kept] / shots_per_column(shots, len(truth))
    else:
        spread = matrix.variances[kept] * (not matrix.is_unweighted)
    values, variances = np.zeros((2, *matrix.values.shape))
    values[kept], variances[kept] = matrix.values[kept] * truth, spread * truth**2
    return replace(matrix, values=values, variances=variances, is_bare=False, unlisted=None)
