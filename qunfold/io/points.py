"""Values with errors, each on its own range: a spectrum of YODA, HEPData or a graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, divide, root
from qunfold.core.binning import Binning, to_axis
from qunfold.core.errors import QunfoldError
from qunfold.core.histogram import Histogram

# Edges that were printed as a centre and a half width agree to this share of the narrowest bin.
_SAME_EDGE = 1e-3


def on_ranges(
    ranges: Array, values: Array, variances: Array, titles: Sequence[str] = ()
) -> Histogram:
    """From [point, axis, low or high], which must fill a grid. An infinite end makes a flow bin."""
    widths = ranges[..., 1] - ranges[..., 0]
    if not len(ranges) or not (widths > 0).all():
        raise QunfoldError("Each point needs a range with a low and a higher edge, to be a bin.")
    sides, places = [], []
    for axis, ends in enumerate(ranges.swapaxes(0, 1)):
        edges = np.unique(ends[np.isfinite(ends)])
        slack = _SAME_EDGE * widths[:, axis].min()
        edges = edges[np.append(True, np.diff(edges) > slack)]
        first, last = (np.searchsorted(edges, end + slack) for end in ends.T)
        if (np.where(np.isfinite(ends[:, 1]), last - 1, last) != first).any():
            raise QunfoldError(
                "The bins overlap, or differ from slice to slice. Give each slice by itself."
            )
        sides.append(Binning.of_axes([to_axis(edges, titles[axis] if titles else "")]))
        places.append(first)
    shape = [side.size + 2 for side in sides]
    if np.prod(shape, dtype=float) > limits.MATRIX_BINS**2:
        raise QunfoldError("The points lie on no common grid of bins.")
    sums = np.zeros((3, *shape))
    for total, part in zip(sums, (values, variances, 1 + 0 * values), strict=True):
        np.add.at(total, tuple(places), part)
    made = Histogram(sums[0], sums[1], tuple(sides))
    inside = replace(made, values=sums[2]).in_range
    if sums[2].max() > 1 or not inside.all():
        binning = Binning.of_axes(side.axes[0] for side in sides)
        odd = binning.name_bins(inside.ravel(order="F") != 1)
        raise QunfoldError(
            f"The bins {odd} stand twice. Give each once."
            if sums[2].max() > 1
            else f"The bins {odd} are missing, which leaves a gap. Add them, or cut it there."
        )
    return made


def with_band(ranges: Array, values: Array, errors: Array, titles: Sequence[str] = ()) -> Histogram:
    """The same with errors [below or above, point], whose mean square is the variance."""
    made = on_ranges(ranges, values, (errors**2).mean(axis=0), titles)
    band = [on_ranges(ranges, divide(side, np.abs(values)), 0 * side).in_range for side in errors]
    return replace(made, band=np.abs(band))


def total_errors(shifts: Array) -> Array:
    """[below or above], in quadrature, from signed shifts [source, side]."""
    ends = shifts.min(axis=1, initial=0.0), shifts.max(axis=1, initial=0.0)
    return root(np.sum(np.square(ends), axis=1))
