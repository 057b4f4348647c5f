"""The two panels of a spectrum: the values, and their ratio to a reference."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import (
    LogLocator,
    MaxNLocator,
    NullFormatter,
    StrMethodFormatter,
)

from qunfold.core.arrays import Array
from qunfold.plot import styling
from qunfold.plot.points import Points
from qunfold.plot.text import shown

Range: TypeAlias = Sequence[float]

_MEASURED_GREY = "0.55"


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
    line_looks = [
        {"color": "black", "linestyle": "-"},
        *(look for look, _ in zip(styling.looks(), lines, strict=False)),
    ]
    for place, (name, values) in enumerate(lines.items()):
        look = line_looks[place and min(place + 1, len(lines))]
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
) -> None:
    """Everything over the first line. A point outside the panel gets an arrow at its edge."""
    inverse, ratios, curves = _divided(results, lines)
    if measured is not None:
        width = mpl.rcParams["lines.linewidth"]
        ax.stairs(measured * inverse, edges, baseline=None, color=_MEASURED_GREY, linewidth=width)
    draw(ax, edges, ratios, curves)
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
        own = max(values[values > 0].min(), 1e-7 * values.max()) / 2, 2 * values.max()
    else:
        low = min(values.min() - 0.02 * np.ptp(values), 0.0) * (values.min() < 0)
        own = low, 1.05 * values.max()
    ax.set_ylim(*(limits or own))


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
