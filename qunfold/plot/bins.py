"""Where bins are drawn, and how an axis tells what they are."""

from __future__ import annotations

from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
from matplotlib.axis import XAxis, YAxis
from matplotlib.ticker import MaxNLocator, NullLocator

from qunfold.core.arrays import Array
from qunfold.core.titles import split_units
from qunfold.histograms.axes import Grid
from qunfold.histograms.binning import Binning
from qunfold.plot.strips import mark_strips
from qunfold.plot.text import as_text, spelt_out

# So many kets fit along an axis; of many qubits, figures show half as many leading strings.
MOST_KETS = 32
LEADING_STRINGS = 16
# Longer strings are drawn as strips.
_LONGEST_KET = 20
# So many slices can be named along an axis.
_MOST_NAMED = 12


@dataclass(frozen=True)
class Slice:
    """A row of bins along the first axis.

    Attributes:
        places: among the flat bins.
        along: its bins alone.
        title, short: what sets it apart, with and without the names of the other axes.
    """

    places: slice
    along: Binning
    edges: Array
    title: str
    short: str


def has_slices(binning: Binning) -> bool:
    """Whether bins lie on several axes, or in several blocks."""
    return len(binning.axes) > 1 or bool(binning.blocks)


def slices_in(binning: Binning) -> list[Slice]:
    """One for each bin of the other axes, in each block."""
    slices = []
    for place, grid in binning.each_grid():
        length = grid.shape[0]
        along = (
            Binning.of_axes(grid.axes[:1]) if grid.axes else Binning(length, categories=grid.labels)
        )
        for start in range(0, grid.size, length):
            places = slice(place.start + start, place.start + start + length)
            slices.append(Slice(places, along, _edges(grid), *_names(grid, start)))
    return slices


def _names(grid: Grid, index: int) -> tuple[str, str]:
    titles = [spelt_out(grid.name)] * bool(grid.name)
    shorts, ranges = list(titles), grid.bounds()[index, 1:] if grid.axes else ()
    for axis, (low, high) in zip(grid.axes[1:], ranges, strict=True):
        name, units = split_units(axis.title or "y")
        ends = (
            f"{low:g} $\\leq$ " * bool(np.isfinite(low)),
            f" < {high:g}" * bool(np.isfinite(high)),
        )
        titles.append(f"{ends[0]}{as_text(name)}{ends[1]} {as_text(units)}".strip())
        shorts.append(f"{low:g}–{high:g}")
    return ", ".join(titles), "\n".join(shorts)


def _edges(grid: Grid) -> Array:
    if not grid.axes:
        return np.arange(grid.size + 1) - 0.5
    widths = grid.widths()[0]
    start = grid.axes[0].edges[0] - grid.flows[0][0] * widths[0]
    return np.asarray(start + np.append(0, np.cumsum(widths)))


def edges_of(binning: Binning) -> Array:
    """Where bins are drawn: on their own axis if they have just one, else at their index."""
    return _edges(binning.grids[0]) if len(binning.axes) == 1 else np.arange(binning.size + 1) - 0.5


def mark_bins(axis: XAxis | YAxis, binning: Binning, prefix: str = "") -> None:
    """Name an axis, and label its states while they fit, or its slices by their ranges."""
    is_states = binning.width is not None
    name, remarks = "state" if is_states else "bin", []
    if len(binning.axes) == 1:
        name = as_text(binning.axes[0].title or "x")
    elif has_slices(binning):
        name = _mark_slices(axis, binning)
    elif binning.size <= MOST_KETS and (is_states or binning.categories):
        names = [binning.label(index) for index in range(binning.size)]
        if not is_states:
            _mark_names(axis, list(map(as_text, names)), sum(map(len, names)), "DejaVu Sans")
        elif len(names[0]) <= _LONGEST_KET:
            # STIX comes with matplotlib, has the bracket of a ket, and is quick to embed.
            _mark_names(axis, [f"|{own}⟩" for own in names], sum(map(len, names)), "STIXGeneral")
        else:
            mark_strips(axis, names)
            remarks.append("dark: the bit is 1")
        if binning.width and binning.size < 2**binning.width:
            remarks.insert(0, f"{binning.size} of $2^{{{binning.width}}}$")
    else:
        axis.set_major_locator(MaxNLocator(6, integer=True))
        name += " index"
    name += f" ({'; '.join(remarks)})" * bool(remarks)
    is_ours = not binning.titles
    axis.set_label_text(f"{prefix} {name}" if prefix else name.capitalize() if is_ours else name)


def _mark_names(axis: XAxis | YAxis, names: list[str], letters: int, fallback_font: str) -> None:
    is_small = len(names) > 16 or max(map(len, names)) > 14
    axis.set_minor_locator(NullLocator())
    # Names have no scale that ticks on the far side would help to read.
    axis.set_tick_params(length=4, tick2On=False)
    axis.set_ticks(
        range(len(names)),
        names,
        size=mpl.rcParams["font.size"] * (0.58 if is_small else 0.8),
        family=[*mpl.rcParams["font.family"], fallback_font],
        rotation=0 if axis.axis_name == "y" or letters <= 24 else 90,
    )


def _mark_slices(axis: XAxis | YAxis, binning: Binning) -> str:
    """Each slice gets its range under its middle. Returns the name of the axis."""
    slices = slices_in(binning)
    named = slices[:: -(-len(slices) // _MOST_NAMED)]
    middles = [(own.places.start + own.places.stop - 1) / 2 for own in named]
    longest = max(len(line) for own in named for line in own.short.splitlines() or [""])
    is_crowded = longest * binning.size / np.diff(middles).min(initial=binning.size) > 55
    axis.set_ticks(
        middles,
        [as_text(own.short) for own in named],
        size=0.7 * mpl.rcParams["font.size"],
        rotation=90 * (is_crowded and axis.axis_name == "x"),
    )
    axis.set_ticks([own.places.start - 0.5 for own in slices[1:]], minor=True)
    axis.set_tick_params(which="major", length=0)
    axis.set_tick_params(which="minor", length=mpl.rcParams["font.size"] * 0.6, width=1.2)
    if len(binning.titles) < 2:
        return "bins"
    first, *others = (
        title or letter for title, letter in zip(binning.titles, "xyzuvw", strict=False)
    )
    return f"{as_text(split_units(first)[0])} bins, by {', '.join(map(as_text, others))}"
