"""Circuits on real Aer, on samplers and on fake backends."""

import json

import numpy as np
import pytest
from pytest import approx
from qiskit import QuantumCircuit, qasm2, qasm3, qpy, transpile
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2

import qunfold as qu
from analysis.inputs import gaussian, planted_device
from qunfold import device
from tests.helpers import A, as_counts, flip

MATRICES = [flip(0.02, 0.1), flip(0.15, 0.3), flip(0.05, 0.2)]


def noise():
    model = NoiseModel()
    for qubit, matrix in enumerate(MATRICES):
        model.add_readout_error(ReadoutError(matrix.T), [qubit])
    return model


def one_excited():
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.measure_all()
    return circuit


def test_states():
    assert device.ideal_probabilities(device.w_circuit(3)) == approx(
        dict.fromkeys(["001", "010", "100"], 1 / 3)
    )
    assert device.ideal_probabilities(device.ghz_circuit(3)) == approx({"000": 0.5, "111": 0.5})
    assert device.ideal_probabilities(device.gaussian_circuit(4, 3)) == approx(
        as_counts(gaussian(16, 8, 3))
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: device.Device(AerSimulator(noise_model=noise())),
        lambda: device.Simulator(qu.Response.from_qubits(MATRICES)),
        lambda: device.Device(
            SamplerV2(seed=5, options={"backend_options": {"noise_model": noise()}})
        ),
    ],
)
def test_calibration_recovers_asymmetric_flips_on_the_qubits_named(make):
    response = qu.Response.from_calibration(
        make().calibrate([2, 0], 10_000), model="per_qubit", qubits=[2, 0]
    )
    for qubit in (2, 0):
        assert response.select([qubit]).matrix == approx(MATRICES[qubit], abs=0.012)


def test_correlated_readout_is_simulated():
    planted = planted_device(2, [(0, 1)])
    measured = qu.Response.from_calibration(
        device.Simulator(planted).calibrate([0, 1], 20_000), model="full"
    )
    assert measured.matrix == approx(planted.matrix, abs=0.005)
    assert measured.matrix[3, 0] > 0.015


def test_the_map_is_read_from_the_transpiled_circuit():
    placed = transpile(
        one_excited(), GenericBackendV2(3, noise_info=False), initial_layout=[2, 0, 1]
    )
    assert device.measured_qubits(placed) == [2, 0, 1]
    measurement = device.Device(AerSimulator(noise_model=noise())).measure(placed, 20_000)
    response = qu.Response.from_qubits(MATRICES).select(measurement.qubits)
    result = qu.unfold(measurement.counts, response, qu.Invert())
    assert abs(result.counts["001"] - 20_000) < 3 * result.errors[1]


def test_a_backend_without_properties_and_with_limits():
    jobs = []

    class Limited(GenericBackendV2):
        max_circuits, max_shots = 3, 400

        def run(self, circuits, **options):
            jobs.append((len(circuits), options["shots"]))
            return super().run(circuits, **options)

    backend = Limited(4, seed=1)
    assert not hasattr(backend, "properties")
    calibration = device.Device(backend).calibrate([3, 1], 1000)
    assert jobs == [(3, 400), (1, 400), (3, 400), (1, 400), (3, 200), (1, 200)]
    assert {state: sum(counts.values()) for state, counts in calibration.items()} == dict.fromkeys(
        ["00", "01", "10", "11"], 1000
    )
    assert all(counts[state] > 900 for state, counts in calibration.items())


def test_a_fake_backend_keeps_its_asymmetry():
    provider = pytest.importorskip(
        "qiskit_ibm_runtime.fake_provider", reason="needs the extra `ibm`"
    )
    snapshot = device.Device(provider.FakeJohannesburgV2())
    response = qu.Response.from_calibration(
        snapshot.calibrate([8, 16], 8000, "two"), qubits=[8, 16]
    )
    assert response.select([8]).matrix == approx(flip(0.011, 0.1694), abs=0.015)
    assert response.select([16]).matrix == approx(flip(0.2918, 0.0536), abs=0.015)


def test_symmetrising():
    simulator = device.Simulator(qu.Response.from_qubits(MATRICES), symmetrize=True)
    response = qu.Response.from_calibration(simulator.calibrate([0, 1, 2], 20_001, "two"))
    assert response.select([1]).matrix == approx(flip(0.225, 0.225), abs=0.01)
    counts = simulator.measure(one_excited(), 20_001).counts
    assert sum(counts.values()) == 20_001
    found = qu.expectation(counts, response, "IIZ")
    assert abs(found.value + 1) < 3 * found.error


def test_every_form_of_qiskit_counts():
    aer = AerSimulator().run(one_excited(), shots=50, memory=True).result()
    sampled = StatevectorSampler().run([one_excited()], shots=50).result()
    perfect = qu.Response.from_qubits([np.eye(2)] * 3)
    for form in (
        aer,
        aer.get_counts(),
        aer.get_memory(),
        sampled,
        sampled[0],
        sampled[0].data.meas,
    ):
        assert qu.unfold(form, perfect, qu.Invert()).counts["001"] == approx(50)


def test_circuits_run_elsewhere(tmp_path):
    device.export_circuits(device.calibration_circuits(3, "pairs"), tmp_path / "cal.qpy")
    with (tmp_path / "cal.qpy").open("rb") as file:
        circuits = qpy.load(file)
    result = AerSimulator(noise_model=noise()).run(circuits, shots=5000, seed_simulator=1).result()
    (tmp_path / "job.json").write_text(json.dumps(result.to_dict(), default=str))
    assert qu.read_calibration(tmp_path / "job.json") == device.calibration_counts(circuits, result)
    assert qu.read_response(tmp_path / "job.json").select([1]).matrix == approx(
        MATRICES[1], abs=0.015
    )


def test_users_circuit_files(tmp_path):
    pytest.importorskip("qiskit_qasm3_import", reason="needs the extra `qasm3`")
    (tmp_path / "two.qasm").write_text(qasm2.dumps(one_excited()), encoding="utf-16")
    (tmp_path / "three.qasm").write_text(qasm3.dumps(one_excited()))
    device.export_circuits([one_excited()], tmp_path / "c.qpy")
    simulator = device.Simulator(qu.Response.from_qubits([np.eye(2)] * 3))
    for name in ("two.qasm", "three.qasm", "c.qpy"):
        assert simulator.measure(device.load_circuit(tmp_path / name), 9).counts == {"001": 9}
    (tmp_path / "bad.qasm").write_text("OPENQASM 2.0; qreg q[")
    with pytest.raises(qu.QunfoldError, match="not a whole OpenQASM"):
        device.load_circuit(tmp_path / "bad.qasm")


def test_relaxation_against_its_closed_form():
    relaxation, decay = device.Relaxation(t1_us=1, t2_us=1.5, gate_ns=100), 1 - np.exp(-0.1)
    response = qu.Response.from_qubits([A])
    expected = A @ flip(0, decay)
    assert device.relaxation_variation(response, relaxation).up.matrix == approx(expected)
    calibration = device.Simulator(response, relaxation).calibrate([0], 40_000)
    assert qu.Response.from_calibration(calibration).matrix == approx(expected, abs=0.008)


def test_extrapolation_removes_noise_that_grows_with_the_gates():
    noisy = {gates: qu.Response.from_qubits([A @ flip(0, 0.01 * gates)] * 2) for gates in (1, 3, 5)}
    assert device.zero_noise_variation(noisy).up.matrix == approx(np.kron(A, A))


def test_finished_jobs_are_kept_and_not_run_again():
    store, runs = {}, []

    class Failing(GenericBackendV2):
        max_circuits = 1

        def run(self, circuits, **options):
            runs.append(circuits[0].name)
            if len(runs) == 3:
                raise KeyboardInterrupt
            return super().run(circuits, **options)

    with pytest.raises(KeyboardInterrupt):
        device.Device(Failing(2, seed=1), store=store).calibrate([0, 1], 100)
    resumed = device.Device(Failing(2, seed=1), store=store).calibrate([0, 1], 100)
    assert runs == ["cal_00", "cal_01", "cal_10", "cal_10", "cal_11"]
    assert resumed == device.Device(Failing(2, seed=1)).calibrate([0, 1], 100)
