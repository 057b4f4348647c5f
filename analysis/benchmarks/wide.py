"""Many qubits, beside mthree: accuracy, speed, real GHZ states, 127 qubits and clusters."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

import qunfold as qu
from analysis.benchmarks import peers
from analysis.benchmarks.timing import best_time, in_new_process
from analysis.inputs import (
    OUTSIDE_DATA,
    Array,
    counts_of_shots,
    distance_of_counts,
    flips,
    hanoi,
    hanoi_counts,
    planted_device,
    print_table,
)
from qunfold.device import calibration_circuits

SEEDS = range(3)


def truths(width: int, shots: int, rng: np.random.Generator) -> dict[str, Array]:
    """True shots of each kind."""
    ghz = np.repeat(rng.integers(2, size=(shots, 1)), width, axis=1)
    return {
        "GHZ": ghz,
        "W": np.eye(width, dtype=int)[rng.integers(width, size=shots)],
        "300 random peaks": rng.integers(2, size=(300, width))[rng.integers(300, size=shots)],
        "GHZ with 2 % flips": ghz ^ (rng.random((shots, width)) < 0.02),
        "independent bits at 5 %": 1 * (rng.random((shots, width)) < 0.05),
    }


def hanoi_matrices(width: int) -> list[Array]:
    """One for each qubit, from the run that calibrates."""
    single = qu.Response.from_calibration(hanoi_counts(100_000), model="per_qubit")
    return [single.select([bit % 10]).matrix for bit in range(width)]


def read_on_hanoi(shots: Array, rng: np.random.Generator) -> Array:
    """Each block of ten bits is drawn from a column of the run that does not calibrate."""
    cumulative = np.cumsum(hanoi(10_000).matrix.T, axis=1)
    states = shots.reshape(-1, 10) @ (1 << np.arange(10))
    read = np.empty_like(states)
    for state in np.unique(states):
        chosen = states == state
        read[chosen] = np.searchsorted(
            cumulative[state], rng.random(chosen.sum()) * cumulative[state, -1]
        )
    return ((read[:, None] >> np.arange(10)) & 1).reshape(shots.shape)


def timed(work: Callable[[], object]) -> tuple[object, float]:
    """What one run gives, and its time."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def on_hanoi() -> Iterator[list[object]]:
    """The worst of three seeds, for each width and truth."""
    for width in (40, 60):
        matrices = hanoi_matrices(width)
        response, mthree = qu.Response.from_qubits(matrices), peers.mthree(matrices)
        found: dict[str, list[tuple[float, ...]]] = {}
        for rng in map(np.random.default_rng, SEEDS):
            for name, shots in truths(width, 10_000, rng).items():
                truth, counts = counts_of_shots(shots), counts_of_shots(read_on_hanoi(shots, rng))
                ours = partial(qu.unfold, counts, response, uncertainties=())
                quasi, peer_time = timed(partial(mthree, counts))
                peer_time = (
                    best_time(partial(mthree, counts), 0.1) if peer_time < 0.3 else peer_time
                )
                own, peer = (
                    distance_of_counts(ours().counts, truth),
                    distance_of_counts(quasi.nearest_probability_distribution(), truth),
                )
                found.setdefault(name, []).append(
                    (own, peer, own / peer, peer_time / best_time(ours, 0.1))
                )
        for name, runs in found.items():
            own, peer, ratio, speed = np.array(runs).T
            yield [
                width,
                name,
                own.mean(),
                peer.mean(),
                ratio.max(),
                speed.min(),
            ]


def forty_two() -> None:
    """The large GHZ case, and what the first call costs."""
    rng = np.random.default_rng(0)
    matrices = [flips(*rng.uniform(0.01, 0.04, 2)) for _ in range(42)]
    response = qu.Response.from_qubits(matrices)
    counts = qu.apply_readout({"0" * 42: 50_000, "1" * 42: 50_000}, response)
    own = best_time(partial(qu.unfold, counts, response, uncertainties=()))
    peer = min(timed(partial(peers.mthree(matrices), counts))[1] for _ in range(2))
    print(f"42-qubit GHZ, 100,000 shots: {own:.2f} s, {peer / own:.0f} x as fast as mthree.")
    print(f"With all uncertainties: {timed(partial(qu.unfold, counts, response))[1]:.1f} s.")
    first_call = (
        "import time, qunfold as qu; r = qu.Response.from_qubits([[[.9, .1], [.1, .9]]] * 40)\n"
        "t = time.time(); qu.unfold({'0' * 40: 9, '1' * 40: 1}, r, uncertainties=()); "
        "print(f'{time.time() - t:.1f}')"
    )
    no_cache = (
        "import os, tempfile; d = tempfile.TemporaryDirectory()\n"
        "os.environ['NUMBA_CACHE_DIR'] = d.name\n"
    )
    cold, warm = (in_new_process(code)[0][0] for code in (no_cache + first_call, first_call))
    print(f"First call: {cold} s with compiling, {warm} s in a later process.\n")


def on_brooklyn() -> Iterator[list[object]]:
    """Data of Yang, Raymond and Uno, Phys. Rev. A 106, 012423."""
    for width in (5, 20, 40):
        data = json.loads((OUTSIDE_DATA / "brooklyn_ghz" / f"ghz_{width}q.json").read_text())
        ends = ["0" * width, "1" * width]
        response = qu.Response.from_calibration(
            dict(zip(ends, (data["cal_all0"], data["cal_all1"]), strict=True))
        )
        result = qu.unfold(data["ghz"], response, strings=ends)
        chosen = np.isin(result.labels, ends) / data["shots"]
        block = chosen[result.covariance_bins]
        value, error = chosen @ result.values, np.sqrt(block @ result.covariance @ block)
        inverses = np.linalg.inv([response.select([bit]).matrix for bit in range(width)])
        read = np.array([[int(key, 16) >> bit & 1 for bit in range(width)] for key in data["ghz"]])
        per_string = inverses[np.arange(width), :, read].prod(axis=1).sum(axis=1)
        exact = per_string @ list(data["ghz"].values()) / data["shots"]
        yield [
            width,
            f"{value:.4f} +- {error:.4f}",
            f"{exact:.4f}",
        ]


def on_eagle() -> None:
    """A simulated GHZ state behind IBM's calibration of 127 qubits."""
    code = f"""
import time, warnings, qunfold as qu
warnings.simplefilter("ignore")
response = qu.read_response({str(OUTSIDE_DATA / "mthree_cals" / "eagle_large_cals.json")!r})
counts = qu.apply_readout({{"0" * 127: 50_000, "1" * 127: 50_000}}, response)
start = time.time()
result = qu.unfold(counts, response)
print(f"127 qubits, {{len(counts)}} strings, all uncertainties: {{time.time() - start:.0f}} s")
print("Two peaks of 50000:", result.values[:2].round(), "+-", result.errors[:2].round())
print(*result.warnings, sep="\\n")
"""
    lines, peak = in_new_process(code)
    print(*lines, f"Peak memory {peak:.2f} GB.\n", sep="\n")


def clusters() -> None:
    """Planted clusters among 24 qubits, and none among 60 independent ones."""
    planted, truth = [(2, 3), (7, 15), (10, 11, 20)], {"0" * 24: 50_000, "1" * 24: 50_000}

    def calibrated(device: qu.Response, seed: int) -> dict[str, dict[str, int]]:
        states = [
            circuit.metadata["prepared"]
            for circuit in calibration_circuits(len(device.qubits), "pairs")
        ]
        return {
            state: qu.apply_readout({state: 4000}, device, 1000 * seed + i)
            for i, state in enumerate(states)
        }

    device, found, distances = planted_device(24, planted), 0, []
    for seed in range(10):
        models = [
            qu.Response.from_calibration(calibrated(device, seed), model=m)
            for m in ("auto", "per_qubit")
        ]
        found += [cluster for cluster in models[0].clusters if len(cluster) > 1] == planted
        counts, method = qu.apply_readout(truth, device, seed), qu.IBU(support="observed")
        distances.append(
            [
                distance_of_counts(qu.unfold(counts, m, method, uncertainties=()).counts, truth)
                for m in models
            ]
        )
    independent = planted_device(60, [])
    invented = sum(
        len(qu.Response.from_calibration(calibrated(independent, s)).clusters) < 60
        for s in range(10)
    )
    ours, per_qubit = np.mean(distances, axis=0)
    print(
        f"Planted clusters found exactly in {found} of 10 calibrations; invented in {invented} "
        "of 10."
    )
    print(f"Distance from a GHZ truth: {ours:.4f} with them, {per_qubit:.4f} per qubit.\n")


if __name__ == "__main__":
    clusters()
    if find_spec("mthree") and OUTSIDE_DATA.is_dir():
        forty_two()
        print_table(
            [
                "qubits",
                "truth",
                "distance",
                "mthree's",
                "worst ratio",
                "least speed-up",
            ],
            list(on_hanoi()),
        )
        print_table(["qubits", "GHZ population", "exact inverse"], list(on_brooklyn()))
        on_eagle()
    else:
        print("The rest needs mthree, and the outside data in ../shared.")
