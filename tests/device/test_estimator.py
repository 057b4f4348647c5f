"""The Estimator and the twirl, on Aer and beside qiskit's exact estimator."""

import numpy as np
import pytest
from pytest import approx
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp

import qunfold as qu
from analysis.inputs import planted_device
from qunfold import device
from tests.helpers import flip

READOUT = qu.Response.from_qubits(
    [flip(0.03, 0.12), flip(0.08, 0.02), flip(0.05, 0.1)], qubits=[4, 0, 2]
)
ANSATZ = efficient_su2(3, reps=1)
ENERGY = SparsePauliOp(
    ["XXI", "IYY", "ZIZ", "XIX", "IZI", "III", "YZX"], [1, -0.7, 0.5, 0.3, 2, 4, 1]
)
POINTS = np.random.default_rng(0).uniform(-3, 3, (3, ANSATZ.num_parameters))


@pytest.mark.parametrize("options", [{}, {"twirl": True}, {"symmetrize": True}])
def test_it_broadcasts_and_agrees_with_the_exact_estimator(options):
    estimator = device.Estimator(device.Simulator(READOUT, **options), default_precision=0.01)
    pubs = [(ANSATZ, [[ENERGY], [SparsePauliOp("IIY")]], POINTS), (ANSATZ, "XYZ", POINTS[0])]
    found, exact = (own.run(pubs).result() for own in (estimator, StatevectorEstimator()))
    assert isinstance(estimator, BaseEstimatorV2)
    assert [own.data.evs.shape for own in found] == [(2, 3), ()]
    residual = np.concatenate(
        [np.ravel(a.data.evs - b.data.evs) for a, b in zip(found, exact, strict=True)]
    )
    assert qu.chi2(residual, found.metadata["covariance"]).p_value > 1e-3
    assert np.diagonal(found.metadata["covariance"])[:6] == approx(found[0].data.stds.ravel() ** 2)
    assert np.abs((found[0].metadata["raw_evs"] - exact[0].data.evs) / found[0].data.stds).max() > 4


def test_it_calibrates_once_and_groups_commuting_terms():
    store = {}
    estimator = device.Estimator(device.Simulator(READOUT, store=store), design="two")
    chain = SparsePauliOp(["XXI", "IXX", "YYI", "IYY", "ZZI", "IZZ"])
    for point in POINTS:
        estimator.run([(ANSATZ, chain, point)])
    assert len(store) == 2 + 3 * len(POINTS)
    assert sorted(estimator.response.qubits) == [0, 2, 4]


def test_projectors_of_every_basis():
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.h([1, 2])
    circuit.sdg(2)
    observables = [SparseObservable.from_label(own) for own in ("l+1", "rI1", "I-I")]
    (found,) = device.Estimator(device.Simulator(READOUT)).run([(circuit, observables)]).result()
    assert np.abs((found.data.evs - [1, 0, 0]) / found.data.stds).max() < 4


@pytest.mark.parametrize("is_transpiled", [False, True])
def test_routed_circuits_on_a_backend(is_transpiled):
    backend = GenericBackendV2(6, coupling_map=[[n, n + 1] for n in range(5)], seed=3)
    circuit, energy = efficient_su2(3, reps=1, entanglement="full"), ENERGY
    (exact,) = StatevectorEstimator().run([(circuit, energy, POINTS)]).result()
    if is_transpiled:
        circuit = transpile(circuit, backend, initial_layout=[5, 3, 4], seed_transpiler=1)
        energy = energy.apply_layout(circuit.layout)
    (found,) = device.Estimator(backend, design="two").run([(circuit, energy, POINTS)]).result()
    # The gates' errors remain, and are a few per cent.
    assert found.data.evs == approx(exact.data.evs, abs=0.2)


def test_drift_adds_to_the_error_and_final_measurements_are_dropped():
    circuit = device.ghz_circuit(3)
    circuit.measure_all()
    estimator = device.Estimator(device.Simulator(READOUT), drift=True, design="two")
    (found,) = estimator.run([(circuit, "XXX")]).result()
    assert found.data.evs == approx(1, abs=4 * found.data.stds)
    assert "before and after" in repr(estimator.response)


@pytest.mark.parametrize("width", [4, 8])
def test_a_twirl_removes_the_bias_of_correlated_readout(width):
    matrix = planted_device(width, [tuple(range(width))]).matrix
    readout, store = qu.Response.from_probabilities(0.8 * matrix + 0.2 * matrix[::-1]), {}
    for _ in range(2):
        machine = device.Simulator(readout, twirl=32, store=store)
        (taken,) = machine.measure_many([device.ghz_circuit(width)], 5001)
        response = qu.Response.from_twirled(machine.calibrate(taken.qubits))
    assert sum(taken.counts.values()) == 5001
    assert len(store) == 2 * min(2**width, 32)
    found = qu.expectation(taken, response, "Z" * width)
    assert found.value == approx(1, abs=3.5 * found.error)
    plain = device.Simulator(readout)
    per_qubit = qu.Response.from_calibration(
        plain.calibrate(range(width), design="two"), model="per_qubit"
    )
    assert (
        qu.expectation(plain.measure(device.ghz_circuit(width)), per_qubit, "Z" * width).value > 2
    )


@pytest.mark.parametrize("calibrating", [{}, {"twirl": True}, {"symmetrize": True}])
@pytest.mark.parametrize("measuring", [{}, {"twirl": True}, {"symmetrize": True}])
def test_flips_on_one_side_alone_are_warned_of(calibrating, measuring):
    taken = device.Simulator(READOUT, **measuring).measure(device.ghz_circuit(2))
    calibration = device.Simulator(READOUT, **calibrating).calibrate(taken.qubits)
    found = qu.expectations([taken.counts], qu.Response.from_calibration(calibration), ["ZZ"])
    assert bool(found.warnings) == (bool(calibrating) != bool(measuring))
