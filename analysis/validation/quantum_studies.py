"""The errors of a whole quantum study: the readout model, few shots, purities, extrapolation."""

import runpy
import warnings
from concurrent.futures import Executor
from functools import reduce

import numpy as np

import qunfold as qu
from analysis.inputs import Array, hanoi, print_table
from analysis.manual import PROJECT
from analysis.validation.random_analyses import seeds


def _counts(vector: Array) -> dict[str, int]:
    width = len(vector).bit_length() - 1
    return {f"{state:0{width}b}": int(vector[state]) for state in np.flatnonzero(vector)}


def _readout(rng: np.random.Generator, width: int) -> Array:
    """One matrix a qubit, with flips of 0.2 to 3 % upwards and 1 to 8 % downwards."""
    rates = zip(rng.uniform(0.002, 0.03, width), rng.uniform(0.01, 0.08, width), strict=True)
    return np.array([[[1 - up, down], [up, 1 - down]] for up, down in rates])


def parities(seed: int, columns: Array, size: int, shots: int = 10_000) -> Array:
    """[pull, pull without readout_model, ratio of the errors] in 20 further states."""
    warnings.simplefilter("ignore", qu.QunfoldWarning)
    rng = np.random.default_rng(seed)
    states = rng.permutation(1024)
    drawn = {f"{s:010b}": _counts(rng.multinomial(shots, columns[s])) for s in states[:50]}
    response = qu.Response.from_calibration(dict(list(drawn.items())[:30]))
    letters = "".join(rng.permutation(list("Z" * size + "I" * (10 - size))))
    found = qu.expectations(list(drawn.values())[30:], response, letters)
    mask = int(letters.replace("Z", "1").replace("I", "0"), 2)
    misses = found.values[:, 0] - [(-1) ** (int(s) & mask).bit_count() for s in states[30:50]]
    errors = found.errors[:, 0]
    without = np.sqrt(errors**2 - np.diagonal(found.covariances["readout_model"]))
    return np.array([misses / errors, misses / without, errors / without])


def independent_columns(seed: int) -> Array:
    """[prepared, measured] of ten independent qubits."""
    return reduce(np.kron, _readout(np.random.default_rng(seed), 10)).T


def of_readout_model(_: Executor) -> None:
    """Parities with a calibration of 30 random states, of as many shots as the data."""
    rows, real = [], hanoi(100_000).matrix.T
    for name, columns in (("Hanoi", lambda _: real), ("independent", independent_columns)):
        for size in (5, 10):
            for shots in (10_000, 100_000):
                found = np.hstack([parities(s, columns(s), size, shots) for s in seeds(40)])
                covered = (np.abs(found[:2]) < 1).mean(axis=1)
                rows.append([name, size, shots, *covered, found[2].mean()])
    print_table(["readout", "qubits", "shots", "covered", "without", "error / without"], rows)


def few_shots(seed: int, is_basis: bool) -> Array:
    """The pulls of Z, ZZ, the parity and a projector, in 20 experiments of 50 shots."""
    warnings.simplefilter("ignore", qu.QunfoldWarning)
    rng = np.random.default_rng(seed)
    width = int(rng.integers(2, 6))
    matrices, states = _readout(rng, width), np.arange(2**width)
    truth = rng.dirichlet(np.full(2**width, 0.5 / width))
    truth = 1.0 * (states == truth.argmax()) if is_basis else truth
    read = rng.multinomial(50, reduce(np.kron, matrices[::-1]) @ truth, 20)
    observables = ["Z".rjust(width, "I"), "ZZ".rjust(width, "I"), "Z" * width]
    exact = [truth @ (-1.0) ** np.bitwise_count(states & mask) for mask in (1, 3, 2**width - 1)]
    observables.append(f"{truth.argmax():0{width}b}")
    found = qu.expectations(map(_counts, read), qu.Response.from_qubits(matrices), observables)
    return (found.values - [*exact, truth.max()]) / found.errors


def of_few_shots(_: Executor) -> None:
    """Coverage at one and three errors."""
    rows = []
    for name, is_basis in (("basis states", True), ("random states", False)):
        pulls = np.abs(np.vstack([few_shots(seed, is_basis) for seed in seeds(300)]))
        rows += [[name, reach, *(100 * (pulls < reach).mean(axis=0))] for reach in (1, 3)]
    print_table(["truth", "errors", "Z", "ZZ", "parity", "projector"], rows)


def purity_pull(seed: int, width: int, unitaries: int = 200, shots: int = 200) -> float:
    """For a random pure state mixed with noise, read through a calibration of 2,000 shots."""
    from scipy.stats import unitary_group

    rng, size = np.random.default_rng(seed), 2**width
    state, kept = rng.normal(size=size) + 1j * rng.normal(size=size), rng.uniform(0.5, 1)
    matrices = _readout(rng, width)
    whole, counts = reduce(np.kron, matrices[::-1]), []
    for turns in unitary_group.rvs(2, unitaries * width, rng).reshape(unitaries, width, 2, 2):
        chances = np.abs(reduce(np.kron, turns) @ state / np.linalg.norm(state)) ** 2
        counts.append(_counts(rng.multinomial(shots, whole @ (kept * chances + (1 - kept) / size))))
    found = qu.purity(counts, qu.Response.from_qubits(matrices, shots=2000).replica(seed))
    return float((found.value - kept**2 - (1 - kept**2) / size) / found.error)


def of_purities(pool: Executor) -> None:
    """Pulls of 200 random states at each width."""
    rows = []
    for width in range(2, 7):
        pulls = np.array(list(pool.map(purity_pull, seeds(200), [width] * 200)))
        rows.append([width, pulls.mean(), pulls.std()])
    print_table(["qubits", "mean pull", "width"], rows)


def of_trotter(_: Executor) -> None:
    """The example's quoted errors over the spread of toys, which redraw its calibration too."""
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    from qunfold import device

    example = runpy.run_path(str(PROJECT / "configs" / "trotter.py"))
    machine, qubits, rng = (
        device.Device(FakeManilaV2()),
        example["QUBITS"],
        np.random.default_rng(0),
    )
    calibration = machine.calibrate(qubits, 200_000)
    taken = [one.counts for one in machine.measure_many(example["CIRCUITS"], 200_000, qubits)]

    def redrawn(counts: dict[str, float]) -> dict[str, int]:
        shares = np.array(list(counts.values())) / sum(counts.values())
        return dict(zip(counts, rng.multinomial(example["SHOTS"], shares).tolist(), strict=True))

    toys = []
    for _toy in range(1000):
        response = qu.Response.from_calibration({s: redrawn(c) for s, c in calibration.items()})
        found = qu.expectations(map(redrawn, taken), response, [example["MAGNETISATION"]])
        toys.append(found.apply(example["extrapolated"]))
    ratios = np.mean([toy.errors for toy in toys], 0) / np.std([toy.values for toy in toys], 0)
    print_table(["steps", *map(str, example["STEPS"])], [["quoted / toys", *ratios]])
