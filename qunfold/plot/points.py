"""The numbers that a figure of a result shows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from qunfold.core.arrays import Array, Indices, Mask, divide, root
from qunfold.core.names import with_distinct_names
from qunfold.histograms.binning import Binning
from qunfold.measured import MeasuredLike, on_bins, on_strings, to_measured
from qunfold.plot.bins import LEADING_STRINGS
from qunfold.readout.counts import Counts
from qunfold.readout.keys import parse_keys
from qunfold.result.result import Result, to_result
from qunfold.unfolding.rejections import STANDS_OUT

# Among more states than this a single one is too thin to see, which matters if the leading strings
# hold this share of the result.
_MOST_STATES, _PEAKED = 64, 0.75


@dataclass(frozen=True, eq=False)
class Points:
    """One result's values and errors on the bins drawn. Errors are [below or above, bin]."""

    values: Array
    total: Array | None
    stat: Array | None

    def mapped(self, places: Indices | slice, scale: Array | Mask) -> Points:
        """Some of the bins, scaled."""
        total = None if self.total is None else self.total[:, places] * scale
        stat = None if self.stat is None else self.stat[:, places] * scale
        return Points(self.values[places] * scale, total, stat)


def points_of(result: Result) -> Points:
    """All of a result's bins. The statistical errors take their share of an uneven interval."""
    if not result.variances:
        return Points(result.values, None, None)
    total, stat = np.abs(np.array(result.intervals) - result.values), None
    if "stat" in result.variances:
        stat = total * divide(root(result.variances["stat"]), result.errors)
    return Points(result.values, total, stat)


def shown_bins(result: Result, reference: MeasuredLike | None = None) -> tuple[Indices, Binning]:
    """All bins; or the leading strings, if there are too many or the others are nearly empty."""
    result = to_result(result)
    bins, leading, sizes = result._bins, result._ranking[:LEADING_STRINGS], np.abs(result.values)
    is_crowded = bins.binning.width is not None and bins.size > _MOST_STATES
    is_peaked = sizes[leading].sum() > _PEAKED * sizes.sum()
    if bins.is_fully_covered and not (is_crowded and is_peaked):
        return bins.covered, bins.binning
    if reference is not None:
        leading = _ranking_by(result, bins.contents(reference, "The reference"))[:LEADING_STRINGS]
    return leading, replace(bins.labelled(leading), width=bins.width)


def _ranking_by(result: Result, expected: Array) -> Indices:
    """Picked by their own values, the strings of a flat state would all lie above the reference.

    So they go by the reference, except for those that clearly stand out of it.
    """
    values, ranking = result.values, result._ranking
    errors = result.errors if result._budget else root(np.abs(values))
    sizes = np.where(values > expected + STANDS_OUT * errors, values, expected)
    # Equal ones go by their labels, and those that the reference lacks by the result.
    order = np.lexsort((*result._bins.rows.T, -sizes))
    return np.concatenate([order[sizes[order] > 0], ranking[sizes[ranking] <= 0]])


def lookup(source: MeasuredLike, binning: Binning, what: str) -> Array:
    """What a histogram holds in the bins that are drawn."""
    if not (binning.width and binning.categories):
        return on_bins(source, binning, what).values
    given = to_measured(source, what)
    if isinstance(given, Counts):
        counts = given.at_width(binning.width, trust_width=True)
    else:
        counts = on_strings(given, binning.width, what)
    return counts.at(parse_keys(binning.categories, binning.width))


def aligned(result: Result, binning: Binning) -> Points:
    """A result on the bins that are drawn."""
    if not (binning.width and binning.categories):
        to_result(result)._binning.check_same(binning, "one result", "another")
        return points_of(result)
    place = {name: index for index, name in enumerate(result.labels)}
    places = np.array([place.get(name, -1) for name in binning.categories])
    return points_of(result).mapped(places, places >= 0)


def comparisons(
    truth: MeasuredLike | None,
    predictions: Mapping[str, MeasuredLike] | None,
    result: Result,
    binning: Binning,
    taken: Iterable[str],
) -> dict[str, Array]:
    """The curves on the bins that are drawn, under names that the legend does not have yet."""
    ours = dict.fromkeys(taken) | ({} if truth is None else {"Truth": truth})
    bins = to_result(result)._bins
    given = with_distinct_names(ours, predictions or {})
    return {
        name: lookup(bins.aligned(source, f"The curve {name!r}"), binning, f"The curve {name!r}")
        for name, source in given.items()
        if source is not None
    }
