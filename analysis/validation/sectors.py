"""Sectors on simulated chains: the distance beside mthree's, and pulls under gate noise."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np

import qunfold as qu
from analysis.benchmarks import peers
from analysis.inputs import Array, counts_of_shots, distance_of_counts, print_table
from analysis.validation import figures
from analysis.validation.chains import Chain

SEEDS, EXPERIMENTS = range(5), 200
# Gate noise: the chances that a 1 has decayed, and that a 0 was excited, before the readout.
DECAY, EXCITATION = 0.012, 0.004


def chains() -> list[Chain]:
    """Each conserves the number of ones, which is half its width."""
    return [
        Chain("12 qubits, 4 steps", 12, 4, 0.3),
        Chain("12 qubits, 1 step", 12, 1, 0.3),
        Chain("20 qubits, 1 step", 20, 1, 0.5),
        Chain("20 qubits, 3 steps", 20, 3, 0.15),
        Chain("30 qubits, 1 step", 30, 1, 0.5, pieces=3),
        Chain("40 qubits, 3 steps", 40, 3, 0.08, pieces=2),
    ]


def rows_of(strings: list[str]) -> Array:
    """Rows of bits, bit 0 first."""
    return np.array([list(map(int, reversed(string))) for string in strings])


def true_sample(chain: Chain, rng: np.random.Generator) -> dict[str, int]:
    """Shots of a perfect device."""
    chances = np.array(list(chain.truth.values())) / chain.shots
    drawn = zip(chain.truth, rng.multinomial(chain.shots, chances).tolist(), strict=True)
    return {string: count for string, count in drawn if count}


def cut(counts: dict[str, float]) -> dict[str, float]:
    """Those at half filling."""
    return {key: count for key, count in counts.items() if 2 * key.count("1") == len(key)}


def distances(chain: Chain, seed: int) -> list[float]:
    """From the true sample: of the cut alone, of mthree and then the cut, and of ours."""
    sample = true_sample(chain, np.random.default_rng([1, seed]))
    counts, response = qu.apply_readout(sample, chain.response, seed), chain.response.replica(seed)
    matrices = [response.select([bit]).matrix for bit in range(chain.width)]
    peer = peers.mthree(matrices)(counts).nearest_probability_distribution()
    own = qu.unfold(counts, response, uncertainties=(), sector=qu.Sector(chain.width // 2))
    return [distance_of_counts(each, sample) for each in (cut(counts), cut(peer), own.counts)]


def distance_rows() -> Iterator[list[object]]:
    """Means over seeds, and the worst ratio."""
    ratios = []
    for chain in chains():
        found = np.array([distances(chain, seed) for seed in SEEDS])
        ratios.append(found[:, 2] / found[:, 1])
        yield [chain.name, *found.mean(axis=0).tolist(), ratios[-1].mean(), ratios[-1].max()]
    yield ["geometric mean", "", "", "", np.exp(np.log(ratios).mean()), ""]


@dataclass(frozen=True)
class Noisy:
    """A chain whose bits flip before they are read. Its truth in the sector has a closed form."""

    chain: Chain

    def truth(self) -> tuple[Array, float]:
        """The occupations inside the sector, and the share outside."""
        from scipy.stats import binom

        rows, half = rows_of(list(self.chain.truth)), self.chain.width // 2
        before = np.array(list(self.chain.truth.values())) @ rows / self.chain.shots
        # Inside, as many ones have decayed as zeros were excited.
        pairs = np.arange(half + 1)
        chances = binom.pmf(pairs, half, DECAY) * binom.pmf(pairs, half, EXCITATION)
        moved = chances @ pairs / chances.sum() / half
        return before * (1 - moved) + (1 - before) * moved, 1 - chances.sum()

    def draw(self, seed: int) -> tuple[dict[str, int], qu.Response]:
        """The counts, and a calibration of their own."""
        rng = np.random.default_rng([1, seed])
        sample = Counter(true_sample(self.chain, rng))
        shots = np.repeat(rows_of(list(sample)), list(sample.values()), axis=0)
        shots ^= rng.random(shots.shape) < np.where(shots, DECAY, EXCITATION)
        response = self.chain.response
        return qu.apply_readout(counts_of_shots(shots), response, seed), response.replica(seed)


def _pulls(noisy: Noisy, seeds: range) -> Array:
    width, (occupations, outside) = noisy.chain.width, noisy.truth()
    observables = ["I" * (width - 1 - bit) + "1" + "I" * bit for bit in range(width)]
    pulls = []
    for seed in seeds:
        counts, response = noisy.draw(seed)
        found = qu.expectations([counts], response, observables, sector=qu.Sector(width // 2))
        share, error = found.outside
        pulls.append(
            np.r_[(found.values - occupations)[0] / found.errors[0], (share - outside) / error]
        )
    return np.array(pulls)


def pull_rows(workers: Executor) -> Iterator[list[object]]:
    """Of the occupations, the worst site's mean and the range of the sites' widths."""
    for noisy in map(Noisy, chains()):
        halves = range(EXPERIMENTS // 2), range(EXPERIMENTS // 2, EXPERIMENTS)
        pulls = np.vstack(list(workers.map(partial(_pulls, noisy), halves)))
        means, widths = pulls.mean(axis=0), pulls.std(axis=0)
        yield [
            noisy.chain.name,
            f"{noisy.truth()[1]:.0%}",
            f"{means[-1]:+.2f}, {widths[-1]:.2f}",
            f"{means[:-1].min():+.2f} to {means[:-1].max():+.2f}",
            f"{widths[:-1].min():.2f} to {widths[:-1].max():.2f}",
        ]


def of_sectors(workers: Executor) -> None:
    """Print both tables."""
    if find_spec("mthree"):
        header = ["chain", "cut alone", "mthree, then cut", "ours", "ratio", "worst ratio"]
        print_table(header, rows := list(distance_rows()))
        names, *columns = list(zip(*rows[:-1], strict=True))[:4]
        ways = ("Cut alone", "mthree, then the cut", "qunfold with a Sector")
        figures.distances("sectors", names, dict(zip(ways, columns, strict=True)))
    header = ["chain", "outside", "its pull's mean, width", "occupations' means", "their widths"]
    print_table(header, list(pull_rows(workers)))
