"""Joint errors of expectation values, against experiments that redraw the calibration too."""

from concurrent.futures import Executor
from functools import partial

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector

import qunfold as qu
from analysis.inputs import Array, flips, print_table
from analysis.validation.chains import Chain
from qunfold import device

TOYS, ENERGIES = 2000, 600


def _series(width: int, sector: qu.Sector | None, seeds: range) -> tuple[Array, Array]:
    """The values of some toys, and their mean stated covariance."""
    steps = [
        Chain("", width, 1, angle, pieces=width // 10, shots=2000) for angle in (0.1, 0.3, 0.5)
    ]
    rates = [steps[0].response.select([bit]).matrix for bit in range(width)]
    response = qu.Response.from_qubits(rates, shots=500)
    observables = [own.rjust(width, "I") for own in ("1", "1I", "ZZ", "Z" * 8)]
    values, covariance = [], 0.0
    for seed in seeds:
        # With the seed alone, this would be the stream of the replica.
        rng = np.random.default_rng([1, seed])
        taken = [own.draw(rng)[0] for own in steps]
        found = qu.expectations(taken, response.replica(seed), observables, sector=sector)
        values.append(found.values.ravel())
        covariance = covariance + found.covariance / len(seeds)
    return np.array(values), covariance


def _covariance_row(workers: Executor, width: int, sector: qu.Sector | None) -> list[object]:
    halves = range(TOYS // 2), range(TOYS // 2, TOYS)
    values, stated = zip(*workers.map(partial(_series, width, sector), halves), strict=True)
    toys, stated = np.cov(np.vstack(values), rowvar=False), np.mean(stated, axis=0)
    errors, spread = np.sqrt(np.diagonal(stated)), np.sqrt(np.diagonal(toys))
    scale, ratio = np.outer(errors, errors), errors / spread
    between = np.abs(stated / scale)[:4, 4:].max()
    ratios = f"{ratio.min():.2f} to {ratio.max():.2f}"
    return [width, sector or "none", ratios, np.abs((stated - toys) / scale).max(), between]


def _energy_pulls(seeds: range) -> list[float]:
    """A Heisenberg ring of four, in three bases that share a short calibration."""
    ring = [(2 * axis, [site, (site + 1) % 4], 1.0) for axis in "XYZ" for site in range(4)]
    hamiltonian, circuit = SparsePauliOp.from_sparse_list(ring, 4), device.w_circuit(4)
    exact, pulls = Statevector(circuit).expectation_value(hamiltonian).real, []
    for seed in seeds:
        machine = device.Simulator(qu.Response.from_qubits([flips(0.03, 0.07)] * 4), seed=seed)
        estimator = device.Estimator(machine, calibration_shots=1000, design="two")
        data = estimator.run([(circuit, hamiltonian)]).result()[0].data
        pulls.append(float((data.evs - exact) / data.stds))
    return pulls


def of_observables(workers: Executor) -> None:
    """Print the table, and the energy's coverage."""
    header = ["qubits", "sector", "error over spread", "worst element", "largest correlation"]
    cases = [(10, None), (10, qu.Sector(5)), (40, None), (20, qu.Sector(10))]
    print_table(header, [_covariance_row(workers, *case) for case in cases])
    halves = range(ENERGIES // 2), range(ENERGIES // 2, ENERGIES)
    pulls = np.concatenate(list(workers.map(_energy_pulls, halves)))
    print(
        f"The energy's error covers in {np.mean(np.abs(pulls) < 1):.0%} of {ENERGIES} experiments; "
        f"its pull has the mean {pulls.mean():+.2f} and the width {pulls.std():.2f}."
    )
