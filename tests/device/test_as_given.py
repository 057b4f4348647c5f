"""Circuits run as they were given, and no job is paid for twice."""

import json
import time
import warnings

import numpy as np
import pytest
from pytest import approx
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import qunfold as qu
from qunfold import device
from qunfold.device.layout import with_rzz_in_range


def test_folded_gates_are_run_unless_the_user_optimises():
    noise = NoiseModel(basis_gates=["cx", "id", "rz", "sx", "x"])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
    backend = AerSimulator.from_backend(GenericBackendV2(3, seed=1), noise_model=noise)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    for _ in range(5):
        circuit.cx(0, 1)
    manager = generate_preset_pass_manager(1, backend)
    for options, gates in (
        ({"qubits": [2, 1]}, 5),
        ({"optimization_level": 1}, 1),
        ({"pass_manager": manager}, 1),
    ):
        estimator = device.Estimator(backend, **options)
        result = estimator.run([(circuit, "ZZ")], precision=0.005).result()
        assert result[0].data.evs == approx(0.95**gates, abs=0.02)
        assert result.metadata["expectations"].apply(np.ravel).errors[0] == approx(
            result[0].data.stds
        )
        assert set(estimator.response.qubits) == set(
            options.get("qubits", estimator.response.qubits)
        )


@pytest.mark.parametrize("level", [2, 3])
def test_an_optimiser_keeps_the_phases_that_x_and_y_measure(level):
    backend, circuit = GenericBackendV2(2, seed=1), QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.rzz(1.2, 0, 1)
    manager = generate_preset_pass_manager(level, backend)
    for options in {"optimization_level": level}, {"pass_manager": manager}:
        result = device.Estimator(backend, **options).run([(circuit, "IX")]).result()
        assert result[0].data.evs == approx(np.cos(1.2), abs=0.06)


@pytest.mark.parametrize("angle", np.linspace(-7, 7, 13))
def test_an_rzz_is_brought_into_range_unchanged(angle):
    circuit = QuantumCircuit(2)
    circuit.rzz(angle, 0, 1)
    made = with_rzz_in_range(circuit)
    (gate,) = made.get_instructions("rzz")
    assert 0 <= gate.params[0] <= np.pi / 2 and Operator(made).equiv(Operator(circuit))


class Chip(BackendV2):
    """Stands for hardware. Its jobs outlive the client, and may be interrupted in the queue."""

    target, max_circuits = GenericBackendV2(2, seed=1).target, None

    def __init__(self):
        super().__init__(name="invented")
        self.jobs, self.interrupts = {}, False

    @classmethod
    def _default_options(cls):
        return Options()

    def run(self, circuits, shots):
        job = Queued(self, AerSimulator().run(circuits, shots=shots).result())
        return self.jobs.setdefault(job.job_id(), job)

    def retrieve_job(self, name):
        return self.jobs[name]


class Queued:
    def __init__(self, chip, outcome):
        self.chip, self.outcome, self.name, self.state = (
            chip,
            outcome,
            f"id{len(chip.jobs)}",
            "DONE",
        )

    def job_id(self):
        return self.name

    def status(self):
        return self.state

    def result(self):
        if self.chip.interrupts:
            self.chip.interrupts = False
            raise KeyboardInterrupt
        return self.outcome


def interrupted():
    chip, store = Chip(), {}
    chip.interrupts = True
    with pytest.raises(KeyboardInterrupt):
        device.Device(chip, store=store).measure(device.ghz_circuit(2))
    return chip, json.loads(json.dumps(store))


@pytest.mark.parametrize(("state", "jobs"), [("QUEUED", 1), ("CANCELLED", 2)])
def test_a_job_left_in_the_queue_is_fetched(state, jobs, capsys):
    chip, store = interrupted()
    assert "Submitted job id0" in capsys.readouterr().err
    chip.jobs["id0"].state = state
    counts = device.Device(chip, store=store).measure(device.ghz_circuit(2)).counts
    assert len(chip.jobs) == jobs and counts == chip.jobs[f"id{jobs - 1}"].outcome.get_counts()


def test_the_same_device_fetches_after_an_interrupt_and_counts_the_wait(monkeypatch):
    chip, now = Chip(), time.time()
    machine = device.Device(chip, store={}, twirl=2)
    machine.calibrate([0, 1])
    chip.interrupts = True
    with pytest.raises(KeyboardInterrupt):
        machine.measure(device.ghz_circuit(2))
    chip.jobs["id1"].state = "QUEUED"
    monkeypatch.setattr(time, "time", lambda: now + 72 * 3600)
    with pytest.warns(qu.QunfoldWarning, match="72 hours apart"):
        machine.measure(device.ghz_circuit(2))
    assert len(chip.jobs) == 2


def test_a_job_that_cannot_be_fetched_is_not_submitted_again():
    chip, store = interrupted()
    chip.jobs.clear()
    with pytest.raises(qu.QunfoldError, match=r"id0 was submitted before.*Nothing was submitted"):
        device.Device(chip, store=store).measure(device.ghz_circuit(2))
    assert not chip.jobs


def test_counts_of_different_days_warn(monkeypatch):
    chip, store, now = Chip(), {}, time.time()
    device.Device(chip, store=store).calibrate([0, 1])
    monkeypatch.setattr(time, "time", lambda: now + 48 * 3600)
    later = device.Device(chip, store=store)
    later.calibrate([0, 1])
    with pytest.warns(qu.QunfoldWarning, match="48 hours apart"):
        later.measure(device.ghz_circuit(2))


def twirling_sampler():
    runtime = pytest.importorskip("qiskit_ibm_runtime", reason="needs the extra ibm")
    noise = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.15, 0.85]]))
    sampler = runtime.SamplerV2(AerSimulator(noise_model=noise))
    sampler.options.twirling.enable_measure = True
    sampler.options.simulator.seed_simulator = 1
    return runtime, sampler


def test_a_samplers_twirl_is_known_in_its_result_its_file_and_on_a_device(tmp_path):
    runtime, sampler = twirling_sampler()
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.measure_all()
    result = sampler.run([circuit], shots=12_800).result()
    del result.metadata["executor"]  # which the runtime's encoder cannot write
    (tmp_path / "job.json").write_text(json.dumps(result, cls=runtime.RuntimeEncoder))
    machine = device.Device(sampler)
    taken = [result, qu.read_measured(tmp_path / "job.json"), machine.measure(circuit, 12_800)]
    response = qu.Response.from_calibration(machine.calibrate([0], 12_800))
    found = qu.expectations(taken, response, "Z")
    independent = 2 * (0.08 * 0.92 / 12_800) ** 0.5 / 0.84
    assert (np.diagonal(found.covariances["stat"]) ** 0.5 > 3 * independent).all()
    assert (
        found.values[0] == approx(found.values[1])
        and (abs(found.values + 1) < 4 * found.errors).all()
    )
    for counts in taken:
        with pytest.warns(qu.QunfoldWarning, match="were twirled"):
            qu.expectation(counts, qu.Response.from_qubits([[[0.99, 0.3], [0.01, 0.7]]]), "0")


def test_a_mid_circuit_measurement_gets_its_rates_and_its_calibration():
    provider = pytest.importorskip("qiskit_ibm_runtime.fake_provider", reason="needs the extra ibm")
    from qiskit_ibm_runtime.circuit import MidCircuitMeasure

    backend, circuit = provider.FakeKingston(), QuantumCircuit(3, 2)
    circuit.append(MidCircuitMeasure(), [2], [0])
    circuit.measure(1, 1)
    with pytest.warns(qu.QunfoldWarning, match="measure_2"):
        qubits = device.measured_qubits(circuit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rates = qu.read_response(backend, qubits=qubits)
    assert rates.select([2]).matrix[1, 0] == approx(backend.target["measure_2"][(2,)].error)

    class Watched(GenericBackendV2):
        def run(self, circuits, **_):
            assert all(one.count_ops()["measure_2"] == 1 for one in circuits)
            raise InterruptedError

    chip = Watched(3, seed=1)
    chip.target.add_instruction(MidCircuitMeasure(), {(2,): None})
    with pytest.raises(InterruptedError):
        device.Device(chip).calibrate(qubits)
