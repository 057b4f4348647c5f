"""Unfolded spectra, with the measurement, the truth and predictions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError
from qunfold.core.histogram import Histogram
from qunfold.plot import panels, styling
from qunfold.plot.bins import edges_of, has_slices, mark_bins, slices_in
from qunfold.plot.panels import Range, aligned, comparisons, lookup, points_of, shown_bins
from qunfold.plot.styling import as_text, shown, spelt_out
from qunfold.response.measured import MeasuredLike, to_measured
from qunfold.unfolding.result.result import Result, to_result
from qunfold.unfolding.result.table import QUANTITIES


def spectrum(
    results: Result | Mapping[str, Result],
    *,
    measured: MeasuredLike | None = None,
    truth: MeasuredLike | None = None,
    predictions: Mapping[str, MeasuredLike] | None = None,
    ax: Axes | None = None,
    ratio_ax: Axes | None = None,
    log: bool = False,
    log_x: bool = False,
    y_title: str = "",
    x_range: Range | None = None,
    y_range: Range | None = None,
    ratio_range: Range | None = None,
) -> Axes:
    """Draw one result with its statistical and total bands, or several with error bars.

    Entries in bins of unequal width are drawn over that width.

    Args:
        results: one result, or a dict of them by the name that the legend gives each.
        measured: the data, which are drawn in grey; beside a normalised shape, as fractions.
        truth: the truth if it is known, in the result's units.
        predictions: further curves by name, in the same units. One that was read with a band has
            it drawn.
        ax: where to draw. Default: pyplot's current axes.
        ratio_ax: axes for the ratio to the truth, or else to the first prediction.
        log, log_x: make the y axis, or the x axis, logarithmic.
        y_title: replaces the title of the y axis. It may be TLatex.
        x_range, y_range, ratio_range: each as (low, high).
    """
    ax = styling.given_or_current(ax)
    named = (
        {spelt_out(results.method.name): results} if isinstance(results, Result) else dict(results)
    )
    first = to_result(next(iter(named.values())))
    first_curve = next(iter((predictions or {}).values()), None) if truth is None else truth
    binning = shown_bins(first, first_curve)[1]
    edges = edges_of(binning)
    per_width = _is_per_width(first, edges, binning)
    scale = 1 / np.diff(edges) if per_width else np.ones(binning.size)
    series = {
        name: aligned(result, binning).mapped(slice(None), scale) for name, result in named.items()
    }
    curves = comparisons(truth, predictions, first, binning, [*series, "Measured"])
    lines: dict[str, Array] = {name: values * scale for name, values in curves.items()}
    drawn: dict[str, styling.Handle] = {}
    heights, seen = list(lines.values()), None
    if measured is not None:
        measured = first._bins.aligned(measured, "The measurement")
        measured, flat = to_measured(measured, "The measurement"), None
        unit = 1 / (measured.total or 1.0) if first._quantity == "normalised shape" else 1.0
        if isinstance(measured, Histogram):
            flat = measured.flattened("The measurement", binning.flow)
        if (
            flat is not None
            and len(flat.binning.axes) == len(binning.axes) == 1
            and not flat.binning.axes[0].matches(binning.axes[0])
        ):
            own_edges = edges_of(flat.binning)
            values = flat.values / np.diff(own_edges) * (1.0 if per_width else np.diff(edges)[0])
            values = values * unit
        else:
            own_edges, values = edges, lookup(measured, binning, "The measurement") * scale * unit
            seen = values
        drawn["Measured"] = ax.stairs(values, own_edges, fill=True, color="0.85", zorder=0)
        heights.append(values)
    drawn |= panels.draw(ax, edges, series, lines)
    bands = panels.bands_of(predictions, binning)
    panels.draw_bands(ax, edges, lines, bands)
    panels.set_y(ax, series, heights, log, y_range)
    ax.set_ylabel(_y_title(first, y_title, per_width))
    styling.legend(ax, list(drawn.values()), list(drawn), may_zoom=not y_range)
    if ratio_ax is not None:
        reference = lines or {"result": next(iter(series.values())).values}
        panels.ratio(ratio_ax, edges, series, reference, seen, ratio_range, bands)
    for panel in filter(None, (ax, ratio_ax)) if len(binning.axes) == 1 else ():
        panels.set_x(panel, edges, log_x, x_range)
    mark_bins((ax if ratio_ax is None else ratio_ax).xaxis, binning)
    return ax


def _panels(count: int, has_ratio: bool) -> tuple[list[Axes], list[Axes]]:
    """A figure with so many panels, and one for the ratio under each."""
    columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    rows, unit = -(-count // columns), mpl.rcParams["font.size"] / 3.4
    size = unit * max(columns, 1.4), (1.1 if has_ratio else 0.85) * unit * rows + 1.2
    heights = (3, 1) * rows if has_ratio else None
    whole = styling.blank_figure(size)
    grid = whole.add_gridspec(rows * (1 + has_ratio), columns, height_ratios=heights)
    axes, ratio_axes = [], []
    for row, column in (divmod(place, columns) for place in range(count)):
        axes.append(whole.add_subplot(grid[row * (1 + has_ratio), column]))
        if has_ratio:
            ratio_axes.append(whole.add_subplot(grid[2 * row + 1, column], sharex=axes[-1]))
            axes[-1].tick_params(labelbottom=False)
    return axes, ratio_axes


def slices(
    result: Result,
    *,
    truth: MeasuredLike | None = None,
    predictions: Mapping[str, MeasuredLike] | None = None,
    axes: Sequence[Axes] | None = None,
    ratio_axes: Sequence[Axes] = (),
    which: Iterable[int] | None = None,
    log: bool = False,
    log_x: bool = False,
    y_title: str = "",
    x_range: Range | None = None,
    y_range: Range | None = None,
    ratio_range: Range | None = None,
) -> Sequence[Axes]:
    """Draw a result of several axes along its first, with one panel for each bin of the others.

    The arguments that are not listed are those of `spectrum`.

    Args:
        axes, ratio_axes: one for each slice. Without them it makes a figure, with ratio panels if
            there is a truth or a prediction.
        which: picks some of the slices, counted from 0.
    """
    result = to_result(result)
    if not has_slices(result._binning):
        raise QunfoldError("Slices need a result with two or three axes.")
    rows = slices_in(result._binning)
    lines = comparisons(truth, predictions, result, result._binning, ["Unfolded"])
    rows = rows if which is None else [rows[number] for number in which]
    if axes is None:
        axes, ratio_axes = _panels(len(rows), bool(lines))
    if len(axes) < len(rows) or 0 < len(ratio_axes) < len(rows):
        raise QunfoldError(f"There are {len(rows)} slices, but {len(ratio_axes or axes)} axes.")
    if lines and not ratio_range:
        ratio_range = panels.ratio_range({"Unfolded": points_of(result)}, lines)
    whole = panels.bands_of(predictions, result._binning)
    for place, (row, ax) in enumerate(zip(rows, axes, strict=False)):
        per_width = _is_per_width(result, row.edges, row.along)
        scale = 1 / np.diff(row.edges) if per_width else np.ones(len(row.edges) - 1)
        series = {"Unfolded": points_of(result).mapped(row.places, scale)}
        in_slice: dict[str, Array] = {
            name: values[row.places] * scale for name, values in lines.items()
        }
        drawn = panels.draw(ax, row.edges, series, in_slice)
        bands = {name: band[:, row.places] for name, band in whole.items()}
        panels.draw_bands(ax, row.edges, in_slice, bands)
        panels.set_y(ax, series, in_slice.values(), log, y_range)
        if not y_range:
            styling.make_room(ax, 0.14)
        ax.text(
            0.95,
            0.95,
            as_text(row.title),
            transform=ax.transAxes,
            ha="right",
            va="top",
            size="small",
        )
        ax.set_ylabel(_y_title(result, y_title, per_width), size="small")
        if ratio_axes:
            reference = in_slice or {"result": series["Unfolded"].values}
            panels.ratio(ratio_axes[place], row.edges, series, reference, None, ratio_range, bands)
        panels.set_x(ax, row.edges, log_x, x_range)
        mark_bins((ratio_axes[place] if ratio_axes else ax).xaxis, row.along)
    if log:
        ends = np.array([ax.get_ylim() for ax in axes[: len(rows)] if ax.get_yscale() == "log"])
        for ax in axes[: len(rows)] if len(ends) == len(rows) and result._binning.titles else ():
            ax.set_ylim(ends.min(), ends.max())
    axes[0].figure.align_ylabels()
    # matplotlib takes containers as handles too, though its stubs do not say so.
    handles, per_row = cast(list[Artist], list(drawn.values())), min(len(drawn), 2 * len(rows), 5)
    axes[0].figure.legend(
        handles, list(map(shown, drawn)), loc="outside lower center", ncols=per_row
    )
    return axes


def _is_per_width(result: Result, edges: Array, along: Binning) -> bool:
    """Entries in bins of unequal width are drawn over that width, and so are all slices."""
    if result._is_density or result._quantity == "ratio" or len(along.axes) != 1:
        return False
    return along != result._binning or bool(np.ptp(np.diff(edges)) > 1e-6 * np.ptp(edges))


def _y_title(result: Result, given: str, per_width: bool) -> str:
    if result._binning.width and result._quantity == "entries":
        return as_text(given) or "Counts"
    return as_text(given) or QUANTITIES[result._quantity] + " / bin width" * per_width
