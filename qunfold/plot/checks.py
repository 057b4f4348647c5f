"""Figures that show why a result can be trusted: its scan, budget, pulls and coverage."""

from __future__ import annotations

from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, NullLocator

from qunfold.core.arrays import Array, divide, root, whole_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError
from qunfold.plot import styling
from qunfold.plot.bins import edges_of, mark_bins
from qunfold.plot.panels import shown_bins
from qunfold.plot.styling import shown, spelt_out
from qunfold.uncertainty.strength.criterion import NOT_SOURCES, Scan
from qunfold.unfolding.pseudo_experiments import Experiments, binning_of
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.universality import Universality

_PARAMETERS = {"iterations": "Iterations", "k": "k", "tau": r"$\tau$"}
_ONE_SIGMA = 0.6827
_MOST_SOURCES = 7

_MOST_ROWS = 20


def _largest(curves: dict[str, Array]) -> dict[str, Array]:
    """As many sources as a legend holds, the others as one, and last the total."""
    sources = {name: curve for name, curve in curves.items() if name != "total"}
    if len(sources) > _MOST_SOURCES:
        shares = {
            name: np.nansum(divide(curve, curves["total"]) ** 2) for name, curve in sources.items()
        }
        others = [
            sources.pop(name)
            for name in sorted(shares, key=shares.__getitem__)[: 1 - _MOST_SOURCES]
        ]
        sources[f"{len(others)} others"] = root(np.sum(np.square(others), axis=0))
    return sources | {"total": curves["total"]}


def _chosen(found: Scan) -> str:
    return f"chosen: {found.chosen:.3g}"


def scan(found: Scan, *, ax: Axes | None = None) -> Axes:
    """Each source of uncertainty, or the criterion's own curve, against the regularisation."""
    if not found.curves:
        raise QunfoldError(f"{found!r} has no curves to draw.")
    ax = styling.given_or_current(ax)
    curves = {name: curve for name, curve in found.curves.items() if name not in NOT_SOURCES}
    title, top = "Uncertainty", np.inf
    if "total" in curves:
        top = 1.3 * min(curves["total"].max(), 30 * curves["total"].min())
        curves, weighted = _largest(curves), found.curves.get("weighted_total", curves["total"])
        if not np.allclose(weighted, curves["total"]):
            curves |= {"Total, non-closure doubled": weighted}
    else:
        key = "rho" if "rho" in curves else "curvature"
        curves, title = (
            {"scan": found.curves[key]},
            {"rho": "Mean global correlation", "curvature": "Curvature of the L-curve"}[key],
        )
    every, size = max(len(found.strengths) // 15, 1), 0.8 * mpl.rcParams["lines.markersize"]
    drawn: list[styling.Handle] = [
        ax.plot(
            found.strengths,
            np.where(curve > top, np.nan, curve),
            markevery=every,
            markersize=size,
            **look,
        )[0]
        for curve, look in zip(curves.values(), styling.line_looks(curves), strict=True)
    ]
    parameter = found.method.parameter
    ax.set(
        xlabel=_PARAMETERS[parameter], ylabel=title, xscale="linear" if parameter == "k" else "log"
    )
    if parameter == "tau":
        ax.xaxis.set_minor_formatter(NullFormatter())
    elif parameter == "iterations":
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("{x:g}" if found.strengths.max() < 10 else NullFormatter())
    if "total" in curves:
        total = curves["total"]
        least = np.clip(
            min(curve.max() for curve in curves.values()) / 3, total.min() / 1e3, total.min() / 30
        )
        ax.set(yscale="log", ylim=(least, top))
    # Some styles leave no margin, and the line at either end of the scan would lie under the frame.
    ax.set_xmargin(0.04)
    drawn.append(ax.vlines(found.chosen, *ax.get_ylim(), color="0.5", zorder=0))
    styling.legend(ax, drawn, [*map(spelt_out, curves), _chosen(found)])
    return ax


def l_curve(found: Scan, *, ax: Axes | None = None) -> Axes:
    """The penalty against chi2, with the chosen point."""
    if "log_chi2" not in found.curves:
        raise QunfoldError("There is an L-curve only for TUnfold(tau='lcurve').")
    ax, x, y = styling.given_or_current(ax), found.curves["log_chi2"], found.curves["log_penalty"]
    corner = [np.interp(np.log(found.chosen), np.log(found.strengths), curve) for curve in (x, y)]
    drawn = [ax.plot(x, y, color="black")[0], ax.plot(*corner, "o", color="#d62728")[0]]
    ax.set(xlabel=r"$\log_{10}\chi^2$", ylabel=r"$\log_{10}|L(x - x_0)|^2$")
    styling.legend(ax, drawn, ["L-curve", rf"$\tau$ {_chosen(found)}"])
    return ax


def d_vector(result: Result, *, ax: Axes | None = None) -> Axes:
    """SVD's `|d|`: k belongs where it falls to the level of noise, 1."""
    if "d" not in result.diagnostics:
        raise QunfoldError("There is a d vector only for SVD with its default uncertainties.")
    ax, d, k = styling.given_or_current(ax), result.diagnostics["d"], result.method.settings()["k"]
    drawn: list[styling.Handle] = [ax.plot(np.arange(1, len(d) + 1), d, "o-", color="black")[0]]
    drawn.append(ax.axhline(1, linestyle="--", color="#d62728"))
    ax.set(xlabel="i", ylabel="$|d_i|$", yscale="log")
    drawn.append(ax.vlines(k, *ax.get_ylim(), color="0.5", zorder=0))
    styling.legend(ax, drawn, ["$|d_i|$", "noise", f"k = {k}"])
    return ax


def budget(result: Result, *, ax: Axes | None = None, relative: bool | None = None) -> Axes:
    """Each source, bin by bin: by default relative for spectra and in counts for qubits."""
    ax, (bins, binning) = styling.given_or_current(ax), shown_bins(result)
    relative = binning.width is None if relative is None else relative
    size = np.abs(result.values[bins])
    scale = 100 / np.where(size > 0, size, np.nan) if relative else 1.0
    curves = {
        name: root(variances[bins]) * scale
        for name, variances in result.variances.items()
        if variances.any()
    }
    curves["total"] = total = result.errors[bins] * scale
    curves = _largest(curves)
    drawn, top, typical = (
        styling.steps(ax, edges_of(binning), curves),
        np.nanmax(total),
        np.nanmedian(total),
    )
    ax.set_ylabel("Uncertainty [%]" if relative else "Uncertainty")
    if relative and top > 5 * typical > 0:
        ax.set(yscale="log", ylim=(np.nanmin(total[total > 0]) / 20, 1.2 * top))
    else:
        ax.set_ylim(0, 1.05 * top or 1)
    styling.legend(ax, drawn, list(map(spelt_out, curves)))
    mark_bins(ax.xaxis, binning)
    return ax


def bounds(result: Result, *, ax: Axes | None = None) -> Axes:
    """The errors beside the bounds that assume no smoothness, as distances from the values.

    They are relative for spectra, and in counts for qubits.
    """
    ax, (bins, binning) = styling.given_or_current(ax), shown_bins(result)
    values, edges, is_relative = result.values[bins], edges_of(binning), binning.width is None
    scale = 100 / np.where(values != 0, np.abs(values), np.nan) if is_relative else 1.0
    low, high = ((end[bins] - values) * scale for end in result.bounds)
    errors = result.errors[bins] * scale
    # A bound may be infinite, and one far bin must not flatten all others.
    reach = np.fmax(np.fmax(-low, high), errors)
    top = 1.1 * min(np.nanmax(reach), 5 * np.nanmedian(reach), 50 * np.nanmax(errors)) or 1.0
    ends = [np.nan_to_num(end).clip(-top, top) for end in (low, high)]
    drawn: list[styling.Handle] = [
        ax.stairs(ends[1], edges, baseline=ends[0], fill=True, color="#9ecae1"),
        ax.errorbar((edges[1:] + edges[:-1]) / 2, 0 * errors, errors, fmt="o", color="black"),
    ]
    ax.set(ylim=(-top, top), ylabel="Distance from the result" + " [%]" * is_relative)
    styling.legend(ax, drawn, ["Bounds", "Errors"])
    mark_bins(ax.xaxis, binning)
    return ax


def coverage(experiments: Experiments, *, ax: Axes | None = None) -> Axes:
    """How often each bin's error bar covered the truth, and the 68 % that it should."""
    count, truth = len(experiments.values), experiments.truth
    return draw_coverage(experiments.coverage, truth, count, binning_of(experiments), ax)


def draw_coverage(
    covered: Array, truth: Array, count: int, binning: Binning, ax: Axes | None
) -> Axes:
    """The same from stored numbers."""
    ax, edges = styling.given_or_current(ax), edges_of(binning)
    x, errors = (edges[1:] + edges[:-1]) / 2, np.sqrt(covered * (1 - covered) / count)
    drawn: dict[str, styling.Handle] = {
        "68 %": ax.axhline(100 * _ONE_SIGMA, linestyle="--", color="#d62728")
    }
    for name, chosen, face in (
        ("over 25 entries", truth > 25, "black"),
        ("fewer", truth <= 25, "white"),
    ):
        if chosen.any():
            numbers = (x[chosen], 100 * covered[chosen], 100 * errors[chosen])
            drawn[name] = ax.errorbar(*numbers, fmt="o", color="black", markerfacecolor=face)
    ax.set(
        ylabel="Coverage [%]", xlim=(edges[0], edges[-1]), ylim=(0, 103), yticks=range(0, 101, 20)
    )
    styling.legend(ax, list(drawn.values()), list(drawn))
    mark_bins(ax.xaxis, binning)
    return ax


def universality(fits: Universality, *, ax: Axes | None = None) -> Axes:
    """Each qubit's rates for each state of the others, with the per-qubit and the shared fit."""
    ax = styling.given_or_current(ax)
    drawn: dict[str, styling.Handle] = {}
    places, states = np.arange(len(fits.qubits)), fits.conditional.values.shape[1]
    size = mpl.rcParams["lines.markersize"]
    for side, (name, look) in enumerate(zip(("P(1|0)", "P(0|1)"), styling.looks(), strict=False)):
        x, colour = places + 0.4 * side - 0.2, look["color"]
        cloud = (x[:, None] + np.linspace(-0.14, 0.14, states)).ravel()
        ax.plot(
            cloud,
            100 * fits.conditional.values[:, :, side].ravel(),
            ".",
            color="0.6",
            markersize=size * (0.7 if states <= 32 else 0.25),
            markeredgewidth=0,
        )
        values, errors = (
            100 * array[:, side] for array in (fits.per_qubit.values, fits.per_qubit.errors)
        )
        face = "white" if side else colour
        drawn[name] = ax.errorbar(
            x,
            values,
            errors,
            fmt=look["marker"],
            color=colour,
            markerfacecolor=face,
            markersize=1.2 * size,
            zorder=3,
        )
        drawn[f"shared {name}"] = ax.axhline(
            100 * fits.shared.values[side], color=colour, linestyle=look["linestyle"]
        )
    drawn["by other qubits"] = ax.plot([], [], ".", color="0.6")[0]
    ax.set(xlabel="Qubit", ylabel="Flip rate [%]", ylim=(0, None), xlim=(-0.5, len(places) - 0.5))
    ax.set_xticks(places, map(str, fits.qubits))
    ax.xaxis.set_minor_locator(NullLocator())
    styling.legend(ax, list(drawn.values()), list(drawn))
    return ax


def _impacts(result: Result, place: int | None) -> tuple[dict[str, float], str]:
    """Of each parameter that has a pull, and their axis title."""
    shifts = {name: result.shifts[name][0] for name in result.pulls if name in result.shifts}
    if not shifts:
        raise QunfoldError(
            "There are pulls only for Likelihood with variations or background scales, and with "
            "their uncertainties, before these are grouped."
        )
    if place is None:
        filled = result.errors > 0
        shares: dict[str, Array] = {n: divide(s, result.errors)[filled] for n, s in shifts.items()}
        sizes = {name: 100 * float(np.sqrt(np.mean(share**2))) for name, share in shares.items()}
        return sizes, "Impact, rms over bins [% of the error]"
    place = whole_number(place, "The bin", 0, len(result.values) - 1)
    title = f"Impact on bin {shown(result.labels[place])}"
    return {name: float(shift[place]) for name, shift in shifts.items()}, title


def pulls(result: Result, *, ax: Axes | None = None, bin: int | None = None) -> Axes:
    """The pulls as points, over bars of the impacts, for the twenty largest of those.

    Impacts are on one flat `bin`, with their sign; or else on all bins, as a share of their errors.
    """
    (impacts, title), ax = _impacts(result, bin), styling.given_or_current(ax)
    names = sorted(impacts, key=lambda name: abs(impacts[name]))[-_MOST_ROWS:]
    values, errors = np.transpose([result.pulls[name] for name in names])
    rows, sizes = np.arange(len(names)), np.array([impacts[name] for name in names])
    reach = max(2.2, 1.05 * float((np.abs(values) + errors).max()))
    scale = 0.9 * reach / (np.abs(sizes).max() or 1.0)
    drawn: list[styling.Handle] = [ax.barh(rows, scale * sizes, 0.6, color="#a8c8f0")[0]]
    ax.vlines([-1, 0, 1], -0.6, len(names) - 0.4, colors="0.5", linestyles=":", lw=1)
    drawn.append(ax.errorbar(values, rows, xerr=errors, fmt="o", color="black"))
    ax.set(xlim=(-reach, reach), ylim=(-0.6, len(names) - 0.4))
    ax.set_xlabel("Pull [standard deviations before the fit]")
    ax.set_yticks(rows, [shown(spelt_out(name)) for name in names], fontsize="x-small")
    ax.yaxis.set_minor_locator(NullLocator())
    # The top edge belongs to the experiment's label.
    below = ax.secondary_xaxis(
        -0.16, functions=(partial(np.multiply, 1 / scale), partial(np.multiply, scale))
    )
    below.set_xlabel(title)
    styling.legend(ax, drawn, ["Impact", "Pull"])
    return ax
