"""Simulate the small files in histograms/examples: `python -m analysis.make_examples`."""

import json
from itertools import combinations

import awkward as ak
import hist
import numpy as np
import uproot
from qiskit import QuantumCircuit, qasm2

import qunfold as qu
from analysis.inputs import PROJECT, flips, gaussian, tridiagonal

FOLDER = PROJECT / "histograms" / "examples"
TRUE_EDGES = [30, 40, 52, 68, 88, 115, 150, 200, 270, 400]
RECO_EDGES = [30, 35, 40, 46, 52, 60, 68, 78, 88, 101, 115, 132, 150, 175, 200, 235, 270, 330, 400]


def jets(rng: np.random.Generator, count: int, slope: float, scale: float = 1.0) -> dict:
    """Jets with a falling spectrum, 10 % resolution and an efficiency that rises with pt."""
    true_pt = 20 + 120 * rng.pareto(slope, count)
    true_eta = rng.normal(0, 1.3, count)
    return {
        "true_pt": true_pt,
        "true_eta": true_eta,
        "reco_pt": scale * true_pt * rng.normal(1, 0.1, count),
        "reco_eta": true_eta + rng.normal(0, 0.15, count),
        "found": rng.random(count) < 0.95 - 6 / true_pt,
        "weight": rng.normal(1, 0.2, count),
    }


def filled(edges: list, values: list, weights=None) -> hist.Hist:
    """A weighted histogram of transverse momenta."""
    axes = [hist.axis.Variable(one, label="$p_T$ [GeV]") for one in edges]
    return hist.Hist(*axes, storage=hist.storage.Weight()).fill(*values, weight=weights)


def write_spectrum() -> None:
    """Histograms as a RooUnfold analysis has them, with a background and one systematic."""
    rng = np.random.default_rng(1)
    with uproot.recreate(FOLDER / "spectrum.root") as file:
        for name, scale in (("nominal", 1.0), ("scale_up", 1.01), ("scale_down", 0.99)):
            mc = jets(np.random.default_rng(2), 600_000, 3.0, scale)
            reco, true, weight = (mc[key][mc["found"]] for key in ("reco_pt", "true_pt", "weight"))
            file[f"{name}/response"] = filled([RECO_EDGES, TRUE_EDGES], [reco, true], weight)
            file[f"{name}/reco"] = filled([RECO_EDGES], [reco], weight)
            file[f"{name}/truth"] = filled([TRUE_EDGES], [mc["true_pt"]], mc["weight"])
        data, background = jets(rng, 40_000, 3.3), 20 + rng.exponential(40, 44_000)
        file["data"] = filled(
            [RECO_EDGES], [np.append(data["reco_pt"][data["found"]], background[:4000])]
        )
        file["background"] = filled([RECO_EDGES], [background[4000:]])
        for name, slope in (("data_truth", 3.3), ("generator", 3.0)):
            file[name] = filled([TRUE_EDGES], [jets(rng, 2_000_000, slope)["true_pt"]], 0.02)


def write_events() -> None:
    """Two files of simulated events and one of pseudo-data."""
    rng = np.random.default_rng(3)
    samples = {"mc_1": (8000, 3.0), "mc_2": (8000, 3.0), "data": (4000, 3.3)}
    for name, (count, slope) in samples.items():
        columns = jets(rng, count, slope)
        if name == "data":
            del columns["weight"]
        # Rounding to 1/64 keeps the files small.
        small = {
            k: v if k == "found" else np.float32(np.round(v * 64) / 64) for k, v in columns.items()
        }
        with uproot.recreate(FOLDER / f"events_{name}.root") as file:
            file.mktree("events", {key: array.dtype for key, array in small.items()})
            file["events"].extend(small)


def jet_events(rng: np.random.Generator, count: int, slope: float) -> dict:
    """Events of one to three jets of similar momentum, the hardest first."""
    sizes = rng.integers(1, 4, count)
    rank = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    hardest = np.repeat(45 + 190 * rng.pareto(slope, count), sizes)
    pt = hardest * 0.85**rank * np.where(rank, rng.uniform(0.9, 1.1, len(rank)), 1)
    y = rng.normal(0, 1, len(pt)) * 1.5 * (60 / pt) ** 0.25
    found = ak.unflatten(rng.random(len(pt)) < 0.98 - 3 / pt, sizes)
    seen_pt, seen_y = pt * rng.normal(1, 0.04 + 0.3 / np.sqrt(pt)), y + rng.normal(0, 0.04, len(y))
    # Rounding keeps the files small, and leaves no value on a bin edge.
    pt, y, seen_pt, seen_y = (
        ak.unflatten(np.float32((np.floor(values * steps) + 0.5) / steps), sizes)
        for values, steps in ((pt, 2), (y, 32), (seen_pt, 16), (seen_y, 128))
    )
    seen = {"pt": seen_pt, "y": seen_y, "match": ak.values_astype(ak.local_index(pt), np.int8)}
    order = ak.argsort(seen_pt[found], ascending=False)
    return {"gen": ak.zip({"pt": pt, "y": y}), "jet": ak.zip(seen)[found][order]}


def write_jets() -> None:
    """Simulated multi-jet events, a softer background, and pseudo-data that hold both."""
    rng = np.random.default_rng(4)
    signal, soft = jet_events(rng, 12_000, 4.3), jet_events(rng, 600, 12)
    samples = {
        "mc": jet_events(rng, 40_000, 4.0),
        "pileup": {"jet": jet_events(rng, 3000, 12)["jet"]},
        "data": {
            "gen": ak.concatenate([signal["gen"], soft["gen"][:, :0]]),
            "jet": ak.concatenate([signal["jet"], soft["jet"]]),
        },
    }
    for name, columns in samples.items():
        with uproot.recreate(FOLDER / f"jets_{name}.root", compression=uproot.LZMA(9)) as file:
            file.mktree("events", {key: own.type.content for key, own in columns.items()})
            file["events"].extend(columns)


def write_theory() -> None:
    """A prediction of those jets, from the law of the pseudo-data, with a band."""
    events = 600_000
    generated = jet_events(np.random.default_rng(5), events, 4.3)["gen"]
    pt, y = (np.asarray(ak.flatten(generated[name])) for name in ("pt", "y"))
    slices = {
        (0, 0.8): [40, 60, 80, 105, 140, 190, 260, 400],
        (0.8, 1.6): [40, 60, 80, 110, 160, 280],
        (1.6, 2.5): [40, 60, 90, 160],
    }
    lines = ["# Simulated jets."]
    for number, ((low, high), edges) in enumerate(slices.items(), 1):
        counts = np.histogram(pt[(abs(y) >= low) & (abs(y) < high)], edges)[0]
        # The pseudo-data are 12,000 events in 50 inverse picobarns.
        values = counts * 12_000 / events / 50 / np.diff(edges) / (high - low)
        errors = values * 0.03 * np.log(np.array(edges[1:]) / 20)
        lines += [f"BEGIN YODA_ESTIMATE1D_V3 /JETS/pt_{number}", f"Path: /JETS/pt_{number}"]
        lines += ["Type: Estimate1D", "---", f"Edges(A1): {edges}", 'ErrorLabels: ["scale"]']
        rows = [f"{v:.5e}\t{-0.7 * e:.3e}\t{e:.3e}" for v, e in zip(values, errors, strict=True)]
        lines += ["nan\t---\t---", *rows, "nan\t---\t---", "END YODA_ESTIMATE1D_V3", ""]
    (FOLDER / "jets_theory.yoda").write_text("\n".join(lines))


def write_counts() -> None:
    """A calibration and a GHZ measurement of three qubits."""
    device = qu.Response.from_qubits([flips(0.02, 0.06), flips(0.04, 0.09), flips(0.03, 0.07)])
    states = [format(state, "03b") for state in range(8)]
    calibration = {s: qu.apply_readout({s: 8192}, device, seed=i) for i, s in enumerate(states)}
    counts = qu.apply_readout({"000": 4070, "111": 4122}, device, seed=8)
    (FOLDER / "calibration.json").write_text(json.dumps(calibration, indent=1) + "\n")
    (FOLDER / "counts.json").write_text(json.dumps(counts, indent=1) + "\n")


def write_tridiagonal() -> None:
    """The method paper's nearly singular responses, and a sample measured through one."""
    for bins in (16, 21):
        np.savetxt(FOLDER / f"tridiagonal_{bins}.csv", tridiagonal(bins), fmt="%g", delimiter=",")
    response = qu.Response.from_probabilities(tridiagonal(21))
    drawn = qu.pseudo_experiments(1e4 * gaussian(21, 10.5, 3), response, qu.Invert(), count=2)
    edges = np.arange(-10.5, 11)
    for name, values in (("true", drawn.samples[0]), ("measured", drawn.measured[0])):
        table = np.column_stack([edges[:-1], edges[1:], values])
        np.savetxt(
            FOLDER / f"gaussian_{name}.csv",
            table,
            fmt="%g",
            delimiter=",",
            header="low,high,count",
            comments="",
        )


def write_schwinger(
    sites: int = 6, mass: float = 0.5, coupling: float = 0.5, step: float = 0.3
) -> None:
    """The lattice Schwinger model on staggered sites, with the gauge field eliminated.

    H = 1/2 sum (XX + YY) + mass/2 sum (-1)^n Z_n + coupling sum L_n^2, in units of the hopping w.
    L_n is the sum of the charges (Z_l + (-1)^l) / 2 up to site n.
    """
    vacuum, trotter = QuantumCircuit(sites), QuantumCircuit(sites)
    vacuum.x(range(0, sites, 2))
    for site in [*range(0, sites - 1, 2), *range(1, sites - 1, 2)]:
        trotter.rxx(step, site, site + 1)
        trotter.ryy(step, site, site + 1)
    for first, second in combinations(range(sites - 1), 2):
        trotter.rzz(step * coupling * (sites - 1 - second), first, second)
    for site in range(sites):
        even_links = sum(link % 2 == 0 for link in range(site, sites - 1))
        trotter.rz(step * (mass * (-1) ** site + coupling * even_links), site)
    for name, circuit in (("vacuum", vacuum), ("step", trotter)):
        (FOLDER / f"schwinger_{name}.qasm").write_text(qasm2.dumps(circuit) + "\n")


if __name__ == "__main__":
    write_spectrum()
    write_events()
    write_jets()
    write_theory()
    write_counts()
    write_tridiagonal()
    write_schwinger()
