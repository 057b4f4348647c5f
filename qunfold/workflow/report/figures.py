"""Which figures a run makes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from qunfold import plot
from qunfold.core.arrays import Array, divide
from qunfold.core.errors import QunfoldError
from qunfold.io.root_files.layout import binning_from, safe_names
from qunfold.plot.bins import has_slices, slices_in
from qunfold.plot.checks import draw_coverage
from qunfold.plot.over_steps import MOST_CURVES
from qunfold.plot.styling import as_text, spelt_out
from qunfold.response.measured import MeasuredLike
from qunfold.response.response import Response
from qunfold.unfolding.expectations.values import Expectations, shares_outside, to_be_shown
from qunfold.unfolding.result.result import Result
from qunfold.workflow.report.drawing import SQUARE, Sketch, on_new_axes
from qunfold.workflow.report.findings import Findings
from qunfold.workflow.stages.exports import kind_of, titled, y_title

# More panels than this are not legible in one figure.
_MOST_SLICES = 12

# Of a longer chain, the curves of this many sites are drawn, evenly spread.
_SOME_SITES = 4
_MOST_CORRELATED = 1024


def _look(findings: Findings, result: Result, curves: Mapping[str, MeasuredLike]) -> dict[str, Any]:
    """The keywords that `spectrum` and `slices` share."""
    plots, kind = findings.config.plots, kind_of(result)
    return {
        "truth": curves.get("Truth"),
        "predictions": {name: curve for name, curve in curves.items() if name != "Truth"},
        "log": plots.log and kind != "ratio",
        "log_x": plots.log_x,
        "y_title": y_title(findings.config, result),
        "x_range": plots.x_range,
        "y_range": plots.y_range.get(kind),
        "ratio_range": plots.ratio_range,
    }


def _spectrum(
    findings: Findings,
    results: dict[str, Result],
    curves: Mapping[str, MeasuredLike],
    measured: MeasuredLike | None,
) -> Callable[[], Axes]:
    first, titles = next(iter(results.values())), findings.config.plots.axis_titles
    x_title = titles[0] if titles and not first._binning.titles else ""
    look = _look(findings, first, curves) | {"measured": measured}
    return partial(_draw_spectrum, results, look, x_title, has_ratio=bool(curves))


def _draw_spectrum(
    results: dict[str, Result], look: dict[str, Any], x_title: str, *, has_ratio: bool
) -> Axes:
    _, axes = plot.figure(ratio=has_ratio)
    ax, ratio_ax = axes if has_ratio else (axes, None)
    named = {spelt_out(key): result for key, result in results.items()}
    plot.spectrum(
        named if len(named) == len(results) else results, ax=ax, ratio_ax=ratio_ax, **look
    )
    if x_title:
        (ratio_ax or ax).set_xlabel(as_text(x_title))
    return cast(Axes, ax)


def _measured(findings: Findings, name: str) -> MeasuredLike | None:
    """The data, if they can be drawn on the true bins."""
    response = findings.inputs.response()
    binning = findings.results[name]._binning if response._true.has_edges else response._true
    if len(binning.axes) == 1 or response._measured.matches(binning):
        return findings.in_bins_of(name, findings.inputs.measured())
    return None


def _of_values(
    findings: Findings,
    key: str,
    safe: str,
    curves: Mapping[str, MeasuredLike],
    measured: MeasuredLike | None = None,
) -> Iterator[Sketch]:
    """A result in one panel and, if it has several axes, slice by slice."""
    # Its statistical band needs the sources as they are.
    result = titled(findings.config, findings.results[key])
    binning = result._binning
    count = len(slices_in(binning)) if has_slices(binning) else 0
    for page, first in enumerate(range(0, count, _MOST_SLICES), 1):
        which, ending = range(first, min(first + _MOST_SLICES, count)), f"_{page}" * (page > 1)
        draw = partial(plot.slices, result, which=which, **_look(findings, result, curves))
        yield Sketch("results", f"{safe}_slices{ending}", f"{key}: slices", draw, may_lead=True)
    names = findings.config.plots.names
    name = next(
        (named for named in names if named in findings.unfoldings and key.startswith(named)),
        "Unfolded",
    )
    whole = _spectrum(findings, {name: result}, curves, measured)
    yield Sketch("results", f"{safe}_spectrum", f"{key}: {result.method!r}", whole, may_lead=True)


def _of_covariance(
    findings: Findings, key: str, safe: str, *, has_budget: bool = True
) -> Iterator[Sketch]:
    result = findings.shown(key)
    if result.covariances and has_budget:
        yield Sketch(
            "budget", f"{safe}_budget", f"{key}: sources", on_new_axes(plot.budget, result)
        )
    if result.covariances:
        draw = on_new_axes(plot.correlation, result, size=SQUARE)
        yield Sketch("budget", f"{safe}_correlation", f"{key}: correlations", draw)


def _of_response(findings: Findings) -> Iterator[Sketch]:
    binned, titles = findings.inputs.response(), findings.config.plots.axis_titles
    sides = binned._measured.with_titles(titles), binned._true.with_titles(titles)
    response = binned._with(measured=sides[0], true=sides[1])
    yield Sketch(
        "response", "response", "The response", on_new_axes(plot.response, response, size=SQUARE)
    )
    if binned._true.width is None:
        # Without edges, bins of different number have no purity or stability.
        with suppress(QunfoldError):
            _ = response.purity
            draw = on_new_axes(plot.efficiency, response)
            yield Sketch("response", "efficiency", "Efficiency, purity and stability", draw)
    if findings.universality:
        draw = on_new_axes(plot.universality, findings.universality)
        yield Sketch("response", "universality", "Flip rates", draw)


def _of_results(findings: Findings, safe: dict[str, str]) -> Iterator[Sketch]:
    config, results = findings.config, findings.unfoldings
    marginals = {section.title for section in config.unfoldings if section.marginal}
    whole = {
        name: titled(config, result) for name, result in results.items() if name not in marginals
    }
    kinds = {(bins.is_fully_covered, bins.binning) for bins in (r._bins for r in whole.values())}
    if len(whole) > 1 and len(kinds) == 1:
        first = next(iter(whole))
        draw = _spectrum(findings, whole, findings.curves(first), _measured(findings, first))
        yield Sketch("results", "comparison", "All unfoldings", draw)
    for name, result in results.items():
        for key in (key for key in (name, f"{name}_cross_section", f"{name}_shape") if key in safe):
            measured = _measured(findings, name) if key == name else None
            yield from _of_values(findings, key, safe[key], findings.curves(name, key), measured)
        yield from _of_covariance(findings, name, safe[name])
        if result._find_bounds:
            draw_bounds = on_new_axes(plot.bounds, findings.shown(name))
            yield Sketch(
                "bounds", f"{safe[name]}_bounds", f"{name}: errors and bounds", draw_bounds
            )
        if result.pulls and result.variances:
            draw_pulls = on_new_axes(plot.pulls, result, size=(11.0, 11.0))
            yield Sketch("budget", f"{safe[name]}_pulls", f"{name}: pulls and impacts", draw_pulls)
        if "d" in result.diagnostics:
            draw_d = on_new_axes(plot.d_vector, result)
            yield Sketch("choice", f"{safe[name]}_d_vector", f"{name}: the d vector", draw_d)
        if (key := f"{name}_joint") in safe and config.more_spectra:
            yield from _of_covariance(findings, key, safe[key], has_budget=False)
            for ratio, key in (
                (ratio_name, f"{name}_{ratio_name}") for ratio_name in config.ratios
            ):
                yield from _of_values(findings, key, safe[key], findings.ratio_curves(name, ratio))
                yield from _of_covariance(findings, key, safe[key])


def _draw_refolded(
    result: Result, measured: MeasuredLike, response: Response, **options: Any
) -> Axes:
    _, (ax, ratio_ax) = plot.figure(ratio=True)
    return plot.refolded(result, measured, response, ax=ax, ratio_ax=ratio_ax, **options)


def _of_checks(findings: Findings, safe: dict[str, str]) -> Iterator[Sketch]:
    for name, found in findings.scans.items():
        if found.curves:
            draw = on_new_axes(plot.scan, findings.shown_scan(found))
            yield Sketch("choice", f"{safe[name]}_scan", f"{name}: the scan", draw)
        if "log_chi2" in found.curves:
            draw = on_new_axes(plot.l_curve, found)
            yield Sketch("choice", f"{safe[name]}_l_curve", f"{name}: the L-curve", draw)
    plots, response = findings.config.plots, findings.inputs.response()
    along: dict[str, Any] = {"log_x": plots.log_x, "x_range": plots.x_range}
    marginals = {section.title for section in findings.config.unfoldings if section.marginal}
    for name, result in findings.unfoldings.items():
        if result._checks.folded is not None and name not in marginals:
            named = response._with(measured=response._measured.with_titles(plots.axis_titles))
            refold = partial(
                _draw_refolded, result, findings.inputs.measured(), named, log=plots.log, **along
            )
            yield Sketch(
                "checks", f"{safe[name]}_refolded", f"{name}: refolded, over the data", refold
            )
    for name, checks in findings.reviews.items():
        for check in (check for check in checks if check.curves):
            caption, draw = (
                f"{name}: {check.name.replace('_', ' ')}",
                on_new_axes(partial(plot.review, **along), check),
            )
            yield Sketch("review", f"{safe[name]}_review_{check.name}", caption, draw)
    for name, study in findings.meta["experiments"].items():
        binning = binning_from(study["binning"]).with_titles(findings.config.plots.axis_titles)
        numbers = np.array(study["coverage"]), np.array(study["truth"]), study["count"], binning
        draw = on_new_axes(draw_coverage, *numbers)
        yield Sketch("checks", f"{safe[name]}_coverage", f"{name}: coverage", draw)


def sketches(findings: Findings) -> Iterator[tuple[Findings, Sketch]]:
    """Every figure of a run, after the findings of the spectrum that it shows."""
    folders = safe_names([part.prefix for part in findings.spectra[1:]])
    for part in findings.spectra:
        titles = (section.title for section in part.config.unfoldings)
        safe = safe_names(list(dict.fromkeys([*part.results, *titles])))
        for sketch in (
            *_of_response(part),
            *series_sketches(part),
            *_of_results(part, safe),
            *_of_checks(part, safe),
        ):
            name = folders.get(part.prefix, "") + sketch.name
            caption = f"{part.config.spectrum}, " * bool(part.prefix) + sketch.caption
            yield part, replace(sketch, name=name, caption=caption)


def _series_look(findings: Findings, labels: list[str]) -> dict[str, object]:
    assert findings.series is not None and findings.config.series is not None
    ideal, places = findings.meta["ideal"], list(map(findings.series.labels.index, labels))
    return {
        "prediction": None if ideal is None else np.array(ideal)[:, places],
        "prediction_name": "Perfect device",
        "x_title": findings.config.series.title,
    }


def _correlation(matrix: Array, title: str, ax: Axes) -> Axes:
    mesh = ax.pcolormesh(matrix, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, pad=0.02).set_label("Correlation")
    ax.set(xlabel=title, ylabel=title)
    return ax


def _correlation_sketch(found: Expectations) -> Sketch:
    """Of a long series, only as many values as the figure has pixels for."""
    kept = np.arange(found.values.size).reshape(found.values.shape)
    steps = min(-(-kept.size // _MOST_CORRELATED), len(kept))
    kept = kept[::steps, :_MOST_CORRELATED]
    places, scale = kept.ravel(), divide(1.0, found.errors.ravel()[kept.ravel()])
    total = np.sum([part[np.ix_(places, places)] for part in found.covariances.values()], axis=0)
    title = f"{len(kept[0])} × step{f' / {steps}' * (steps > 1)} + observable"
    draw = on_new_axes(_correlation, total * np.outer(scale, scale), title, size=SQUARE)
    which = "all values" if kept.size == found.values.size else f"one step in {steps}"
    return Sketch("budget", "correlation", f"Correlations of {which}", draw)


def series_sketches(findings: Findings) -> Iterator[Sketch]:
    """For each entry of `observables` its curves and, if it has sites, its map."""
    found, section = findings.series, findings.config.series
    if found is None or section is None:
        return
    safe = safe_names([name for name, _, _ in findings.meta["families"]])
    for name, labels, sites in findings.meta["families"]:
        if sites is not None:
            look = _series_look(findings, labels) | {"sites": sites, "z_title": name}
            draw = partial(plot.space_time, to_be_shown(found, labels), **look)  # type: ignore[arg-type]
            yield Sketch(
                "results", f"series_{safe[name]}_map", f"{name}: every site", draw, may_lead=True
            )
        if len(labels) > MOST_CURVES:
            labels = [
                labels[place] for place in np.linspace(0, len(labels) - 1, _SOME_SITES, dtype=int)
            ]
        curves = partial(plot.series, y_title=name, **_series_look(findings, labels))  # type: ignore[arg-type]
        yield Sketch(
            "results",
            f"series_{safe[name]}",
            name,
            on_new_axes(curves, to_be_shown(found, labels)),
            may_lead=True,
        )
    if shares_outside(found) is not None:
        shares = on_new_axes(
            partial(plot.outside, x_title=section.title), to_be_shown(found, found.labels)
        )
        yield Sketch("results", "outside", "The share outside the sector", shares)
    yield _correlation_sketch(found)
