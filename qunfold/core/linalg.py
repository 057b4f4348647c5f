"""Linear algebra on top of numpy alone.

scipy's wheels bring a second BLAS with its own threads. Alternating between the two leaves one
pool spinning while the other works, which on two cores doubles the time.
"""

import numpy as np

from qunfold.core.arrays import Array, divide, root

# Blocks up to this size go to LAPACK whole, since splitting them further only adds calls.
_SMALL = 64
# A variance inflated by more than this has kept under two of a double's sixteen digits.
_MOST_INFLATION = 1e14
# An eigenvalue of a correlation matrix below this share of the largest is rounding, not a degree of
# freedom. It lies well above the 1e-16 of one operation, since covariances are long products.
_RANK_TOLERANCE = 1e-11
# Added to the diagonal of a correlation matrix, this lets a singular one be factorised, even if a
# user has rounded it to five digits.
RIDGE = 2e-5
# The same for a covariance that only our own arithmetic has rounded.
ROUNDING_RIDGE = 1e-13


def _invert_lower(factor: Array) -> None:
    """In place, by halves. numpy has no inverse of a triangular matrix."""
    if len(factor) <= _SMALL:
        factor[:] = np.tril(np.linalg.inv(factor))
        return
    half = len(factor) // 2
    upper, lower = factor[:half, :half], factor[half:, half:]
    _invert_lower(upper)
    _invert_lower(lower)
    factor[half:, :half] = -(lower @ (factor[half:, :half] @ upper))


def inverse_factor(matrix: Array, *, checked: bool = True) -> Array:
    """The inverse Z of the Cholesky factor, so that the matrix's inverse is Z.T @ Z.

    Raises LinAlgError unless the matrix is positive definite: if `checked`, by more than rounding.
    """
    out: Array = np.linalg.cholesky(matrix)
    _invert_lower(out)
    if checked and not (np.diagonal(out) ** 2 * np.diagonal(matrix) < _MOST_INFLATION).all():
        raise np.linalg.LinAlgError("singular to working precision")
    return out


def ridged(noise: Array) -> Array:
    """The data's covariance with that ridge.

    Take it before adding nuisance parameters: a share of a large one would pass for noise.
    """
    return np.asarray(noise + np.diag(RIDGE * np.diagonal(noise)))


def principal_axes(covariance: Array) -> tuple[Array, Array]:
    """(S, W) with covariance = S @ S.T and W @ S = 1; one column of S a degree of freedom."""
    # The rank is judged on correlations, since variances can span many decades.
    errors = root(np.diagonal(covariance))
    inverse = divide(1.0, errors)
    spread, directions = np.linalg.eigh(covariance * np.outer(inverse, inverse))
    kept = spread > _RANK_TOLERANCE * max(spread[-1], 1.0)
    directions, widths = directions[:, kept], np.sqrt(spread[kept])
    return errors[:, None] * directions * widths, (directions / widths).T * inverse


def sample_covariance(samples: Array) -> Array:
    """The covariance of samples that stand in columns."""
    centred = samples - samples.mean(axis=1, keepdims=True)
    covariance: Array = centred @ centred.T / (samples.shape[1] - 1)
    return covariance


def excess_over(covariance: Array, other: Array) -> Array:
    """The positive part of their difference, taken in units of each bin's larger error."""
    errors = root(np.maximum(np.diagonal(covariance), np.diagonal(other)))
    inverse = divide(1.0, errors)
    excess, directions = np.linalg.eigh((covariance - other) * np.outer(inverse, inverse))
    kept = excess > _RANK_TOLERANCE
    half = errors[:, None] * directions[:, kept] * np.sqrt(excess[kept])
    return np.asarray(half @ half.T)
