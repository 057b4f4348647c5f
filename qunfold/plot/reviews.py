"""The figures of a review: the refolded result over the data, and one for each check."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from qunfold.core.arrays import root
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError
from qunfold.core.histogram import Histogram
from qunfold.plot import panels, styling
from qunfold.plot.bins import edges_of, mark_bins
from qunfold.plot.panels import Range
from qunfold.response.measured import MeasuredLike, on_bins, to_measured
from qunfold.response.response import Response
from qunfold.unfolding.result.result import Result, to_result
from qunfold.unfolding.review.verdicts import Check

_BAND = "#c6dbf7"
# The y title of each check that has a curve over the bins, and the legend's name of its band.
_WORDS = {
    "closure": ("Unfolded / true − 1 [%]", "Statistical error"),
    "stress": ("Bias / quoted error", "Non-closure and stat."),
    "refolding": ("Pull", "One error"),
    "strength": ("Change from the chosen [%]", "Total error"),
}


def refolded(
    result: Result,
    measured: MeasuredLike,
    response: Response | None = None,
    *,
    ax: Axes | None = None,
    ratio_ax: Axes | None = None,
    log: bool = False,
    log_x: bool = False,
    x_range: Range | None = None,
) -> Axes:
    """The data, under the result folded again with its fakes and backgrounds.

    `response` tells what the measured bins are, if the data do not. See also `spectrum`.
    """
    ax, folded = styling.given_or_current(ax), to_result(result).folded
    typed, binning = to_measured(measured, "The data"), Binning(len(folded))
    if response is not None:
        binning = response._measured
    elif isinstance(typed, Histogram):
        has_flow = typed.in_range.size != len(folded)
        binning = typed.flattened("The data", has_flow).binning
    data = on_bins(typed, binning, "The data")
    edges = edges_of(data.binning)
    is_uneven = np.ptp(np.diff(edges)) > 1e-6 * np.ptp(edges)
    scale = 1 / np.diff(edges) if is_uneven else np.ones(len(folded))
    errors = np.array([root(data.variances) * scale] * 2)
    series = {"Data": panels.Points(data.values * scale, None, None)}
    lines = {"Refolded": folded * scale}
    drawn = panels.draw(ax, edges, series, lines)
    centres = (edges[1:] + edges[:-1]) / 2
    ax.errorbar(centres, data.values * scale, errors, fmt="none", color="black", elinewidth=1.3)
    series = {"Data": panels.Points(data.values * scale, errors, None)}
    panels.set_y(ax, series, lines.values(), log, None)
    ax.set_ylabel("Entries" + " / bin width" * bool(is_uneven))
    styling.legend(ax, list(drawn.values()), list(drawn))
    if ratio_ax is not None:
        panels.ratio(ratio_ax, edges, series, lines, None, None)
    mark_bins((ratio_ax or ax).xaxis, data.binning)
    for panel in filter(None, (ax, ratio_ax)):
        _set_x(panel, data.binning, log_x, x_range)
    return ax


def _set_x(ax: Axes, binning: Binning, log_x: bool, x_range: Range | None) -> None:
    """Several axes are drawn on their flat index, which has neither."""
    edges = edges_of(binning)
    if (log_x or x_range) and len(binning.axes) == 1 and not binning.categories:
        panels.set_x(ax, edges, log_x, x_range)


def review(
    check: Check, *, ax: Axes | None = None, log_x: bool = False, x_range: Range | None = None
) -> Axes:
    """One check of `qunfold.review`."""
    if not isinstance(check, Check) or not check.curves:
        raise QunfoldError("Give one check of a review that was done, as checks['closure'].")
    ax, edges, curves = styling.given_or_current(ax), edges_of(check._binning), dict(check.curves)
    centres, drawn = (edges[1:] + edges[:-1]) / 2, dict[str, styling.Handle]()
    if check.name == "bottom_line":
        for side, (name, colour) in enumerate(zip(curves, ("0.6", "#1f5fbf"), strict=True)):
            drawn[name] = ax.bar(centres + 0.3 * side - 0.15, curves[name], 0.3, color=colour)[0]
        ax.set(ylabel=r"$\chi^2$", ylim=(0, 1.05 * np.max(list(curves.values())) or 1))
    else:
        is_relative = "errors" in curves
        curves = {name: curve * (100 if is_relative else 1) for name, curve in curves.items()}
        band = curves.pop("errors", np.ones(len(centres)))
        title, band_name = _WORDS.get(check.name, ("Pull", "Expected"))
        ax.axhline(0, color="0.4", linewidth=1)
        if check.name == "pulls":
            drawn["Mean ± width"] = ax.errorbar(
                centres, curves["Mean"], curves["Width"], fmt="o", color="black"
            )
            reach = np.abs(curves["Mean"]) + curves["Width"]
        else:
            drawn |= zip(curves, styling.steps(ax, edges, curves), strict=True)
            reach = np.abs(list(curves.values())).max(axis=0)
        drawn[band_name] = ax.stairs(band, edges, baseline=-band, fill=True, color=_BAND, zorder=0)
        # A bin that is all but empty must not flatten the others.
        top = (
            1.2 * min(max(band.max(), reach.max()), 10 * np.median(np.maximum(band, reach))) or 1.0
        )
        ax.set(ylabel=title, ylim=(-top, top))
    ax.set_xlim(edges[0], edges[-1])
    styling.legend(ax, list(drawn.values()), list(drawn))
    mark_bins(ax.xaxis, check._binning)
    _set_x(ax, check._binning, log_x, x_range)
    if check.name == "bottom_line":
        ax.set_xlabel("Model")
    return ax
