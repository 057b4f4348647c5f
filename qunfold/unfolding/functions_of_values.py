"""Any function of some values, with its covariance by source, to first order."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import SMALL_STEP, Array, divide, root
from qunfold.core.errors import Doubt, QunfoldError, listing, warn
from qunfold.core.linalg import principal_axes
from qunfold.core.seeds import generator
from qunfold.core.text import with_error

# So many toys show whether the function is linear within the errors. It is not if they stray from
# its tangent by this share of its error, as a ratio does whose denominator is six errors from zero.
_TOYS = 200
_CURVED = 0.3
# A smooth function's slopes on both sides of a point differ by far less than this share.
_KINK = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Derived:
    """A function of a result or of expectation values. Made by their `apply`.

    Attributes:
        values: what the function gave, with at least one axis.
        covariances: by source, over the flat values.
        warnings: those of the function; see also those of what it was applied to.
    """

    values: Array
    covariances: Mapping[str, Array]
    warnings: tuple[Doubt, ...] = ()

    @cached_property
    def covariance(self) -> Array:
        """The sum over all sources."""
        return sum(self.covariances.values(), np.zeros((self.values.size,) * 2))

    @property
    def errors(self) -> Array:
        """The total error of each value."""
        return root(np.diagonal(self.covariance)).reshape(self.values.shape)

    def __repr__(self) -> str:
        lines = list(map(with_error, self.values.ravel().tolist(), self.errors.ravel().tolist()))
        return "\n".join([listing(lines, 16), *(f"warning: {note}" for note in self.warnings)])


def apply(
    function: Callable[[Array], ArrayLike], values: Array, covariances: Mapping[str, Array]
) -> Derived:
    """G C Gᵀ for each source, with the gradient G from central differences."""
    if not callable(function) or not covariances:
        raise QunfoldError("apply takes a function of the values, and needs their uncertainties.")

    def at(point: Array) -> Array:
        with np.errstate(all="ignore"):
            given = function(point.reshape(values.shape).copy())
        try:
            return np.atleast_1d(np.asarray(given).astype(np.float64, casting="same_kind"))
        except (TypeError, ValueError):
            raise QunfoldError(
                f"A function must give real numbers to be differentiated; got {str(given)[:40]!r}."
            ) from None

    point, centre = values.ravel(), at(values)
    errors = root(sum((np.diagonal(part) for part in covariances.values()), 0 * point))
    gradient = _gradient(at, point, errors, centre)
    derived = {name: gradient @ part @ gradient.T for name, part in covariances.items()}
    used = np.flatnonzero(gradient.any(axis=0))
    if not len(used):
        return Derived(centre, derived)
    spread = principal_axes(np.sum([part[np.ix_(used, used)] for part in covariances.values()], 0))[
        0
    ]
    moves = np.zeros((_TOYS, len(point)))
    moves[:, used] = generator(0).standard_normal((_TOYS, spread.shape[1])) @ spread.T
    linear = moves @ gradient.T
    strays = np.array([(at(point + move) - centre).ravel() for move in moves]) - linear
    is_curved = ~(
        np.sqrt((strays**2).mean(axis=0)) <= _CURVED * linear.std(axis=0) + _rounding(centre)
    )
    notes = []
    if is_curved.any():
        text = (
            f"The function is far from linear within the errors in its values "
            f"{listing(np.flatnonzero(is_curved))}, as a ratio is whose denominator is near zero. "
            "Their errors do not hold. Quote the parts, or draw toys from their covariance."
        )
        notes.append(Doubt("nonlinear_function", text, is_curved))
    warn(notes)
    return Derived(centre, derived, tuple(notes))


def _rounding(centre: Array) -> Array:
    return 1e-13 * np.abs(centre.ravel())


def _gradient(at: Callable[[Array], Array], point: Array, errors: Array, centre: Array) -> Array:
    """[output, value]. It is refused where there is none."""
    steps = np.where(errors > 0, np.maximum(SMALL_STEP * errors, 1e-7 * np.abs(point)), 0.0)
    sides = np.zeros((2, centre.size, len(point)))
    for place in np.flatnonzero(steps):
        for side, sign in zip(sides, (1, -1), strict=True):
            moved = at(point + sign * steps[place] * (np.arange(len(point)) == place))
            same = moved.shape == centre.shape
            side[:, place] = sign * (moved - centre).ravel() if same else np.nan
    with np.errstate(invalid="ignore"):
        size, kinks = np.abs(sides).max(axis=(0, 2)), np.abs(sides[0] - sides[1]).max(axis=1)
    if not np.isfinite(sides).all() or not np.isfinite(centre).all():
        cause = "it is NaN or infinite at these values, or right beside them"
    elif (kinks > _KINK * size + _rounding(centre)).any():
        cause = "it has a kink, a step or an extremum at these values"
    elif steps.any() and not sides.any():
        cause = "it does not change with them, as rounding or a comparison does not"
    else:
        return divide(sides.mean(axis=0), steps)
    raise QunfoldError(f"The function cannot be differentiated: {cause}.")
