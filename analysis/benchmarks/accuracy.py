"""How near the default call comes to simulated truths of many qubits, beside the first release."""

import json
from pathlib import Path

import numpy as np

import qunfold as qu
from analysis.benchmarks.first_release import python, unpacked
from analysis.benchmarks.wide import hanoi_matrices, read_on_hanoi, truths
from analysis.benchmarks.widths import SHOTS, device
from analysis.inputs import OUTSIDE_DATA, PROJECT, Array, counts_of_shots, print_table

SEEDS = range(100, 110)
WIDTHS, HANOI_WIDTHS = (12, 16, 20, 27, 40), (40, 60)

# Both versions run this. The release lists all states up to 26 qubits, in their order.
DISTANCES = """
import json, numpy as np, qunfold as qu
for matrices, truth, counts in json.load(open("experiments.json")):
    result = qu.unfold(counts, qu.Response.from_qubits(matrices), uncertainties=())
    if len(result.values) == 2 ** len(matrices):
        found = result.values[[int(string, 2) for string in truth]]
    else:
        listed = dict(result.counts)
        found = np.array([listed.get(string, 0) for string in truth])
    true = np.array(list(truth.values()))
    print((np.abs(found - true).sum() + result.values.sum() - found.sum()) / (2 * true.sum()))
"""


def states(width: int, rng: np.random.Generator) -> dict[str, Array]:
    """True shots: those compared with mthree, and two whose weak strings sparsity might erase."""
    shots = {name: own for name, (own, _) in truths(width, SHOTS, rng).items()}
    ghz, flipped = shots.pop("GHZ"), np.eye(width, dtype=int)
    weak = np.where(rng.random((SHOTS, 1)) < 0.024, 1 - flipped[rng.integers(3, size=SHOTS)], ghz)
    rare = ghz ^ (rng.random(ghz.shape) < 0.002)
    return {"GHZ": ghz, "GHZ with three weak strings": weak, "GHZ with 0.2 % flips": rare, **shots}


def column(width: int, scale: float | None, old: Path, folder: Path) -> dict[str, Array]:
    """For each state, our mean distance and the release's, in per cent.

    `scale` is that of the simulated flips, or None for real noise.
    """
    readout, experiments, is_hanoi = device(width, scale or 1.0)[0], [], scale is None
    calibrated = hanoi_matrices(width) if is_hanoi else None
    for seed in SEEDS:
        rng, replica = np.random.default_rng(seed), readout.replica(seed)
        matrices = calibrated or [replica.select([bit]).matrix for bit in range(width)]
        for shots in (by_name := states(width, rng)).values():
            truth = counts_of_shots(shots)
            if is_hanoi:
                counts = counts_of_shots(read_on_hanoi(shots, rng))
            else:
                counts = qu.apply_readout(truth, readout, int(rng.integers(2**31)))
            experiments.append([np.array(matrices).tolist(), dict(truth), dict(counts)])
    (folder / "experiments.json").write_text(json.dumps(experiments))
    printed = [python(source, folder, "-c", DISTANCES).split() for source in (PROJECT, old)]
    means = 100 * np.array(printed, dtype=float).reshape(2, len(SEEDS), -1).mean(axis=1)
    return dict(zip(by_name, means.T, strict=True))


def devices() -> dict[str, tuple[int, float | None]]:
    """By name, the arguments of `column`."""
    found = {f"{width} qubits": (width, 1.0) for width in WIDTHS} | {"40, fewer flips": (40, 0.4)}
    real = {f"{width}, Hanoi": (width, None) for width in HANOI_WIDTHS}
    return found | real if OUTSIDE_DATA.is_dir() else found


if __name__ == "__main__":
    with unpacked() as places:
        columns = [column(*own, *places) for own in devices().values()]
    rows = [
        [name, *("{:.2f} / {:.2f}".format(*own[name]) for own in columns)] for name in columns[0]
    ]
    print_table(["ours / the release's", *devices()], rows)
