"""Which figures a series makes."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from qunfold import plot
from qunfold.io.stored.objects import safe_names
from qunfold.plot.over_steps import MOST_CURVES
from qunfold.qubits.expectation_values import Expectations, shares_outside
from qunfold.workflow.report.findings import Findings
from qunfold.workflow.report.sketch import SQUARE, Sketch, on_new_axes

# Of a longer chain, the curves of this many sites are drawn, evenly spread.
_SOME_SITES = 4


def _look(findings: Findings, labels: list[str]) -> dict[str, object]:
    assert findings.series is not None and findings.config.series is not None
    ideal, places = findings.meta["ideal"], list(map(findings.series.labels.index, labels))
    return {
        "prediction": None if ideal is None else np.array(ideal)[:, places],
        "prediction_name": "Perfect device",
        "x_title": findings.config.series.title,
    }


def _correlation(found: Expectations, ax: Axes) -> Axes:
    mesh = ax.pcolormesh(found.correlation, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, pad=0.02).set_label("Correlation")
    title = f"{len(found.labels)} × step + observable"
    ax.set(xlabel=title, ylabel=title)
    return ax


def series_sketches(findings: Findings) -> Iterator[Sketch]:
    """For each entry of `observables` its curves and, if it has sites, its map."""
    found, section = findings.series, findings.config.series
    if found is None or section is None:
        return
    safe = safe_names([name for name, _, _ in findings.meta["families"]])
    for name, labels, sites in findings.meta["families"]:
        if sites is not None:
            look = _look(findings, labels) | {"sites": sites, "z_title": name}
            draw = partial(plot.space_time, found.select(labels), **look)  # type: ignore[arg-type]
            yield Sketch(
                "results", f"series_{safe[name]}_map", f"{name}: every site", draw, may_lead=True
            )
        if len(labels) > MOST_CURVES:
            labels = [
                labels[own] for own in np.linspace(0, len(labels) - 1, _SOME_SITES, dtype=int)
            ]
        curves = partial(plot.series, y_title=name, **_look(findings, labels))  # type: ignore[arg-type]
        yield Sketch(
            "results",
            f"series_{safe[name]}",
            name,
            on_new_axes(curves, found.select(labels)),
            may_lead=True,
        )
    if shares_outside(found) is not None:
        shares = on_new_axes(partial(plot.outside, x_title=section.title), found)
        yield Sketch("results", "outside", "The share outside the sector", shares)
    matrix = on_new_axes(_correlation, found, size=SQUARE)
    yield Sketch("budget", "correlation", "Correlations of all values", matrix)
