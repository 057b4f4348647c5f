"""Which qubit each bit reads, in circuits with blocks, loose bits and feed-forward."""

import numpy as np
import pytest
from pytest import approx
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import qunfold as qu
from qunfold import device
from tests.helpers import A, flip

PERFECT = qu.Response.from_qubits([np.eye(2)] * 3)


def nested(kind):
    """Qubit 2 is 1, and is read into bit 1 inside a block."""
    circuit = QuantumCircuit(3, 2)
    circuit.x(2)
    circuit.measure(1, 0)
    if kind == "instruction":
        inner = QuantumCircuit(2, 1)
        inner.measure(1, 0)
        circuit.append(inner.to_instruction(), [0, 2], [1])
    elif kind == "switch":
        with circuit.switch(circuit.clbits[0]) as case, case(case.DEFAULT):
            circuit.measure(2, 1)
    else:
        blocks = {"if": lambda: circuit.if_test((0, 0)), "for": lambda: circuit.for_loop(range(2))}
        with blocks.get(kind, circuit.box)():
            circuit.measure(2, 1)
    return circuit


@pytest.mark.parametrize("kind", ["if", "for", "switch", "box", "instruction"])
def test_measurements_inside_blocks(kind):
    assert device.measured_qubits(nested(kind)) == [1, 2]
    for machine in (device.Simulator(PERFECT), device.Device(AerSimulator())):
        taken = machine.measure(nested(kind), 20)
        assert (taken.counts, taken.qubits) == ({"10": 20}, (1, 2))


def test_a_bit_that_reads_either_of_two_qubits_is_refused():
    circuit = nested("for")
    with circuit.if_test((0, 1)):
        circuit.measure(0, 1)
    with pytest.raises(qu.QunfoldError, match="Bit 1 reads qubit 0 in some shots"):
        device.measured_qubits(circuit)


def test_a_steering_bit_is_named_in_the_result():
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.measure(0, 1)
    with circuit.if_test((1, 1)):
        circuit.x(1)
    circuit.measure(1, 0)
    taken = device.Simulator(PERFECT).measure(circuit, 100)
    for given in (taken, taken.counts):
        result = qu.unfold(given, PERFECT.select(taken.qubits), qu.Invert())
        assert any("Bit 1 steers later gates" in note for note in result.warnings)


def test_a_qubit_read_twice_is_misread_twice():
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.measure([0, 0], [0, 1])
    response = qu.Response.from_qubits([A])
    taken = device.Simulator(response).measure(circuit, 20_000)
    assert taken.counts["01"] / 20_000 == approx(0.16, abs=0.01)
    result = qu.unfold(taken, response, qu.Invert())
    assert abs(result.values[3] - 20_000) < 3 * result.errors[3]


@pytest.mark.parametrize("runner", [AerSimulator, SamplerV2, StatevectorSampler])
@pytest.mark.parametrize("order", [[2, 0, 1], [1], []])
def test_bits_outside_registers_or_in_reordered_ones(runner, order):
    bits = [Clbit() for _ in range(3)]
    circuit = QuantumCircuit(QuantumRegister(3), bits)
    if order:
        circuit.add_register(ClassicalRegister(bits=[bits[place] for place in order]))
    circuit.x(0)
    circuit.measure([0, 1, 2], bits)
    assert device.Device(runner()).measure(circuit, 10).counts == {"001": 10}


def test_relaxation_reaches_a_circuit_transpiled_for_another_device():
    from qiskit import transpile

    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.measure_all()
    foreign = transpile(circuit, basis_gates=["rx", "rz"], initial_layout=[0])
    relaxation = device.Relaxation(t1_us=1, t2_us=1.5, gate_ns=100)
    counts = (
        device.Simulator(qu.Response.from_qubits([flip(0, 0)]), relaxation)
        .measure(foreign, 4000)
        .counts
    )
    assert counts["0"] / 4000 > 0.8 * (1 - np.exp(-0.1))


def test_no_truth_is_claimed_for_a_reset_inside_an_instruction():
    inner = QuantumCircuit(1)
    inner.reset(0)
    circuit = device.ghz_circuit(2).remove_final_measurements(inplace=False)
    circuit.append(inner.to_instruction(), [0])
    assert device.ideal_probabilities(circuit) is None


def test_a_calibration_and_a_prediction_keep_their_qubits(tmp_path):
    machine = device.Simulator(
        qu.Response.from_qubits([flip(0, 0), flip(0.1, 0.1), flip(0.3, 0.3)])
    )
    circuit = QuantumCircuit(3)
    circuit.x(0)
    taken = machine.measure(circuit, 20_000, [2, 0, 1])
    response = qu.Response.from_calibration(machine.calibrate(taken.qubits, 20_000))
    assert qu.expectation(taken, response, "IIZ").value == approx(-1, abs=0.06)
    assert "was taken on qubits 2, 0, 1" in response.select(taken.qubits).warnings[0]
    qu.save(qu.unfold(taken, response, qu.Invert()), tmp_path / "r.root")
    in_order = device.Measurement({"100": 20_000}, (0, 1, 2))
    assert qu.read_result(tmp_path / "r.root").chi2(in_order).p_value > 1e-3
