"""Twirled parities behind real, correlated readout."""

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

import qunfold as qu
from analysis.inputs import OUTSIDE_DATA, Array, counts_of_shots, hanoi, hanoi_counts, print_table

EXPERIMENTS, SHOTS = 200, 20_000


def twirled(shots: Array, device: qu.Response, masks: int, rng: np.random.Generator) -> dict:
    """True shots, read under so many independent random masks."""
    drawn = rng.integers(2, size=(masks, shots.shape[1]))
    read = [
        qu.apply_readout(counts_of_shots(part ^ mask), device, int(rng.integers(2**31)))
        for part, mask in zip(np.array_split(shots, masks), drawn, strict=True)
    ]
    return qu.untwirl(read, ["".join(map(str, mask[::-1])) for mask in drawn])


def _through_columns(states: Array, masks: int, rng: np.random.Generator) -> dict:
    """Each shot of ten qubits is drawn from a measured column. Without masks there is no twirl."""
    columns, drawn, read = hanoi(100_000).matrix.T, rng.integers(1024, size=masks or 1), []
    for mask in drawn * bool(masks):
        chances = columns[states ^ mask].mean(axis=0)
        counts = rng.multinomial(SHOTS // len(drawn), chances / chances.sum())
        read.append({f"{state:010b}": counts[state] for state in np.flatnonzero(counts)})
    return qu.untwirl(read, [f"{mask:010b}" for mask in drawn]) if masks else read[0]


def pulls_on_hanoi(states: list[int], masks: int, experiments: int) -> Array:
    """Those of the parity of all ten qubits, for an even mixture of states of even parity."""
    rng, pulls = np.random.default_rng(masks), []
    per_qubit = qu.Response.from_calibration(hanoi_counts(100_000), model="per_qubit")
    for _ in range(experiments):
        data, zeros = (_through_columns(np.array(own), masks, rng) for own in (states, [0]))
        response = qu.Response.from_twirled(zeros) if masks else per_qubit
        found = qu.expectation(data, response, "Z" * 10)
        pulls.append([found.value, found.error, (found.value - 1) / found.error])
    return np.array(pulls)


def _rows() -> Iterator[list[object]]:
    for name, states in {"GHZ": [0, 1023], "all ones": [1023], "1100110110": [822]}.items():
        for masks in (0, 32, 256):
            values, errors, pulls = pulls_on_hanoi(states, masks, EXPERIMENTS).T
            mean = f"{values.mean():.4f} ± {values.std() / EXPERIMENTS**0.5:.4f}"
            yield [name, masks or "none", mean, errors.mean(), f"{pulls.mean():+.2f}", pulls.std()]


def on_hanoi(_: Executor) -> None:
    """Print the table."""
    if OUTSIDE_DATA.is_dir():
        header = ["state", "masks", "mean parity", "error", "pull's mean", "pull's width"]
        print_table(header, list(_rows()))
