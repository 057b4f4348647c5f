"""The figures of docs/validation.md. Each study draws its figure as it runs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from analysis.inputs import Array
from analysis.manual import IMAGES, publish
from qunfold import plot

FOLDER = IMAGES / "validation"
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^"


def _save(figure: Figure, name: str) -> None:
    with TemporaryDirectory() as scratch:
        publish(*plot.save(figure, Path(scratch, name), ["png"]), FOLDER / f"{name}.png")


def calibration(
    name: str, p_values: Mapping[str, Array], pulls: Mapping[str, Sequence[Array]]
) -> None:
    """How often each test rejects the truth, and how often the truth lies beyond the errors.

    Each problem has its array of pulls, and counts alike however many bins it has.
    """
    levels, distances = np.geomspace(1e-3, 1, 200), np.linspace(0, 4, 81)
    with plot.style():
        figure, (left, right) = plot.figure(1, 2, size=(19, 8))
        left.plot(levels, levels, color="0.6", linewidth=5, label="Exact test")
        for (label, found), dashes in zip(p_values.items(), _DASHES, strict=False):
            rates = (found[~np.isnan(found), None] < levels).mean(axis=0)
            left.plot(levels, np.where(rates > 0, rates, np.nan), dashes, label=label)
        left.set(xscale="log", yscale="log", xlim=(1e-3, 1), ylim=(5e-4, 1))
        left.set(xlabel="Level of the test", ylabel="Share of true models rejected")
        right.plot(distances, 2 * norm.sf(distances), color="0.6", linewidth=5, label="Normal law")
        for (label, problems), dashes in zip(pulls.items(), _DASHES, strict=False):
            beyond = [(np.abs(found)[:, None] > distances).mean(axis=0) for found in problems]
            right.plot(distances, np.mean(beyond, axis=0), dashes, label=label)
        right.set(yscale="log", xlim=(0, 4), ylim=(1e-4, 1))
        right.set(xlabel="Distance from the truth, in errors", ylabel="Share of bins beyond it")
        left.legend(loc="upper left")
        right.legend(loc="lower left")
        plot.label(left, "Simulation")
        _save(figure, name)


def distances(name: str, cases: Sequence[str], found: Mapping[str, Sequence[float]]) -> None:
    """The total variation distance of each way from the truth, with a row for each case."""
    rows = np.arange(len(cases))
    with plot.style():
        figure, ax = plot.figure(size=(16, 3 + 0.6 * len(cases)))
        for (label, values), marker in zip(found.items(), _MARKERS, strict=False):
            ax.plot(values, rows, marker, markersize=13, fillstyle="none", label=label)
        ax.set(xscale="log", xlabel="Distance from the true sample", ylim=(len(cases) - 0.5, -0.5))
        ax.set_yticks(rows, cases)
        ax.tick_params("y", which="minor", left=False, right=False)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xticks(
            [tick for tick in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5) if _shows(ax.get_xlim(), tick)]
        )
        ax.tick_params("x", which="minor", labelbottom=False)
        ax.grid(axis="y", color="0.9")
        figure.legend(loc="outside upper right", ncols=len(found))
        _save(figure, name)


def _shows(ends: tuple[float, float], place: float) -> bool:
    return ends[0] <= place <= ends[1]
