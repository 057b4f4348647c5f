"""Where bins are drawn, and how an axis tells what they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import matplotlib as mpl
import numpy as np
from matplotlib.axis import XAxis, YAxis
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import (
    Affine2D,
    Affine2DBase,
    ScaledTranslation,
    blended_transform_factory,
)

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning, Grid
from qunfold.core.text import split_units
from qunfold.plot.styling import as_text, spelt_out

# So many kets fit along an axis; of many qubits, figures show half as many leading strings.
MOST_KETS = 32
LEADING_STRINGS = 16
# Longer strings are drawn as strips.
_LONGEST_KET = 20
# So many slices can be named along an axis.
_MOST_NAMED = 12

# In units of the font size: the length of a strip, and its distance from the axis.
_LENGTH, _GAP = 5.5, 0.3
_HALF_WIDTH = 0.3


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
            _mark_names(axis, [f"|{name}⟩" for name in names], sum(map(len, names)), "STIXGeneral")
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
    middles = [(row.places.start + row.places.stop - 1) / 2 for row in named]
    longest = max(len(line) for row in named for line in row.short.splitlines() or [""])
    is_crowded = longest * binning.size / np.diff(middles).min(initial=binning.size) > 55
    axis.set_ticks(
        middles,
        [as_text(row.short) for row in named],
        size=0.7 * mpl.rcParams["font.size"],
        rotation=90 * (is_crowded and axis.axis_name == "x"),
    )
    axis.set_ticks([row.places.start - 0.5 for row in slices[1:]], minor=True)
    axis.set_tick_params(which="major", length=0)
    axis.set_tick_params(which="minor", length=mpl.rcParams["font.size"] * 0.6, width=1.2)
    if len(binning.titles) < 2:
        return "bins"
    first, *others = (
        title or letter for title, letter in zip(binning.titles, "xyzuvw", strict=False)
    )
    return f"{as_text(split_units(first)[0])} bins, by {', '.join(map(as_text, others))}"


def mark_strips(axis: XAxis | YAxis, strings: Sequence[str]) -> None:
    """One strip a bin, with bit 0 next to the axis, so that it reads like the written string."""
    ax, size, width = axis.axes, mpl.rcParams["font.size"], len(strings[0])
    is_x = axis.axis_name == "x"
    # Points from the axes' corner, which keep their size when the layout changes the axes'.
    corner = ScaledTranslation(0, 0, cast(Affine2DBase, ax.transAxes))
    points = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans + corner
    ends = -size * (_GAP + _LENGTH * np.arange(width + 1) / width)

    def cell(place: int, first: int, last: int) -> list[tuple[float, float]]:
        low, high = place - _HALF_WIDTH, place + _HALF_WIDTH
        box = [(low, ends[first]), (high, ends[first]), (high, ends[last]), (low, ends[last])]
        return box if is_x else [(out, along) for along, out in box]

    light = [cell(place, 0, width) for place in range(len(strings))]
    dark = [
        cell(place, bit, bit + 1)
        for place, string in enumerate(strings)
        for bit in range(width)
        if string[-1 - bit] == "1"
    ]
    mixed = blended_transform_factory(*(ax.transData, points)[:: 1 if is_x else -1])
    for cells, colour in ((light, "0.87"), (dark, "0.1")):
        drawn = PolyCollection(cells, color=colour, linewidth=0, transform=mixed, clip_on=False)
        drawn.set(in_layout=False, snap=True, antialiased=False)
        ax.add_collection(drawn, autolim=False)
    for bit, end, inwards in ((0, ends[0], "top"), (width - 1, ends[-1], "bottom")):
        # Across y, the numbers stand above the strips, clear of those across x.
        where = {"x": -_GAP * size, "y": end, "ha": "right", "va": inwards}
        if not is_x:
            ha = "right" if inwards == "top" else "left"
            where = {"x": end, "y": _GAP * size, "ha": ha, "va": "bottom"}
        ax.annotate(
            f"bit {bit}",
            (0, 0 if is_x else 1),
            (where["x"], where["y"]),
            "axes fraction",
            "offset points",
            ha=where["ha"],
            va=where["va"],
            size=0.58 * size,
        )
    axis.set_major_locator(NullLocator())
    axis.set_minor_locator(NullLocator())
    axis.labelpad = size * (_LENGTH + 2 * _GAP)
