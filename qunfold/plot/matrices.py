"""The response and the correlations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning
from qunfold.plot import styling
from qunfold.plot.bins import LEADING_STRINGS, edges_of, mark_bins
from qunfold.response.qubit_product import ProductModel
from qunfold.response.response import Response, to_response
from qunfold.unfolding.result.result import Result, to_result

# Past 256 states a side, the cells of a heat map are about a pixel each.
_MOST_MATRIX_QUBITS = 8


def _heat_map(
    ax: Axes, matrix: Array, sides: tuple[Binning, Binning], title: str, **options: Any
) -> None:
    """`matrix` is [x, y]."""
    mesh = ax.pcolormesh(*map(edges_of, sides), matrix.T, rasterized=True, **options)
    ax.figure.colorbar(mesh, ax=ax, pad=0.02).set_label(title)


def response(response: Response, *, ax: Axes | None = None, log: bool = True) -> Axes:
    """P(measured | true) as a heat map; for a product of many qubits, each one's flip rates."""
    ax, binned = styling.given_or_current(ax), to_response(response)
    model = binned._model
    if isinstance(model, ProductModel) and model.width > _MOST_MATRIX_QUBITS:
        rates, names = binned._flip_rates, ("P(1|0)", "P(0|1)")
        assert rates is not None
        dots = [
            ax.plot(response.qubits, 100 * column, look["marker"], color=look["color"])[0]
            for column, look in zip(rates.T[:2], styling.looks(), strict=False)
        ]
        ax.set(xlabel="Qubit", ylabel="Flip rate [%]", ylim=(0, None))
        ax.set_xmargin(0.04)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        styling.legend(ax, dots, names)
        return ax
    matrix, sides = response.matrix, (binned._measured, binned._true)
    norm = LogNorm(max(matrix[matrix > 0].min(), 1e-4), matrix.max()) if log else None
    shown = np.where(matrix > 0, matrix, np.nan) if log else matrix
    _heat_map(ax, shown, sides, "P(measured | true)", norm=norm, cmap="viridis_r")
    mark_bins(ax.xaxis, sides[0], "Measured")
    mark_bins(ax.yaxis, sides[1], "True")
    return ax


def correlation(result: Result, *, ax: Axes | None = None) -> Axes:
    """The total correlation matrix; of many qubits, that of the leading strings."""
    ax, bins = styling.given_or_current(ax), to_result(result)._bins
    binning, matrix = bins.binning, result.correlation
    if not bins.is_fully_covered:
        ranks = np.argsort(to_result(result)._ranking)
        order = np.argsort(ranks[bins.covered])[:LEADING_STRINGS]
        binning = replace(bins.labelled(bins.covered[order]), width=bins.width)
        matrix = matrix[np.ix_(order, order)]
    _heat_map(ax, matrix, (binning, binning), "Correlation", cmap="RdBu_r", vmin=-1, vmax=1)
    mark_bins(ax.xaxis, binning)
    mark_bins(ax.yaxis, binning)
    return ax


def efficiency(response: Response, *, ax: Axes | None = None) -> Axes:
    """Efficiency, purity and stability for each true bin."""
    ax, edges = styling.given_or_current(ax), edges_of(to_response(response)._true)
    curves = {
        "Efficiency": response.efficiency,
        "Purity": response.purity,
        "Stability": response.stability,
    }
    steps = styling.steps(ax, edges, curves)
    ax.set(ylabel="Fraction", ylim=(0, max(1.02, *(curve.max() for curve in curves.values()))))
    styling.legend(ax, steps, list(curves))
    mark_bins(ax.xaxis, to_response(response)._true, "True")
    return ax
