"""The likelihood beside pyhf with Minuit, which fits our exported workspace."""

import time

import numpy as np

from analysis.benchmarks.timing import best_time
from analysis.inputs import print_table
from analysis.likelihood_models import Model, PyhfFit, models

# MINOS takes long on a large model, and is run on this many of its bins, evenly spread.
MOST_PROFILED = 3


def row(model: Model) -> list[object]:
    """The times with Minuit's default settings, and the differences with tight ones."""
    result, ours = model.fit(), best_time(model.fit)
    start = time.perf_counter()
    reach = np.abs(np.array(result.intervals) - result.values)
    of_intervals = time.perf_counter() - start
    theirs = best_time(PyhfFit(model).fit, least=1)
    tight, size = PyhfFit(model, tolerance=1e-3), len(result.values)
    values = np.abs(tight.fit() - result.values) / result.errors
    places = range(size) if size < 10 else np.linspace(0, size - 1, MOST_PROFILED).astype(int)
    # The end of an interval at zero has no length of its own to be compared with.
    ends = [
        np.abs(tight.reach(place) - reach[:, place])
        / np.maximum(reach[:, place], 0.1 * reach[1, place])
        for place in places
    ]
    times = [ours, of_intervals, theirs, f"{theirs / ours:.0f}"]
    differences = [f"{values.max():.4f}", f"{np.max(ends):.2%}"]
    return [model.name, tight.parameters, *times, *differences]


if __name__ == "__main__":
    header = ["model", "parameters", "fit [s]", "intervals [s]", "pyhf's fit [s]", "times as fast"]
    print_table([*header, "values off [σ]", "intervals off"], list(map(row, models())))
