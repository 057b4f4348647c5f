"""Studies 1, 2, 5, 6, 7 and 11: the three methods side by side."""

from typing import Any

import numpy as np

import qunfold as qu
from analysis.inputs import distance, gaussian
from analysis.paper.setups import Paper, Setup, label, rms, spread
from qunfold import plot

DASHES = {"Inversion": ":", "ignis": "--", "IBU": "-"}
COLOURS = {"Inversion": "#1f5fbf", "ignis": "#d62728", "IBU": "black"}


def _experiments(
    paper: Paper, study: int, setup: Setup, truth: Any, methods: dict[str, Any]
) -> dict[str, qu.Experiments]:
    """200 pseudo-experiments, whose errors are noted."""
    studies = qu.pseudo_experiments(truth, setup.response, methods, count=200)
    for name, done in studies.items():
        paper.note(study, f"rms error, {name}", spread(rms(done.residuals)))
    return studies


def study_1(paper: Paper) -> Any:
    """Inversion and ignis oscillate; IBU does not."""
    setup = paper.tridiagonal
    return setup.spectrum(_experiments(paper, 1, setup, 1e4 * gaussian(21, 10.5, 3), setup.methods))


def study_2(paper: Paper) -> Any:
    """With ever more iterations IBU oscillates too."""
    setup = paper.tridiagonal
    methods = {f"{count:,} iterations": qu.IBU(count) for count in (10, 1000, 100_000)}
    return setup.spectrum(_experiments(paper, 2, setup, 1e4 * gaussian(21, 10.5, 3), methods))


def study_5(paper: Paper) -> Any:
    """The same on four qubits, with a sampled response."""
    setup = paper.tridiagonal_qubits
    studies = _experiments(paper, 5, setup, setup.truth, setup.methods)
    counts = (10, 1000, 10_000, 100_000)
    inverse, *iterated = qu.pseudo_experiments(
        setup.truth, setup.response, [qu.Invert(), *map(qu.IBU, counts)], count=50
    )
    for count, done in zip(counts[1:], iterated[1:], strict=True):
        remaining = rms(done.values - inverse.values) / rms(iterated[0].values - inverse.values)
        paper.note(
            5,
            f"IBU's distance from inversion at {count:,} iterations, over that at 10",
            spread(remaining),
        )
    return setup.spectrum(studies, ratio=True)


def study_6(paper: Paper) -> Any:
    """With a device's readout all three follow the truth."""
    setup = paper.readout
    studies = qu.pseudo_experiments(setup.truth, setup.response, setup.methods, count=200)
    first = studies["IBU"]
    for name, values in {
        "raw": first.measured,
        **{n: done.values for n, done in studies.items()},
    }.items():
        paper.note(
            6,
            f"total variation distance, {name}",
            spread(list(map(distance, values, first.samples))),
        )
    return setup.spectrum(studies, ratio=True)


def study_7(paper: Paper) -> Any:
    """The spread of unfolded less true counts, in 1,000 pseudo-experiments."""
    setup, (figure, ax) = paper.readout, plot.figure()
    repeats = [
        qu.pseudo_experiments(setup.truth, setup.response, setup.methods, seed=seed)
        for seed in range(10)
    ]
    for name, done in repeats[0].items():
        widths = [repeat[name].residuals.std() for repeat in repeats]
        paper.note(7, f"spread, {name}", f"{np.mean(widths):.2f} ± {np.std(widths, ddof=1):.2f}")
        heights, edges = np.histogram(done.residuals, np.arange(-61, 62, 2))
        ax.stairs(
            heights,
            edges,
            color=COLOURS[name],
            linestyle=DASHES[name],
            linewidth=2.2,
            label=f"{name}, σ = {widths[0]:.1f}",
        )
    ax.set(
        xlabel="Unfolded − true counts",
        ylabel="States × experiments",
        xlim=(-61, 61),
        ylim=(0, 1.1 * ax.get_ylim()[1]),
    )
    ax.legend(loc="upper left")
    label(ax, setup.source)
    return figure


def study_11(paper: Paper) -> Any:
    """A W state, whose truth is zero in most bins."""
    setup, counts = paper.w_state, (7, 10, 15, 20, 30, 50, 100, 300)
    methods = {
        "Inversion": qu.Invert(),
        "ignis": qu.Ignis(),
        **{count: qu.IBU(count) for count in counts},
    }
    studies = qu.pseudo_experiments(
        setup.truth, setup.response, methods, count=300, vary_response=True
    )
    errors = {name: (done.residuals**2).mean(axis=1) for name, done in studies.items()}

    def mean(samples: Any) -> str:
        return f"{samples.mean():.1f} ± {samples.std(ddof=1) / np.sqrt(len(samples)):.1f}"

    for name in ("Inversion", "ignis", 30, 100):
        paper.note(
            11,
            f"mean squared error, {name if isinstance(name, str) else f'IBU({name})'}",
            mean(errors[name]),
        )
    paper.note(11, "the same, IBU(100) less ignis", mean(errors[100] - errors["ignis"]))
    paper.note(
        11,
        "experiments in which IBU(100) beats ignis",
        f"{(errors[100] < errors['ignis']).mean():.0%}",
    )
    figure, (left, ax) = plot.figure(1, 2, size=(20, 9))
    setup.draw_typical(
        qu.pseudo_experiments(setup.truth, setup.response, setup.methods, count=200), left
    )
    ax.plot(counts, [errors[count].mean() for count in counts], "o-", color="black", label="IBU")
    for name in ("Inversion", "ignis"):
        ax.axhline(errors[name].mean(), color=COLOURS[name], linestyle=DASHES[name], label=name)
    ax.set(
        xscale="log",
        xlabel="Iterations",
        ylabel="Mean squared error",
        ylim=(0, 2.2 * errors["Inversion"].mean()),
    )
    ax.legend(title="300 experiments")
    label(ax, setup.source)
    return figure
