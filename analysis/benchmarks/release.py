"""The speed of this checkout beside that of the first release."""

import time
from collections.abc import Iterator
from pathlib import Path

from analysis.benchmarks.first_release import python, unpacked
from analysis.benchmarks.timing import verdict
from analysis.inputs import PROJECT, print_table

ROUNDS = 2

# Both versions run these, so they use only what the release had.
W_STATE = """
rates = np.random.default_rng(10).uniform(0.5, 1.5, (10, 2)) * [0.01, 0.03]
response = qu.Response.from_qubits([[[1 - a, b], [a, 1 - b]] for a, b in rates], shots=8192)
counts = qu.apply_readout({f"{1 << qubit:010b}": 1000 for qubit in range(10)}, response)
work, calls, repeats = lambda: qu.unfold(counts, response, qu.Ignis()), 1, 1
"""
SPECTRUM = """
rng, edges = np.random.default_rng(0), np.linspace(-3, 3, 21)
true = rng.normal(size=200_000)
reco = true + rng.normal(0, 0.2, len(true))
response = qu.Response(np.histogram2d(reco, true, (edges, edges))[0])
data = np.histogram(reco[:10_000], edges)[0].astype(float)
work = lambda: qu.unfold(data, response, qu.IBU(4), uncertainties={sources}).covariance
calls, repeats = 200, 10
"""
# The same arithmetic in plain numpy, with no check of the inputs or of the fold, and no result.
BARE = """
matrix, prior, unit = response.matrix, response.truth, np.eye(20)
def bare():
    values, jacobian = prior, np.zeros((20, 20))
    for _ in range(4):
        folded = matrix @ values
        ratio, unfolding = data / folded, values[:, None] * matrix.T / folded
        growth = ratio @ matrix
        jacobian = unfolding + (unit * growth - (unfolding * ratio) @ matrix) @ jacobian
        values = values * growth
    return (jacobian * data) @ jacobian.T
assert np.allclose(bare(), work())
"""
TIMED = """
import timeit, numpy as np, qunfold as qu
{setup}
print(min(timeit.repeat(work, number=calls, repeat=repeats)) / calls)
"""


def row(name: str, own: float, released: float, target: float | None) -> list[object]:
    """Times are in seconds."""
    judged = ["", ""] if target is None else [target, verdict(own <= target * released)]
    return [name, own, released, own / released, *judged]


def calls(old: Path, folder: Path) -> Iterator[list[object]]:
    """Single calls, in turns."""
    for name, setup, target in (
        ("default Ignis, W state of 10 qubits", W_STATE, 0.2),
        ("IBU, 20 bins, data covariance", SPECTRUM.format(sources=["stat"]), 0.5),
        ("the same with the response's", SPECTRUM.format(sources=["stat", "response"]), 0.5),
    ):
        code = TIMED.format(setup=setup)
        rounds = [
            [float(python(source, folder, "-c", code)) for source in (PROJECT, old)]
            for _ in range(ROUNDS)
        ]
        yield row(name, *map(min, zip(*rounds, strict=True)), target)
    setup = SPECTRUM.format(sources=["stat"])
    codes = [TIMED.format(setup=own) for own in (f"{setup}{BARE}work = bare", setup)]
    rounds = [[float(python(old, folder, "-c", code)) for code in codes] for _ in range(ROUNDS)]
    yield row(
        "that IBU's arithmetic alone, in plain numpy", *map(min, zip(*rounds, strict=True)), None
    )


def demo(old: Path, folder: Path) -> Iterator[list[object]]:
    """The release's demo config, with its six methods and 25 figures, by the wall clock."""
    config, serial = old / "configs/qubits.yaml", old / "configs/serial.yaml"
    serial.write_text(config.read_text().replace("plots:", "plots:\n  processes: 1"))

    def seconds(source: Path, config: Path, output: str) -> float:
        start = time.perf_counter()
        python(source, folder, "-m", "qunfold", "run", config, "-o", output)
        return time.perf_counter() - start

    rounds = [
        (
            seconds(old, config, f"old_{turn}"),
            seconds(PROJECT, config, f"new_{turn}"),
            seconds(PROJECT, config, f"new_{turn}"),
            seconds(PROJECT, serial, f"serial_{turn}"),
        )
        for turn in range(ROUNDS)
    ]
    released, first, again, alone = map(min, zip(*rounds, strict=True))
    yield row("the release's demo config", first, released, 0.35)
    yield row("the same, drawn by one process", alone, released, None)
    yield row("the same, run a second time", again, released, None)


if __name__ == "__main__":
    with unpacked() as places:
        rows = [*calls(*places), *demo(*places)]
    print_table(["work", "s", "the release's", "ratio", "target", ""], rows)
