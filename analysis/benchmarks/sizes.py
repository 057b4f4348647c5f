"""Analyses of real size, each beside a tenth of it, in processes that may take 6 GB."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import uproot

import qunfold as qu
from analysis.benchmarks.timing import in_new_process
from analysis.inputs import Array, print_table

Work = Callable[[], object]
MOST_BYTES = 6 * 10**9


def _run(config: dict[str, object], *stages: str | None) -> Work:
    Path("config.yaml").write_text(json.dumps(config))
    return lambda: [qu.run("config.yaml", "out", only=stage) for stage in stages]


def banded(bins: int, tilt: float = 0.0) -> Array:
    """A falling spectrum, of which 60 % stay in their bin."""
    shares = {0: 0.6, 1: 0.15 + tilt, -1: 0.15 - tilt, 2: 0.02, -2: 0.02}
    cells = sum(share * np.eye(bins, k=offset) for offset, share in shares.items())
    return np.asarray(cells * 20_000 * np.exp(-np.linspace(0, 2, bins)))


def spectrum(bins: int) -> tuple[Array, qu.Response]:
    """Data that differ a little from the simulation, and the response."""
    cells = banded(bins)
    truth = 0.1 + 0.01 * np.sin(np.linspace(0, 6, bins))
    return np.random.default_rng(0).poisson(cells @ truth), qu.Response(cells)


def tree_universes(count: int) -> Work:
    """Filling, from 50,000 events with a weight for each universe."""
    rng, events = np.random.default_rng(0), 50_000
    true = rng.uniform(0, 20, events)
    with uproot.recreate("mc.root") as file:
        file.mktree("e", {"t": "f8", "r": "f8", "u": ("f4", (count,))})
        weights = rng.normal(1, 0.05, (events, count)).astype("f4")
        file["e"].extend({"t": true, "r": rng.normal(true, 0.5), "u": weights})
    source = {"files": "mc.root", "tree": "e"}
    reco, truth = ({"axes": [{"value": name, "edges": list(range(21))}]} for name in "rt")
    flux = {"name": "flux", "for_each": f"0..{count - 1}", "ensemble": {"weight": "u[{}]"}}
    response = {"events": source | {"reco": reco, "truth": truth}}
    return _run(
        {"response": response, "measured": {"events": source}, "variations": [flux]}, "fill"
    )


def _histograms(count: int, variation: dict[str, object]) -> Work:
    edges, rng = np.arange(21.0), np.random.default_rng(0)
    with uproot.recreate("mc.root") as file:
        file["data"] = spectrum(20)[0].astype(float), edges
        for name in ("nominal", *(f"u{number}" for number in range(count))):
            file[f"{name}/matrix"] = banded(20, rng.normal(0, 0.002)).round(), edges, edges
    variations = [variation | {"for_each": f"0..{count - 1}"}]
    inputs = {"response": "mc.root:nominal/matrix", "measured": "mc.root:data"}
    return _run(inputs | {"variations": variations}, "fill", "unfold")


def histogram_universes(count: int) -> Work:
    """Filling and unfolding, with one ensemble."""
    return _histograms(count, {"name": "flux", "ensemble": {"replace": {"nominal": "u{}"}}})


def named_variations(count: int) -> Work:
    """The same, with a source for each."""
    return _histograms(count, {"name": "v{}", "up": {"replace": {"nominal": "u{}"}}})


def hepdata(bins: int) -> Work:
    """The export of a default result."""
    result = qu.unfold(*spectrum(bins))
    return lambda: qu.save({"result": result}, "hepdata.tar.gz")


def series(steps: int, width: int = 20) -> Work:
    """A whole run with its report."""
    readout = qu.Response.from_qubits([[[0.995, 0.015], [0.005, 0.985]]] * width)
    prepared = "0" * width, "1" * width
    calibration = {state: qu.apply_readout({state: 8192}, readout, 0) for state in prepared}
    truth = {"01" * (width // 2): 500, "10" * (width // 2): 500}
    taken = [{"counts": qu.apply_readout(truth, readout, seed)} for seed in range(steps)]
    config = {"response": {"counts": calibration, "model": "per_qubit"}}
    for step, section in enumerate(taken):
        Path(f"{step}.json").write_text(json.dumps(section["counts"]))
    config["series"] = {"measurements": [f"{step}.json" for step in range(steps)]}
    return _run(config | {"observables": [{"name": "Z", "each": "Z"}]}, None)


def _varied(bins: int, method: qu.IBU | qu.Likelihood) -> Work:
    tilts = (0.002 * np.cos(n * np.linspace(0, np.pi, bins)) for n in range(bins // 5))
    variations = {f"v{n}": qu.Response(banded(bins, tilt)) for n, tilt in enumerate(tilts)}
    data, response = spectrum(bins)
    return lambda: qu.unfold(data, response, method, variations=variations).covariance


def likelihood(bins: int) -> Work:
    """With its covariance, and a variation for every five bins."""
    return _varied(bins, qu.Likelihood())


def varied_ibu(bins: int) -> Work:
    """The default call on the same."""
    return _varied(bins, qu.IBU())


def default_ibu(bins: int) -> Work:
    """With its choice and all uncertainties."""
    data, response = spectrum(bins)
    return lambda: qu.unfold(data, response)


def look_ups(count: int) -> Work:
    """Of one string among 16,384."""
    readout = qu.Response.from_qubits([[[0.99, 0.03], [0.01, 0.97]]] * 14)
    counts = qu.apply_readout({"0" * 14: 1000}, readout, 0)
    result = qu.unfold(counts, readout, qu.IBU(4, support="all"), uncertainties=[])
    return lambda: [result.counts["0" * 14] for _ in range(count)]


def timed(job: Callable[..., Work], *arguments: object) -> None:
    """Print the seconds of one job, without those of its preparation."""
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    with TemporaryDirectory() as folder, chdir(folder):
        work = job(*arguments)
        begun = time.perf_counter()
        work()
        print(time.perf_counter() - begun)


def measured(module: str, name: str, *arguments: object) -> tuple[float, float]:
    """Its seconds and its peak memory in GB."""
    code = (
        f"from analysis.benchmarks import sizes, {module}\nsizes.timed({module}.{name}, "
        f"*{arguments})"
    )
    lines, peak = in_new_process(code)
    return float(lines[-1]), peak


SIZES = {
    "tree_universes": 100,
    "histogram_universes": 1000,
    "named_variations": 1000,
    "hepdata": 200,
    "series": 400,
    "likelihood": 1000,
    "varied_ibu": 1000,
    "default_ibu": 3000,
    "look_ups": 1_000_000,
}

if __name__ == "__main__":
    rows = []
    for name in sys.argv[1:] or SIZES:
        small, full = (measured("sizes", name, size) for size in (SIZES[name] // 10, SIZES[name]))
        rows.append([name, SIZES[name], *full, *np.divide(full, small)])
    print_table(["job", "size", "s", "GB", "time grows", "memory grows"], rows)
