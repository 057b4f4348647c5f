"""Simulated truths and responses that the studies share."""

import gzip
import json
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

import qunfold as qu

Array = NDArray[np.float64]

PROJECT = Path(__file__).parent.parent
OUTSIDE_DATA = PROJECT.parent / "shared" / "data"
# The rates that the method paper fitted to IBM Q Johannesburg.
PAPER_RATES = (0.032, 0.075)


def flips(up: float, down: float) -> Array:
    """One qubit's response, with P(1|0) = up and P(0|1) = down."""
    return np.array([[1 - up, down], [up, 1 - down]])


def readout(qubits: int, rates: tuple[float, float] = PAPER_RATES) -> Array:
    """The full response of independent qubits that all have the same rates."""
    return qu.Response.from_qubits([flips(*rates)] * qubits).matrix


def tridiagonal(bins: int, leak: float = 0.25) -> Array:
    """Each bin leaks to both neighbours; the end bins keep what would leave."""
    matrix = (1 - 2 * leak) * np.eye(bins) + leak * (np.eye(bins, k=1) + np.eye(bins, k=-1))
    matrix[0, 0] = matrix[-1, -1] = 1 - leak
    return matrix


def gaussian(bins: int, mean: float, sigma: float) -> Array:
    """The chances of a normal variable, floored and clipped to the bins."""
    return np.diff(ndtr((np.r_[-np.inf, 1:bins, np.inf] - mean) / sigma))


def ghz_with_flips(width: int, chance: float) -> Array:
    """A GHZ state in which gate errors have flipped each bit with this chance."""
    ones = np.bitwise_count(np.arange(2**width))
    around_zero = chance**ones * (1 - chance) ** (width - ones)
    return (around_zero + around_zero[::-1]) / 2


def w_state(qubits: int) -> Array:
    """Equal chances for the strings with a single 1."""
    return np.isin(np.arange(2**qubits), 2 ** np.arange(qubits)) / qubits


def ghz(qubits: int) -> Array:
    """Half all zeros, half all ones."""
    return np.isin(np.arange(2**qubits), [0, 2**qubits - 1]) / 2


def as_counts(vector: Array) -> dict[str, float]:
    """A vector over all states as {bit string: count}."""
    width = len(vector).bit_length() - 1
    return {format(state, f"0{width}b"): n for state, n in enumerate(vector.tolist()) if n}


def counts_of_shots(shots: Array) -> dict[str, int]:
    """Rows of bits, bit 0 first, as counts."""
    return dict(Counter(row.tobytes().decode() for row in shots[:, ::-1].astype(np.uint8) + 48))


def sampled(matrix: Array, shots: int, rng: np.random.Generator) -> Array:
    """Calibration counts [measured, true], with `shots` for each column."""
    return rng.multinomial(shots, matrix.T / matrix.sum(axis=0)[:, None]).T.astype(float)


def planted_device(width: int, clusters: list[tuple[int, ...]]) -> qu.Response:
    """Independent flips of 1 and 2 %, and in each cluster a 2 % chance that all flip at once."""
    groups = [*clusters, *((bit,) for bit in range(width) if not any(bit in c for c in clusters))]
    matrices = [readout(len(group), (0.01, 0.02)) for group in groups]
    joint = [
        matrix if len(matrix) == 2 else 0.98 * matrix + 0.02 * matrix[::-1] for matrix in matrices
    ]
    return qu.Response.from_clusters(dict(zip(groups, joint, strict=True)))


def distance(first: Array, second: Array) -> float:
    """The total variation distance between two histograms, each over its own sum."""
    return float(np.abs(first / first.sum() - second / second.sum()).sum() / 2)


def distance_of_counts(first: dict[str, float], second: dict[str, float]) -> float:
    """The same for counts by bit string."""
    keys = first.keys() | second.keys()
    return distance(*(np.array([own.get(key, 0) for key in keys]) for own in (first, second)))


@cache
def hanoi_counts(shots: int) -> dict[str, dict[str, int]]:
    """One of the two ibm_hanoi calibrations of Peters, Li and Perdue (arXiv:2105.08161)."""
    with gzip.open(OUTSIDE_DATA / "hanoi_10q_full" / f"counts_{shots}_shots.json.gz") as file:
        return json.load(file)


@cache
def hanoi(shots: int) -> qu.Response:
    """The same as a full response."""
    return qu.Response.from_calibration(hanoi_counts(shots), model="full")


def print_table(header: list[str], rows: list[list[object]]) -> None:
    """Print a Markdown table."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row) + " |")
    print(flush=True)
