"""Mistakes that a histogram shows by itself: lost weights, bin widths, and other units."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from itertools import combinations

import numpy as np

from qunfold.core.arrays import Array, is_fractional
from qunfold.core.errors import Doubt, QunfoldError, listing
from qunfold.core.histogram import Histogram

PER_WIDTH = (
    "Unfolding needs bin contents. Multiply by the widths, or read a spectrum with `per_width`."
)
# Numbers that were printed with three digits agree to this.
_PRINTED = 0.01
# Systematics or correlations change no variance by so much, in the same way in every bin.
_OTHER_UNITS = 10.0


def _is_constant(values: Array, within: float = _PRINTED) -> bool:
    return bool(np.ptp(values) <= within * values.min())


def _is_per_width(histogram: Histogram) -> bool:
    """Entries of one weight have that weight as variance over value, unless it was divided."""
    filled = (histogram.values > 0) & (histogram.variances > 0)
    if histogram.is_bare or filled.sum() < 2:
        return False
    weights = histogram.variances[filled] / histogram.values[filled]
    widths = [histogram.widths(place) for place in range(len(histogram.sides))]
    volumes = (
        np.broadcast_to(reduce(np.multiply, some), filled.shape)[filled]
        for count in range(1, len(widths) + 1)
        for some in combinations(widths, count)
    )
    is_uneven = not _is_constant(weights, 10 * _PRINTED)
    return is_uneven and any(_is_constant(weights * volume) for volume in volumes)


def doubts_of(histogram: Histogram, what: str, *, has_errors: bool = False) -> list[str]:
    """Warnings about contents that are to be taken as entries."""
    notes: list[str] = [Doubt(getattr(n, "code", "other"), f"{what}: {n}") for n in histogram.notes]
    if _is_per_width(histogram):
        text = f"{what} has the variances of a density, divided by the bin width. {PER_WIDTH}"
        notes.append(Doubt("per_width", text))
    if histogram.guesses_variances and not has_errors:
        notes += poisson_notes(histogram.values, what)
    return notes


def poisson_notes(values: Array, what: str) -> list[str]:
    """A warning if contents without variances cannot be counts."""
    if not is_fractional(values):
        return []
    text = (
        f"{what} has fractional contents and no variances, and gets the errors of Poisson counts. "
        "If it is weighted or scaled, those are wrong: give its `variances`."
    )
    return [Doubt("assumed_poisson", text)]


def density_notes(matrix: Histogram) -> list[str]:
    """A warning if the columns of probabilities reach 1 only when taken over the bin widths."""
    if len(matrix.sides) != 2 or not matrix.sides[0].axes:
        return []
    sums, integrals = (one.in_range.sum(axis=0) for one in (matrix, matrix.times(matrix.widths(0))))
    is_whole = [np.allclose(total[sums > 0], 1, _PRINTED) for total in (sums, integrals)]
    if is_whole != [False, True]:
        return []
    text = (
        "The matrix's columns integrate to 1 over the measured bins, so it holds a density. It is "
        "taken as it stands. Multiply each row by its bin width."
    )
    return [Doubt("per_width", text)]


def covariance_notes(covariance: Array, variances: Array) -> list[str]:
    """A warning if a covariance is at odds with the variances that the data have themselves."""
    ratios = np.diagonal(covariance)[variances > 0] / variances[variances > 0]
    if not ratios.size:
        return []
    factor = float(np.median(ratios))
    if factor > 1 / _OTHER_UNITS and not (factor > _OTHER_UNITS and _is_constant(ratios, 1.0)):
        return []
    text = (
        f"The covariance has {factor:.3g} times the variances of the data themselves, and replaces "
        "them. Check that it is in the square of their units, and holds no errors or correlations."
    )
    return [Doubt("units", text)]


@contextmanager
def blaming_categories(*histograms: Histogram | None) -> Iterator[None]:
    """If bins do not fit, the likeliest cause is an axis of samples or shifts that is left over."""
    try:
        yield
    except QunfoldError as error:
        several = (one for one in histograms if one is not None and len(one.sides) > 1)
        found = (side for one in several if any(s.axes for s in one.sides) for side in one.sides)
        labels = next((side.categories for side in found if side.categories), None)
        if labels is None:
            raise
        raise QunfoldError(
            f"{str(error).partition(' Fill both')[0]} It still has an axis with the categories "
            f"{listing(labels)}. Pick one of them or sum over them, as h[{labels[0]!r}, ...] or "
            "h[sum, ...] does for a first axis."
        ) from None
