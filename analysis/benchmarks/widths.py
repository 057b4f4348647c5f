"""The default call at every width, beside mthree, on simulated states of 10,000 shots."""

import sys
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

import qunfold as qu
from analysis.benchmarks import peers
from analysis.benchmarks.timing import best_time, side_by_side, traced_peak
from analysis.inputs import Array, counts_of_shots, distance_of_counts, flips, print_table
from analysis.validation.chains import chains

SHOTS = 10_000
WIDTHS = (2, 5, 8, 10, 11, 13, 16, 18, 23, 27, 32)


def states(width: int, rng: np.random.Generator) -> dict[str, Array]:
    """True shots. In the broad state, each bit is 1 in a fifth of them."""
    return {
        "GHZ": np.repeat(rng.integers(2, size=(SHOTS, 1)), width, axis=1),
        "W": np.eye(width, dtype=int)[rng.integers(width, size=SHOTS)],
        "broad": 1 * (rng.random((SHOTS, width)) < 0.2),
    }


def device(width: int, scale: float = 1.0) -> tuple[qu.Response, list[Array]]:
    """Flips of about `scale` times 1 % and 3 %, from 8,192 shots; and the matrices for mthree."""
    rates = np.random.default_rng(width).uniform(0.5, 1.5, (width, 2)) * [0.01, 0.03] * scale
    matrices = [flips(*own) for own in rates]
    return qu.Response.from_qubits(matrices, shots=8192), matrices


def by_width(widths: list[int]) -> Iterator[list[object]]:
    """Each cell has GHZ / W / broad."""
    for width in widths:
        (response, matrices), found = device(width), []
        mthree = peers.mthree(matrices)
        for shots in states(width, np.random.default_rng(0)).values():
            counts = qu.apply_readout(counts_of_shots(shots), response)
            values = partial(qu.unfold, counts, response, uncertainties=())
            own, peer = side_by_side(values, partial(mthree, counts), least=1)
            whole = best_time(partial(qu.unfold, counts, response), 0.3, 1)
            found.append([1e3 * own, own / peer, whole / own, traced_peak(values)])
        times, ratios, budgets, memory = np.array(found).T
        cells = [" / ".join(f"{n:.3g}" for n in own) for own in (times, ratios, budgets)]
        yield [width, *cells, memory.max()]


def many_circuits() -> None:
    """300 circuits of five qubits, with all uncertainties, beside mthree's values."""
    (response, matrices), rng = device(5), np.random.default_rng(0)
    shots = [own for _ in range(100) for own in states(5, rng).values()]
    taken = [qu.apply_readout(counts_of_shots(own), response, n) for n, own in enumerate(shots)]
    mthree = peers.mthree(matrices)
    own, peer = side_by_side(
        partial(qu.unfold_many, taken, response), lambda: list(map(mthree, taken))
    )
    print(f"300 circuits of five qubits: {own:.2f} s, {own / peer:.0f} times mthree's time.\n")


def accuracy() -> Iterator[list[object]]:
    """Total variation distances from the true sample of simulated spin chains, over ten seeds."""
    for chain in (own for own in chains() if own.width <= 20):
        mthree, found = peers.mthree(chain.matrices), []
        for seed in range(10):
            sample = chain.sample(np.random.default_rng(seed))
            counts = qu.apply_readout(sample, chain.response, seed)
            ours = qu.unfold(counts, chain.response, uncertainties=()).counts
            nearest = mthree(counts).nearest_probability_distribution()
            found.append([distance_of_counts(own, sample) for own in (ours, nearest)])
        own, peer = np.mean(found, axis=0)
        yield [chain.name, own, peer, own / peer]


if __name__ == "__main__":
    if not find_spec("mthree"):
        sys.exit("This needs mthree.")
    header = ["qubits", "values [ms]", "over mthree's", "with errors, over that", "MB"]
    print_table(header, list(by_width(list(map(int, sys.argv[1:])) or list(WIDTHS))))
    many_circuits()
    print_table(["chain", "distance", "mthree's", "ratio"], list(accuracy()))
