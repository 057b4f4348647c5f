"""Array types, and the checks that every numeric input passes."""

import math
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qunfold.core.errors import QunfoldError, listing

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Rng: TypeAlias = np.random.Generator

# Anything smaller counts as zero, so that its inverse and that squared stay finite.
TINY = 1e-140
# The step of a finite difference, in standard deviations. Curvature and rounding then both stay
# far below the precision to which an uncertainty matters.
SMALL_STEP = 1e-4


def finite_array(source: object, what: str) -> Array:
    """A private float copy of `source`, which must hold only finite real numbers."""
    if isinstance(source, np.ma.MaskedArray) and np.ma.is_masked(source):
        raise QunfoldError(f"{what} has masked entries. Fill them with numbers first.")
    try:
        raw = np.asarray(source)
        if raw.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise QunfoldError(
            f"{what} must be real numbers, in rows of one length; got {str(source)[:60]!r}."
        ) from None
    if not np.isfinite(array).all():
        places = np.argwhere(~np.isfinite(np.atleast_1d(array)))[:9].tolist()
        raise QunfoldError(f"{what} is NaN or infinite at {listing(places)}. Mend those entries.")
    return array


def whole_number(value: object, what: str, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int within the bounds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise QunfoldError(f"{what} must be a whole number {span}; got {value!r}.")
    return int(value)


def real_number(value: object, what: str, least: float = 0.0) -> float:
    """`value` as a finite float that is not below `least`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and number >= least:
            return number
    bound = f" of at least {least:g}" if math.isfinite(least) else ""
    raise QunfoldError(f"{what} must be a finite number{bound}; got {value!r}.")


def is_positive(values: Array) -> bool:
    """Whether there are values, and all lie above what counts as zero."""
    return values.size > 0 and values.item(values.argmin()) > TINY


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is zero."""
    # Most have no zero, which takes a fifth of the time to see.
    if not (isinstance(denominator, np.ndarray) and is_positive(denominator)):
        denominator = np.where(np.abs(denominator) > TINY, denominator, np.inf)
    quotient: Array = numerator / denominator
    return quotient


def along_rows(vector: Array, like: Array) -> Array:
    """`vector` shaped to broadcast against `like`, which is one vector or a column of each."""
    return vector if like.ndim == 1 else vector[:, None]


def row_blocks(size: int) -> list[slice]:
    """Rows of a covariance that are worked on at a time. A whole one may take 512 MB."""
    return [slice(start, start + 256) for start in range(0, size, 256)]


def root(variances: Array) -> Array:
    """Standard deviations; rounding can leave a variance just below zero."""
    return np.sqrt(np.maximum(variances, 0.0))


def read_only(array: Array) -> Array:
    """The same array, locked against writing."""
    array.setflags(write=False)
    return array


def falling(values: Array) -> Indices:
    """The order from the largest value down, keeping the order of equal ones."""
    return np.argsort(-values, kind="stable")


def is_fractional(values: Array) -> bool:
    """Whether any value is not a whole number, allowing for rounding."""
    return bool((np.abs(values - np.rint(values)) > 1e-6).any())
