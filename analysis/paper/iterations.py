"""Studies 8, 9 and 10: bias and uncertainties against the number of iterations."""

from statistics import mode
from typing import Any

import numpy as np

import qunfold as qu
from analysis.inputs import as_counts
from analysis.paper.setups import Paper, Setup, label, shares
from qunfold import plot
from qunfold.device import relaxation_variation

COUNTS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100, 300, 1000])


def _bias(paper: Paper, study: int, setup: Setup, ax: Any) -> None:
    ignis, *iterated = qu.pseudo_experiments(
        setup.truth, setup.response, [qu.Ignis(), *map(qu.IBU, COUNTS)], count=200
    )
    biases = np.array([np.abs(done.residuals).mean(axis=1) for done in iterated])
    paper.note(study, "iterations of least bias", shares(COUNTS[biases.argmin(axis=0)]))
    low, middle, high = np.percentile(biases, [16, 50, 84], axis=1)
    ax.fill_between(COUNTS, low, high, color="0.85", label="68 % of experiments")
    ax.plot(COUNTS, middle, "o-", color="black", label="IBU, median")
    ax.axhline(
        np.median(np.abs(ignis.residuals).mean(axis=1)),
        linestyle="--",
        color="#d62728",
        label="ignis, median",
    )
    ax.set(xscale="log", yscale="log", xlabel="Iterations", ylabel="Mean |unfolded − true|")
    ax.set_ylim(top=2.5 * ax.get_ylim()[1])
    ax.legend(loc="upper right")
    label(ax, setup.source)


def _uncertainties(paper: Paper, study: int, setup: Setup, ax: Any, shots: tuple[int, ...]) -> None:
    recipe = {"nonclosure": "published", "variations": [relaxation_variation(setup.response)]}
    for total in shots:
        samples = qu.pseudo_experiments(
            setup.truth, setup.response, qu.Invert(), count=20, total=total
        ).measured
        scans = [qu.scan(as_counts(sample), setup.response, **recipe) for sample in samples]
        paper.note(
            study,
            f"iterations of least total, {total:,} shots",
            shares([s.strengths[s.curves["total"].argmin()] for s in scans]),
        )
        paper.note(
            study, "  the fewest within 1 % of that, as chosen", shares([s.chosen for s in scans])
        )
    commonest = mode(scan.chosen for scan in scans)
    plot.scan(next(scan for scan in scans if scan.chosen == commonest), ax=ax)
    label(ax, setup.source)


def study_8(paper: Paper) -> Any:
    """The bias of study 5."""
    figure, ax = plot.figure()
    _bias(paper, 8, paper.tridiagonal_qubits, ax)
    return figure


def study_9(paper: Paper) -> Any:
    """Its four uncertainties, by the published recipe."""
    figure, ax = plot.figure()
    _uncertainties(paper, 9, paper.tridiagonal_qubits, ax, (10**4, 10**6))
    return figure


def study_10(paper: Paper) -> Any:
    """Both for study 6."""
    figure, (top, bottom) = plot.figure(2, size=(10, 15))
    _bias(paper, 10, paper.readout, top)
    _uncertainties(paper, 10, paper.readout, bottom, (10**4,))
    return figure
