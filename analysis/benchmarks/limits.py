"""Each stated limit, run at that limit in a process that may take 6 GB."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import qunfold as qu
from analysis.benchmarks.sizes import Work, measured, spectrum, tree_universes
from analysis.inputs import print_table
from qunfold.core import limits

ONE = [[0.99, 0.02], [0.01, 0.98]]


def _ghz(width: int, one: list[list[float]] = ONE) -> tuple[dict[str, int], qu.Response]:
    readout = qu.Response.from_qubits([one] * width, shots=8192)
    return qu.apply_readout({"0" * width: 500, "1" * width: 500}, readout, 0), readout


def matrix_values() -> Work:
    """The most bins: the values of four iterations."""
    data, response = spectrum(limits.MATRIX_BINS)
    return lambda: qu.unfold(data, response, qu.IBU(4), uncertainties=[])


def matrix_statistics() -> Work:
    """The same with the data's covariance."""
    data, response = spectrum(limits.MATRIX_BINS)
    return lambda: qu.unfold(data, response, qu.IBU(4), uncertainties=["stat"])


def full_qubits() -> Work:
    """A full matrix of the most qubits, with the default call."""
    counts, readout = _ghz(limits.MATRIX_QUBITS)
    response = qu.Response.from_probabilities(readout.matrix, shots=8192)
    return lambda: qu.unfold(counts, response)


def all_states() -> Work:
    """The values of two iterations on the longest vector."""
    counts, readout = _ghz(limits.VECTOR_QUBITS)
    return lambda: qu.unfold(counts, readout, qu.IBU(2, support="all"), uncertainties=[])


def longest_strings() -> Work:
    """The values of the default call, and one expectation value."""
    counts, readout = _ghz(limits.KEY_BITS, [[0.9999, 0.0002], [0.0001, 0.9998]])
    return lambda: (
        qu.unfold(counts, readout, uncertainties=[]),
        qu.expectation(counts, readout, "ZZ".rjust(limits.KEY_BITS, "I")),
    )


def expectation_values() -> Work:
    """The most values with one covariance, saved."""
    counts, readout = _ghz(16)
    each = [("Z" + "I" * site).rjust(16, "I") for site in range(16)]
    steps = [counts] * (limits.MATRIX_BINS // 16)
    return lambda: qu.save(qu.expectations(steps, readout, each), "series.root")


def function() -> Work:
    """An observable that is a function of the widest string."""
    return lambda: qu.expectation(*_ghz(limits.FUNCTION_QUBITS), lambda string: string.count("01"))


def purity() -> Work:
    """A hundred unitaries of the most qubits."""
    counts, readout = _ghz(limits.PURITY_QUBITS)
    return lambda: qu.purity([counts] * 100, readout)


def templates() -> Work:
    """A likelihood whose variations fill nine tenths of the cells that it allows."""
    rng, bins = np.random.default_rng(0), 256
    cells = 1e4 * np.eye(bins) + 10
    count = int(0.9 * limits.TEMPLATE_CELLS / (2 * bins**2))
    varied = {f"v{n}": qu.Response(cells * rng.normal(1, 0.01, cells.shape)) for n in range(count)}
    data = rng.poisson(cells.sum(axis=1) / 10)
    return lambda: qu.unfold(data, qu.Response(cells), qu.Likelihood(), variations=varied)


def text_file() -> Work:
    """Counts in JSON, of just under the most bytes."""
    strings = (f"{n:064b}" for n in range(limits.TEXT_BYTES // 71 - 1))
    Path("counts.json").write_text(json.dumps(dict.fromkeys(strings, 1)))
    return lambda: qu.read_measured("counts.json")


def table() -> Work:
    """A response in CSV, of the most cells."""
    side = int(limits.TABLE_CELLS**0.5)
    np.savetxt("matrix.csv", 90 * np.eye(side) + 5 * np.eye(side, k=1), "%d", ",")
    return lambda: qu.read_response("matrix.csv")


def array() -> Work:
    """A spectrum in a .npy file of just under the most bytes."""
    np.save("data.npy", np.ones(limits.ARRAY_BYTES // 8 - 64))
    return lambda: qu.read_measured("data.npy")


def config() -> Work:
    """One of nearly the most bytes, with inline counts."""
    rows = "".join(f"    '{n:040b}': 1\n" for n in range(limits.CONFIG_BYTES // 50 - 20))
    calibration = {state: {state: 100} for state in ("0" * 40, "1" * 40)}
    Path("calibration.json").write_text(json.dumps(calibration))
    Path("config.yaml").write_text(f"response: calibration.json\nmeasured:\n  counts:\n{rows}")
    return lambda: qu.run("config.yaml", "out", only="fill")


def aliases() -> Work:
    """A config that its aliases expand to nearly the most entries."""
    counts = {f"{n:010b}": 1 for n in range(1000)}
    calibration = {state: {state: 100} for state in ("0" * 10, "1" * 10)}
    Path("calibration.json").write_text(json.dumps(calibration))
    more = ", ".join(f"m{n}: *first" for n in range(limits.CONFIG_NODES // 1002 - 1))
    Path("config.yaml").write_text(
        f"response: calibration.json\nmeasured: &first {json.dumps({'counts': counts})}\n"
        f"more_measurements: {{{more}}}"
    )
    return lambda: qu.run("config.yaml", "out", only="fill")


def expression() -> Work:
    """The longest, with the most operators in a row, on 50,000 events."""
    tree_universes(1)
    value = "+".join(["sqrt(t)"] * 250).ljust(limits.EXPRESSION_LENGTH)
    return lambda: qu.Events("mc.root", "e").histogram(qu.Observable(value, [0, 1e4, 2e4]))


def bootstrap() -> Work:
    """The data's statistics from the most toys, on 20 bins."""
    options = {"uncertainties": ["stat"], "propagation": "bootstrap", "toys": limits.TOYS}
    return lambda: qu.unfold(*spectrum(20), qu.IBU(4), **options)


def iterations() -> Work:
    """The values of the most, on 20 bins."""
    return lambda: qu.unfold(*spectrum(20), qu.IBU(limits.ITERATIONS), uncertainties=[])


def toys() -> Work:
    """The most pseudo-experiments, on the most bins that they may have."""
    data, response = spectrum(limits.TOY_CELLS // limits.TOYS)
    return lambda: qu.pseudo_experiments(data, response, qu.IBU(1), count=limits.TOYS)


JOBS = [
    matrix_values,
    matrix_statistics,
    full_qubits,
    all_states,
    longest_strings,
    expectation_values,
    function,
    purity,
    templates,
    text_file,
    table,
    array,
    config,
    aliases,
    expression,
    bootstrap,
    iterations,
    toys,
]

if __name__ == "__main__":
    rows: list[list[object]] = []
    for name in sys.argv[1:] or [job.__name__ for job in JOBS]:
        try:
            rows.append([name, *measured("limits", name)])
        except subprocess.CalledProcessError:
            rows.append([name, "failed", ""])
    print_table(["job", "s", "GB"], rows)
