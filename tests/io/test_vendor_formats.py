"""The files of quantum vendors, against their SDKs."""

import json
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytest import approx

import qunfold as qu
from tests.helpers import SHARED, flip, kron, needs_shared
from tests.inputs import vendors
from tests.inputs.devices import qubits
from tests.inputs.vendors import IN_EITHER_ORDER, WRITERS, sdk, tally

SHOTS = (np.random.default_rng(0).random((40, 3)) < [0.9, 0.5, 0.1]).astype(np.uint8)
any_shots = arrays(
    np.uint8,
    st.tuples(st.integers(2, 20).map(lambda half: 2 * half), st.integers(2, 9)),
    elements=st.integers(0, 1),
)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        (name, order)
        for name in WRITERS | IN_EITHER_ORDER
        for order in ("right", "left")
        if (name, order) not in [("runtime", "left"), ("hexadecimal", "left")]
    ],
)
@settings(max_examples=12)
@given(shots=any_shots)
def test_one_measurement_gives_one_result_in_every_format_and_order(name, order, shots):
    is_mirrored = order == "left" and name in IN_EITHER_ORDER
    written = (WRITERS | IN_EITHER_ORDER)[name](shots[:, ::-1] if is_mirrored else shots)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        path.write_bytes(written if isinstance(written, bytes) else written.encode())
        measured = qu.read_measured(path, bit_order=order)
    width = shots.shape[1]
    matrices, seen = qubits(width), np.bincount(shots @ 2 ** np.arange(width), minlength=2**width)
    result = qu.unfold(measured, qu.Response.from_qubits(matrices), qu.IBU(1), uncertainties=())
    full = kron(matrices)
    assert result.values == approx(full.T @ (seen / full.sum(axis=1)), abs=1e-9)


def test_brakets_simulator_and_its_unsorted_qubits(saved):
    source = "OPENQASM 3; qubit[3] q; bit[2] b; i q[0]; i q[1]; x q[2]; "
    source += "b[0] = measure q[2]; b[1] = measure q[0];"
    program = sdk("braket.ir.openqasm").Program(source=source)
    result = sdk("braket.default_simulator").StateVectorSimulator().run(program, shots=20)
    counts = qu.read_measured(saved(result.json()))
    assert dict(zip(counts.qubits, next(iter(counts))[::-1], strict=True)) == {2: "1", 0: "0"}
    response = qu.Response.from_qubits([np.eye(2), flip(0.3, 0.3), flip(0, 0.2)])
    z_of_qubit_2 = "".join("Z" if qubit == 2 else "I" for qubit in counts.qubits[::-1])
    assert qu.expectation(counts, response, z_of_qubit_2).value == approx(-1.5)


def test_cirqs_simulator_its_sweeps_and_its_objects(saved):
    cirq, turn = sdk("cirq"), sdk("sympy").Symbol("turn")
    wires = cirq.LineQubit.range(12)
    circuit = cirq.Circuit(cirq.X(wires[10]) ** turn, map(cirq.measure, [wires[10], wires[2]]))
    results = cirq.Simulator().run_sweep(circuit, cirq.Points("turn", [0, 1]), repetitions=9)
    path = saved(cirq.to_json(results))
    assert qu.read_measured(f"{path}:0") == {"00": 9}
    flipped = qu.read_measured(f"{path}:1")
    assert (flipped, flipped.qubits) == ({"10": 9}, (2, 10))
    perfect = qu.Response.from_qubits([np.eye(2)] * 12)
    assert qu.unfold(results[1], perfect, qu.Invert()).counts["10"] == approx(9)


def test_pytkets_objects_and_their_counts():
    result, perfect = vendors.pytket_result(SHOTS), qu.Response.from_qubits([np.eye(2)] * 3)
    for form in (result, result.get_counts(), result.get_shots()):
        found = qu.unfold(form, perfect, qu.Invert(), uncertainties=()).counts
        assert {key: round(n) for key, n in found.items() if round(n)} == tally(SHOTS)


def test_every_point_and_register_of_a_twirled_sweep(saved):
    rng = np.random.default_rng(1)
    true = {name: rng.random((4, 2, 3, 10, bits)) < 0.3 for name, bits in (("a", 2), ("b", 1))}
    flips = {name: rng.random((4, 2, 3, 1, own.shape[-1])) < 0.5 for name, own in true.items()}
    item = {name: true[name] ^ flips[name] for name in true}
    item |= {f"measurement_flips.{name}": own for name, own in flips.items()}
    path = saved(vendors.executor([{"meas": SHOTS.astype(bool)}, item]))
    both = np.concatenate([true["a"], true["b"]], axis=-1).astype(int)
    assert qu.read_measured(f"{path}:0") == tally(SHOTS)
    for row, column in np.ndindex(2, 3):
        shots = both[:, row, column].reshape(-1, 3)
        assert qu.read_measured(f"{path}:1/{row}/{column}") == tally(shots)
        assert qu.read_measured(f"{path}:1/a/{row}/{column}") == tally(shots[:, :2])
    with pytest.raises(qu.QunfoldError, match=r"sweep of the shape \(2, 3\)"):
        qu.read_measured(f"{path}:1")
    with pytest.raises(qu.QunfoldError, match="2 circuits"):
        qu.read_measured(path)


def test_twirled_shots_warn_of_an_untwirled_response(saved):
    counts = qu.read_measured(saved(vendors.executor([vendors.twirled(SHOTS)])))
    for rates, warns in ((flip(0.01, 0.05), True), (flip(0.03, 0.03), False)):
        result = qu.unfold(counts, qu.Response.from_qubits([rates] * 3), qu.Invert())
        assert any("mean of its two" in note for note in result.warnings) == warns


def test_a_point_of_a_samplers_sweep(saved):
    from qiskit import QuantumCircuit
    from qiskit.circuit import Parameter
    from qiskit.primitives import StatevectorSampler

    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("angle"), 0)
    circuit.measure_all()
    result = StatevectorSampler(seed=1).run([(circuit, [[0.0], [1.0], [3.0]])], shots=99).result()
    path = saved(json.dumps(result, cls=sdk("qiskit_ibm_runtime", "ibm").RuntimeEncoder))
    for point in range(3):
        assert qu.read_measured(f"{path}:0/{point}") == result[0].data.meas.get_counts(point)


def test_iq_points_are_named(saved):
    path = saved(vendors.executor([{"meas_iq": np.ones((5, 2), dtype=complex)}]))
    with pytest.raises(qu.QunfoldError, match="IQ points"):
        qu.read_measured(path)


def test_probabilities_become_counts(saved):
    path = saved('{"0": 0.5, "3": 0.25, "10": 0.25}')
    counts = qu.read_measured(path, shots=400)
    found = qu.unfold(counts, qu.Response.from_qubits([np.eye(2)] * 4), qu.Invert())
    assert found.values[[0, 3, 10]] == approx([200, 100, 100])
    with pytest.raises(qu.QunfoldError, match="neither to 1"):
        qu.read_measured(saved('{"0": 7, "1": 5}'), shots=400)


def test_quantinuums_survival_counts_right_shots(saved):
    table = {"shots": 1000, "survival": {"0": {"0": 998, "1": 990}, "1": {"0": 999, "1": 980}}}
    response = qu.read_response(saved(json.dumps(table)))
    assert response.matrix == approx(kron([flip(0.002, 0.01), flip(0.001, 0.02)]))


def test_ibms_rates_from_a_backend_its_properties_and_a_table(saved):
    backend = sdk("qiskit_ibm_runtime.fake_provider", "ibm").FakeManilaV2()
    properties = backend.properties()
    rates = [
        [
            properties.qubit_property(qubit, name)[0]
            for name in ("prob_meas1_prep0", "prob_meas0_prep1")
        ]
        for qubit in range(5)
    ]
    table = "Qubit,T1 (us),Prob meas0 prep1 ,Prob meas1 prep0 ,CZ error\n"
    table += "".join(f"{q},100,{down},{up},1:0.1;2:0.2\n" for q, (up, down) in enumerate(rates))
    as_json = json.dumps(properties.to_dict(), default=str)
    for source in (backend, saved(as_json, "properties.json"), saved(table, "rates.csv")):
        response = qu.read_response(source, qubits=[4, 1])
        assert response.matrix == approx(kron([flip(*rates[4]), flip(*rates[1])]))
        assert "statistics are unknown" in response.warnings[0]


def test_a_devices_qubits_are_picked_and_never_renamed(saved):
    matrices = [flip(0.01, 0.02), None, flip(0.1, 0.2), flip(0.03, 0.3)]
    path = saved(json.dumps({"cals": [m if m is None else m.tolist() for m in matrices]}))
    response = qu.read_response(path, qubits=[3, 0, 2])
    assert response.matrix == approx(kron([matrices[3], matrices[0], matrices[2]]))


@needs_shared
def test_real_files():
    path = SHARED / "vendor_files" / "braket_garnet_result.json"
    whole, counts = json.loads(path.read_text()), qu.read_measured(path)
    assert list(counts.qubits) == whole["measuredQubits"]
    assert Counter(counts) == tally(np.array(whole["measurements"]))
    assert (
        len(qu.read_response(SHARED / "vendor_files" / "ibm_torino_calibrations.csv").qubits) == 133
    )
