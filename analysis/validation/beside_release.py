"""This checkout beside release 0.2: the errors' size, the default call's time, and its accuracy.

Run as a module, it measures whichever qunfold is imported, and prints the numbers as JSON.
"""

import json
import shutil
import sys
from concurrent.futures import Executor
from functools import partial

import numpy as np

import qunfold as qu
from analysis.benchmarks import accuracy, first_release, widths
from analysis.benchmarks.timing import best_time
from analysis.inputs import PROJECT, counts_of_shots, print_table
from analysis.validation import random_analyses

RELEASE = "f41cdee"


def errors() -> list[list[float]]:
    """Those of the default call on the validation's spectra."""
    found = []
    for seed in random_analyses.seeds(1000):
        data, response, options, *_ = random_analyses.known_inside(seed)
        found.append(qu.unfold(data, response, **options).errors.tolist())
    return found


def times() -> dict[str, float]:
    """Those of the default call, in seconds."""
    calls = {}
    plain = {"inside": "same", "measured_parts": 1, "resolution": 0.7, "simulation": 20.0}
    for bins in (4, 20, 100, 300, 1000):
        problem = random_analyses.spectrum(
            0, bins=(bins,), events=2e3 * bins, variations=0, **plain
        )
        calls[f"{bins} bins"] = partial(qu.unfold, *problem[:2], **problem[2])
    for width in (2, 5, 8, 10, 11, 16, 27):
        response = widths.device(width)[0]
        for name, shots in widths.states(width, np.random.default_rng(0)).items():
            counts = qu.apply_readout(counts_of_shots(shots), response)
            calls[f"{width} qubits, {name}"] = partial(qu.unfold, counts, response)
    return {name: best_time(call, 0.3, 1 + ("bins" not in name)) for name, call in calls.items()}


def _of_both(name: str) -> list[object]:
    with first_release.unpacked(RELEASE) as (old, folder):
        shutil.copytree(PROJECT / "analysis", old / "analysis", dirs_exist_ok=True)
        arguments = (folder, "-m", __spec__.name, name)
        return [json.loads(first_release.python(own, *arguments)) for own in (PROJECT, old)]


def of_errors(_: Executor) -> None:
    """The median over the problems, of the median over each one's bins."""
    ratios = [np.median(np.divide(*pair)) for pair in zip(*_of_both("errors"), strict=True)]
    print(f"The median error is {np.median(ratios):.2f} times that of release {RELEASE}.\n")


def of_times(_: Executor) -> None:
    """One version runs after the other."""
    ours, theirs = _of_both("times")
    rows = [[name, own, own / theirs[name]] for name, own in ours.items()]
    print_table(["default call", "s", f"over release {RELEASE}"], rows)


def of_distances(_: Executor) -> None:
    """The mean over the states of the benchmark above ten qubits."""
    rows = []
    with first_release.unpacked(RELEASE) as places:
        for name, device in accuracy.devices().items():
            ours, theirs = np.mean(list(accuracy.column(*device, *places).values()), axis=0)
            rows.append([name, ours, ours / theirs])
    print_table(["device", "distance [%]", f"over release {RELEASE}"], rows)


if __name__ == "__main__":
    print(json.dumps({"errors": errors, "times": times}[sys.argv[1]]()))
