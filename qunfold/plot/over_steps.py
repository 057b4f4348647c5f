"""Expectation values against a coordinate such as time."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, finite_array
from qunfold.core.errors import QunfoldError
from qunfold.plot import styling
from qunfold.plot.styling import as_text
from qunfold.unfolding.expectations.values import Expectations, step_edges

# More curves than this cannot be told apart.
MOST_CURVES = 8


def _like_values(found: Expectations, given: ArrayLike) -> Array:
    array = finite_array(given, "The prediction")
    if array.shape != found.values.shape:
        raise QunfoldError(
            f"The prediction must have the shape {found.values.shape} of the values."
        )
    return array


def series(
    found: Expectations,
    *,
    ax: Axes | None = None,
    raw: bool = True,
    prediction: ArrayLike | None = None,
    prediction_name: str = "Prediction",
    x_title: str = "Step",
    y_title: str = "",
) -> Axes:
    """Draw each observable against the coordinate.

    Args:
        found: the values. `Expectations.select` picks some of the observables.
        ax: where to draw.
        raw: also draw the values as they were read.
        prediction: an array [step, observable], which is drawn as lines.
        prediction_name: what the legend calls it.
        x_title, y_title: those of the axes.
    """
    ax, count = styling.given_or_current(ax), len(found.labels)
    if count > MOST_CURVES:
        raise QunfoldError(f"{count} curves are too many. Use select(), or draw a space_time map.")
    order, size = np.argsort(found.coordinate), mpl.rcParams["lines.markersize"]
    lines = None if prediction is None else _like_values(found, prediction)
    handles: list[styling.Handle] = []
    for place, look in zip(range(count), styling.looks(), strict=False):
        points: styling.Look = {
            "color": look["color"],
            "marker": look["marker"],
            "linestyle": "none",
        }
        if lines is not None:
            ax.plot(
                found.coordinate[order], lines[order, place], color=look["color"], linewidth=1.2
            )
        if raw:
            faint: styling.Look = points | {
                "markerfacecolor": "none",
                "alpha": 0.55,
                "markersize": size,
            }
            ax.errorbar(found.coordinate, found.raw[:, place], found.raw_errors[:, place], **faint)
        handles.append(
            ax.errorbar(found.coordinate, found.values[:, place], found.errors[:, place], **points)
        )
    names, colour = (list(found.labels), "0.3") if count > 1 else (["Corrected"], "#1f5fbf")
    if raw:
        handles.append(Line2D([], [], color=colour, marker="o", mfc="none", ls="none", alpha=0.55))
        names.append("As read")
    if lines is not None:
        handles.append(Line2D([], [], color=colour, linewidth=1.2))
        names.append(prediction_name)
    title = y_title or (found.labels[0] if count == 1 else "Expectation value")
    ax.set(xlabel=as_text(x_title), ylabel=as_text(title))
    styling.legend(ax, handles, names)
    return ax


def space_time(
    found: Expectations,
    *,
    axes: Sequence[Axes] | None = None,
    sites: ArrayLike | None = None,
    prediction: ArrayLike | None = None,
    prediction_name: str = "Prediction",
    x_title: str = "Step",
    z_title: str = "Expectation value",
) -> Sequence[Axes]:
    """Draw maps over the coordinate and the observables, on one scale: as read, and corrected.

    Args:
        found: the values, with one observable for each site.
        axes: one for each map. Without them it makes a figure.
        sites: the number of each observable's site. Default: 0, 1, 2 and so on.
        prediction, prediction_name: an array [step, observable] for a third map, and its title.
        x_title, z_title: those of the coordinate and of the colours.
    """
    maps = {"As read": found.raw, "Corrected": found.values}
    if prediction is not None:
        maps[prediction_name] = _like_values(found, prediction)
    if axes is None:
        made = styling.blank_figure((2.5 + 5.5 * len(maps), 7.5))
        axes = list(made.subplots(1, len(maps), sharey=True))
    places = finite_array(range(len(found.labels)) if sites is None else sites, "The sites")
    if len(axes) != len(maps) or places.shape != (len(found.labels),):
        raise QunfoldError(f"Give {len(maps)} axes, and one site for each observable.")
    steps, rows = np.argsort(found.coordinate), np.argsort(places)
    edges = step_edges(found.coordinate[steps]), np.arange(len(rows) + 1) - 0.5
    low, high = np.nanmin(list(maps.values())), np.nanmax(list(maps.values()))
    look: styling.Look = {"cmap": "viridis", "vmin": low, "vmax": high}
    # Values of both signs get a scale that is white at zero.
    if min(-low, high) > 0.2 * max(-low, high):
        look = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    for ax, (name, values) in zip(axes, maps.items(), strict=True):
        mesh = ax.pcolormesh(*edges, values[np.ix_(steps, rows)].T, rasterized=True, **look)
        ax.set_xlabel(as_text(x_title))
        ax.text(
            0.04,
            0.96,
            as_text(name),
            transform=ax.transAxes,
            va="top",
            size="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85},
        )
    axes[0].set_ylabel("Site")
    marked = np.arange(0, len(rows), -(-len(rows) // 10))
    axes[0].set_yticks(marked, [f"{site:g}" for site in places[rows][marked]])
    axes[0].set_yticks([], minor=True)
    axes[0].figure.colorbar(mesh, ax=axes, pad=0.02).set_label(as_text(z_title))
    return axes


def outside(found: Expectations, *, ax: Axes | None = None, x_title: str = "Step") -> Axes:
    """The share of the true shots that lie outside the sector, against the coordinate."""
    ax, (shares, errors) = styling.given_or_current(ax), found.outside
    ax.axhline(0, color="0.6", linewidth=1)
    ax.errorbar(found.coordinate, 100 * shares, 100 * errors, fmt="o", color="black")
    ax.set(xlabel=as_text(x_title), ylabel="Outside the sector [%]")
    return ax
