"""Sources that are known at the level of the result, and are added to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.errors import Doubt, QunfoldError, check_name, located, warn
from qunfold.core.histogram import HistogramLike, signed_histogram
from qunfold.core.matrix_checks import is_vector, to_covariance
from qunfold.response.measured import on_bins
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.settings import RESERVED

if TYPE_CHECKING:
    from qunfold.unfolding.result.result import Result


def signed_contents(result: Result, given: Any, what: str) -> Array:
    """One number for each value, from a histogram, an array or a single number."""
    if isinstance(given, Mapping):
        raise QunfoldError(f"{what} must be an array in the order of the result's labels.")
    histogram = signed_histogram(given, what)
    if not histogram.sides:
        return np.full(len(result.values), histogram.values)
    bins = result._bins
    binning = bins.binning if bins.strings is None else bins.labelled(np.arange(bins.size))
    return on_bins(histogram, binning, what, of="the result").values


def _sides(result: Result, given: Any, what: str) -> list[Array]:
    """From (up, down), or from one side alone."""
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if is_pair and all(map(np.isscalar, given)):
        # Two numbers for two bins are one side.
        is_pair = len(result.values) != 2 and isinstance(given, tuple)
    elif isinstance(given, np.ndarray):
        is_pair = given.shape == (2, len(result.values))
    sides = [side for side in given if side is not None] if is_pair else [given]
    return [signed_contents(result, side, what) for side in sides]


def outside_source(
    result: Result,
    shifts: object = None,
    covariance: HistogramLike | None = None,
    relative: object = None,
    correlated: bool = True,
) -> Uncertainty:
    """From the arguments of `Result.with_source`."""
    if sum(given is not None for given in (shifts, covariance, relative)) != 1:
        raise QunfoldError("Give exactly one of shifts, covariance and relative.")
    if not result._bins.is_fully_covered and (covariance is not None or not correlated):
        raise QunfoldError("Above ten qubits, give correlated shifts or a relative size.")
    if covariance is not None:
        if not correlated:
            raise QunfoldError("A covariance holds its correlations. Leave out `correlated`.")
        if is_vector(covariance):
            covariance = np.diag(signed_contents(result, covariance, "The variances"))
        sides = signed_histogram(covariance, "The covariance").sides
        for side in sides if len(result._binning.axes) == 1 and not result._binning.flow else ():
            if side.axes and not side.axes[0].is_index:
                side.check_same(result._binning, "the covariance", "the result")
        return Uncertainty.of_covariance(
            to_covariance(covariance, result._binning, "The covariance")
        )
    if relative is None:
        rows = _sides(result, shifts, "The shift")
    else:
        sizes = _sides(result, relative, "The relative size")
        if np.median(np.abs(sizes)) > 0.5:
            text = (
                f"A relative size of {np.median(np.abs(sizes)):.0%} is taken. If that is a "
                "percentage or a ratio, write 2 % as 0.02."
            )
            warn([Doubt("units", text)])
        rows = [size * result.values for size in sizes]
    source = result._bins.of_sides(rows, len(rows))
    return source if correlated else Uncertainty.of_covariance(np.diag(source.variances))


def with_sources(result: Result, sources: Mapping[str, Uncertainty]) -> Result:
    """The same with further sources, which widen its intervals and its bounds too."""
    if not result._budget:
        raise QunfoldError("The result has no uncertainties to add to. Unfold it with them.")
    for name in sources:
        check_name(name)
        with located(f"The source {name!r}"):
            if name in result._budget or (name in RESERVED and name != "luminosity"):
                raise QunfoldError("That name is taken. Give each source its own.")
    find, added = result._find_bounds, sum(source.variances for source in sources.values())
    if isinstance(find, _WiderBounds):
        added, find = added + find.variances, find.find
    bounds = find and _WiderBounds(find, np.asarray(added))
    return replace(result, _budget={**result._budget, **sources}, _find_bounds=bounds)


@dataclass(frozen=True, eq=False)
class _WiderBounds:
    """Bounds to whose half width some variances are added in quadrature."""

    find: Callable[[], Array]
    variances: Array

    def __call__(self) -> Array:
        low, high = self.find()
        half = np.where(np.isfinite(high), high - low, 0.0) / 2
        extra = np.sqrt(half**2 + self.variances) - half
        return np.array([(low - extra).clip(0), high + extra])
