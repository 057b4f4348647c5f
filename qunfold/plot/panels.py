"""The numbers that a figure of a result shows, and its two panels: the values, and their ratio."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeAlias

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from qunfold.core.arrays import Array, Indices, Mask, divide, root
from qunfold.core.binning import Binning
from qunfold.core.histogram import Histogram
from qunfold.core.text import with_distinct_names
from qunfold.plot import styling
from qunfold.plot.bins import LEADING_STRINGS
from qunfold.plot.styling import shown
from qunfold.readout.counts import Counts
from qunfold.readout.keys import parse_keys
from qunfold.response.measured import MeasuredLike, on_bins, on_strings, to_measured
from qunfold.unfolding.result.prediction_chi2 import STANDS_OUT
from qunfold.unfolding.result.result import Result, to_result

# Among more states than this a single one is too thin to see, which matters if the leading strings
# hold this share of the result.
_MOST_STATES, _PEAKED = 64, 0.75

Range: TypeAlias = Sequence[float]

_MEASURED_GREY = "0.55"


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


def bands_of(predictions: Mapping[str, MeasuredLike] | None, binning: Binning) -> dict[str, Array]:
    """By name [below or above, bin] as shares of the values, for those that came with a band."""
    typed = {name: to_measured(given, name) for name, given in (predictions or {}).items()}
    found = {name: one.band for name, one in typed.items() if isinstance(one, Histogram)}
    flat = {
        name: band.reshape(2, -1, order="F") for name, band in found.items() if band is not None
    }
    return {name: band for name, band in flat.items() if band.shape[1] == binning.size}


def draw_bands(
    ax: Axes, edges: Array, lines: Mapping[str, Array], bands: Mapping[str, Array]
) -> None:
    """Hatched around each line that has one, in its colour."""
    for name, look in zip(lines, _line_looks(lines), strict=True):
        if name in bands:
            low, high = lines[name] * (1 + bands[name] * [[-1], [1]])
            options = {"edgecolor": look["color"], "hatch": "///", "linewidth": 0, "alpha": 0.45}
            ax.stairs(high, edges, baseline=low, fill=True, facecolor="none", **options)


def _line_looks(lines: Mapping[str, Array]) -> list[styling.Look]:
    others = list(islice(styling.looks(), 1, len(lines)))
    return [{"color": "black", "linestyle": "-"}, *others][: len(lines)]


def _bands(ax: Axes, edges: Array, points: Points) -> dict[str, styling.Handle]:
    drawn: dict[str, styling.Handle] = {}
    for name, errors, colour in (
        ("Total", points.total, "#c6dbf7"),
        ("Stat.", points.stat, "#6f9fe0"),
    ):
        if errors is not None:
            low, high = points.values - errors[0], points.values + errors[1]
            drawn[f"{name} uncertainty"] = ax.stairs(
                high, edges, baseline=low, fill=True, color=colour
            )
    return drawn


def _markers(edges: Array, count: int) -> Iterator[tuple[Array, styling.Look]]:
    """Where the points of each of so many results stand within the bins, and how they look."""
    for place, look in zip(range(count), styling.looks(), strict=False):
        look |= {"markerfacecolor": "white"} if place % 2 else {}
        look |= {"color": "black"} if count == 1 else {}
        yield edges[:-1] + np.diff(edges) * (0.5 + 0.8 * ((place + 0.5) / count - 0.5)), look


def draw(
    ax: Axes, edges: Array, results: Mapping[str, Points], lines: Mapping[str, Array]
) -> dict[str, styling.Handle]:
    """Lines for what is compared with; markers for results, with bands if there is only one."""
    drawn: dict[str, styling.Handle] = {}
    is_single, size = len(results) == 1, len(edges) - 1
    bands = _bands(ax, edges, next(iter(results.values()))) if is_single else {}
    for (name, values), look in zip(lines.items(), _line_looks(lines), strict=True):
        options = {
            "color": look["color"],
            "linestyle": look["linestyle"],
            "linewidth": 0.8 * mpl.rcParams["lines.linewidth"],
        }
        drawn[name] = ax.stairs(values, edges, baseline=None, **options)
    crowding = min(1.0, max(0.3, (40 / (size * len(results))) ** 0.4))
    for (name, points), (x, look) in zip(
        results.items(), _markers(edges, len(results)), strict=True
    ):
        dashes = look["linestyle"]
        look |= {"linestyle": "none", "markersize": crowding * mpl.rcParams["lines.markersize"]}
        if points.total is None and not is_single:
            look |= {"linestyle": dashes, "linewidth": 0.4 * mpl.rcParams["lines.linewidth"]}
        errors = None if is_single else points.total
        drawn[name] = ax.errorbar(
            x, points.values, errors, elinewidth=0.6 * mpl.rcParams["lines.linewidth"], **look
        )
    ax.set_xlim(edges[0], edges[-1])
    return drawn | bands


def ratio(
    ax: Axes,
    edges: Array,
    results: Mapping[str, Points],
    lines: Mapping[str, Array],
    measured: Array | None,
    limits: Range | None,
    bands: Mapping[str, Array] | None = None,
) -> None:
    """Everything over the first line. A point outside the panel gets an arrow at its edge."""
    inverse, ratios, curves = _divided(results, lines)
    if measured is not None:
        width = mpl.rcParams["lines.linewidth"]
        ax.stairs(measured * inverse, edges, baseline=None, color=_MEASURED_GREY, linewidth=width)
    draw(ax, edges, ratios, curves)
    draw_bands(ax, edges, curves, bands or {})
    ax.set_ylim(*(limits or ratio_range(results, lines)))
    if measured is not None:
        _mark_outside(ax, (edges[:-1] + edges[1:]) / 2, measured * inverse, _MEASURED_GREY, 0.7)
    for (x, look), points in zip(_markers(edges, len(ratios)), ratios.values(), strict=True):
        _mark_outside(ax, x, points.values, look["color"], 1.4)
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10), prune="both"))
    name = shown(next(iter(lines)))
    name = "truth" if name == "Truth" else name if "$" in name or len(name) <= 12 else "prediction"
    ax.set_ylabel(f"Ratio to\n{name}", loc="center", size="small")


def _mark_outside(ax: Axes, x: Array, values: Array, color: str, size: float) -> None:
    """Arrows at the panel's edge, of a size relative to that of the markers."""
    low, high = ax.get_ylim()
    size *= mpl.rcParams["lines.markersize"]
    for is_beyond, marker, height in (values > high, "^", 0.92), (values < low, "v", 0.08):
        if is_beyond.any():
            y = np.full(is_beyond.sum(), low + height * (high - low))
            ax.plot(x[is_beyond], y, marker, color=color, markersize=size, zorder=5)


def _divided(
    results: Mapping[str, Points], lines: Mapping[str, Array]
) -> tuple[Array, dict[str, Points], dict[str, Array]]:
    """One over the first line, and everything multiplied by that."""
    reference, first = next(iter(lines.values())), next(iter(results.values()))
    # Against a reference of almost nothing, a ratio shows only noise.
    floor = 1e-12 * reference.max() if first.total is None else 0.5 * first.total.min(axis=0)
    with np.errstate(divide="ignore"):
        inverse = np.where(reference > floor, 1 / reference, np.nan)
    ratios = {key: points.mapped(slice(None), inverse) for key, points in results.items()}
    return inverse, ratios, {key: values * inverse for key, values in lines.items()}


def ratio_range(results: Mapping[str, Points], lines: Mapping[str, Array]) -> Range:
    """One that holds most points with their errors, all that deviate clearly, and all curves."""
    _, ratios, curves = _divided(results, lines)
    off = np.concatenate([np.abs(p.values - 1) for p in ratios.values()])
    errors = np.concatenate(
        [0 * p.values if p.total is None else p.total[1] for p in ratios.values()]
    )
    reach, deviates = off + errors, (errors > 0) & (off > 3 * errors)
    clearest, reach = reach[deviates].max(initial=0.0), reach[np.isfinite(reach)]
    farthest = np.nan_to_num([np.abs(values - 1) for values in curves.values()]).max()
    half = max(1.3 * np.percentile(reach, 85), 1.1 * max(farthest, clearest)) if len(reach) else 1.0
    half = float(np.clip(half, 0.02, 1.0))
    return 1 - half, 1 + half


def set_y(
    ax: Axes,
    results: Mapping[str, Points],
    others: Iterable[Array],
    log: bool,
    limits: Range | None,
) -> None:
    """The scale, and a range that holds all points with their upper errors."""
    highs = [p.values if p.total is None else p.values + p.total[1] for p in results.values()]
    values = np.concatenate([*highs, *(p.values for p in results.values()), *others])
    if log and (values > 0).any():
        ax.set_yscale("log")
        fitting = max(values[values > 0].min(), 1e-7 * values.max()) / 2, 2 * values.max()
    else:
        low = min(values.min() - 0.02 * np.ptp(values), 0.0) * (values.min() < 0)
        fitting = low, 1.05 * values.max()
    ax.set_ylim(*(limits or fitting))


def set_x(ax: Axes, edges: Array, log: bool, limits: Range | None) -> None:
    """The same along x. A short logarithmic axis gets plain numbers."""
    low, high = limits or (edges[0], edges[-1])
    if log and low > 0:
        ax.set_xscale("log")
        if high < 1000 * low:
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlim(low, high)
