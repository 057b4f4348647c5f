"""Do the error bars cover? `python -m analysis.validation.study [NAME ...]`."""

import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

import qunfold as qu
from analysis.benchmarks.timing import in_new_process
from analysis.inputs import (
    OUTSIDE_DATA,
    as_counts,
    distance,
    gaussian,
    ghz,
    hanoi,
    print_table,
    w_state,
)
from analysis.validation import (
    figures,
    fold_errors,
    intervals,
    methods,
    observables,
    quantum_studies,
    random_analyses,
    rough_truth,
    sectors,
    twirling,
)
from analysis.validation.cases import cases

METHODS = {
    "IBU": qu.IBU(),
    "Invert": qu.Invert(),
    "Ignis": qu.Ignis(),
    "SVD": qu.SVD(),
    "TUnfold": qu.TUnfold(),
    "BinByBin": qu.BinByBin(),
}


def statistics(pool: Executor) -> None:
    """The mean quoted error over the spread of toys, at the strength chosen for typical data."""
    rows = []
    for case in cases():
        typical = qu.pseudo_experiments(case.truth, case.response, qu.Invert(), count=2).measured[0]
        measured, row = as_counts(typical) if case.is_qubits else typical, [case.name]
        for method in METHODS.values():
            fixed = qu.unfold(measured, case.response, method, uncertainties=()).method
            arguments = (case.truth, case.response, fixed)
            spread = qu.pseudo_experiments(*arguments, count=5000, executor=pool).spread
            quoted = qu.pseudo_experiments(
                *arguments, count=50, uncertainties=["stat"], seed=1, executor=pool
            ).errors
            ratios = np.sqrt((quoted**2).mean(axis=0))[case.filled] / spread[case.filled]
            row.append(f"{ratios.min():.2f}–{ratios.max():.2f}")
        rows.append(row)
    print_table(["quoted / toys, least–most", *METHODS], rows)


def hanoi_rows() -> Iterator[list[object]]:
    """Calibrated on the large run, with shots drawn from the columns of the other."""
    rng, columns = np.random.default_rng(0), hanoi(10_000).matrix.T
    truths = {
        "GHZ": ghz(10),
        "W": w_state(10),
        "Gaussian, σ = 30": gaussian(1024, 512, 30),
        "Gaussian, σ = 100": gaussian(1024, 512, 100),
        "Gaussian, σ = 200": gaussian(1024, 512, 200),
        "exponential": rng.exponential(size=1024),
    }
    for name, shape in truths.items():
        for shots in (10_000, 100_000):
            true = rng.multinomial(shots, shape / shape.sum())
            raw = rng.multinomial(true, columns).sum(axis=0)
            chosen, *fixed = (
                qu.unfold(as_counts(raw), hanoi(100_000), qu.IBU(iterations), uncertainties=())
                for iterations in ("auto", 1, 2, 3, 4, 6, 10, 20, 50, 100, 300, 1000)
            )
            own, best = distance(chosen.values, true), min(distance(r.values, true) for r in fixed)
            yield [
                name,
                shots,
                chosen.method.iterations,
                distance(raw, true),
                own,
                f"{own / best:.2f}",
                f"{distance(chosen.values, shape) / distance(raw, shape):.2f}",
            ]


def on_hanoi(_: Executor) -> None:
    """Real noise, from the calibrations of Peters, Li and Perdue."""
    if not OUTSIDE_DATA.is_dir():
        print("The Hanoi study needs the outside data in ../shared.")
        return
    print_table(
        [
            "truth",
            "shots",
            "iterations",
            "raw",
            "automatic",
            "over the best fixed",
            "over raw, from the probabilities",
        ],
        rows := list(hanoi_rows()),
    )
    _, _, _, raw, automatic, over_best, _ = zip(*rows, strict=True)
    best = np.divide(automatic, np.array(over_best, dtype=float))
    found = {"As measured": raw, "Automatic IBU": automatic, "Best fixed iterations": best}
    figures.distances("hanoi", [f"{name}, {shots:,} shots" for name, shots, *_ in rows], found)
    for truth in ("w_state(10)", "gaussian(1024, 512, 30)"):
        lines, peak = in_new_process(
            "import time; from analysis.inputs import *; response = hanoi(100_000)\n"
            "counts = as_counts(np.random.default_rng(0).multinomial(100_000, "
            f"hanoi(10_000).fold({truth})))\n"
            "start = time.time(); qu.unfold(counts, response); print(f'{time.time() - start:.0f}')"
        )
        print(f"The default call with its whole budget, for {truth}: {lines[0]} s, {peak:.2f} GB.")


STUDIES = {
    "random_spectra": random_analyses.of_spectra,
    "random_states": random_analyses.of_states,
    "review": random_analyses.of_reviews,
    "zjet": rough_truth.on_zjet,
    "strong": fold_errors.of_strong_regularisation,
    "intervals": intervals.of_rare_bins,
    "methods": methods.accuracy,
    "statistics": statistics,
    "hanoi": on_hanoi,
    "observables": observables.of_observables,
    "readout_model": quantum_studies.of_readout_model,
    "few_shots": quantum_studies.of_few_shots,
    "purities": quantum_studies.of_purities,
    "trotter": quantum_studies.of_trotter,
    "sectors": sectors.of_sectors,
    "twirling": twirling.on_hanoi,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", qu.QunfoldWarning)
    with qu.cluster(workers=2) as workers:
        for study in sys.argv[1:] or STUDIES:
            begun = time.time()
            STUDIES[study](workers)
            print(f"({study}: {time.time() - begun:.0f} s)\n", flush=True)
