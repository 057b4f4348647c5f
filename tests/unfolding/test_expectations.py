"""Many observables over many circuits: against dense algebra, finite differences and toys."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp

import qunfold as qu
from analysis.inputs import planted_device
from qunfold.device import Measurement
from tests.helpers import as_counts, flip
from tests.inputs.devices import calibrate, diagonal, qubits

WIDTH = 5
STATES = [format(state, f"0{WIDTH}b") for state in range(2**WIDTH)]
DEVICE = planted_device(WIDTH, [(0, 3)])
CALIBRATION = calibrate(DEVICE, "full", 500)
SECTORS = {
    "ones": (qu.Sector(ones=2), lambda s: s.count("1") == 2),
    "subsets": (
        qu.Sector(ones={(0, 1, 2): 1, (2, 4): 1}),
        lambda s: s[2:].count("1") == 1 == (s[0] + s[2]).count("1"),
    ),
    "parities": (
        qu.Sector(parity={(0, 1): 1, (1, 2, 4): 0}),
        lambda s: s[3] != s[4] and (s[0] + s[2:4]).count("1") % 2 == 0,
    ),
    "strings": (
        qu.Sector(strings=STATES[3::5], parity=0),
        lambda s: s in STATES[3::5] and s.count("1") % 2 == 0,
    ),
}


def some_counts(seed):
    return as_counts(np.random.default_rng(seed).integers(1, 900, len(STATES)))


@pytest.mark.parametrize("model", ["per_qubit", [[0, 3], [1], [2, 4]], "full"])
@pytest.mark.parametrize("kind", [None, *SECTORS])
@settings(max_examples=4, deadline=None)
@given(st.lists(st.text("IZ01", min_size=WIDTH, max_size=WIDTH), min_size=1, max_size=3))
def test_values_and_covariances_are_those_of_the_whole_inverse(model, kind, strings):
    response, counts = qu.Response.from_calibration(CALIBRATION, model=model), some_counts(1)
    sector, is_inside = SECTORS.get(kind, (None, lambda s: True))
    inverse, inside = (
        qu.unfold(counts, response, qu.Invert()),
        np.array(list(map(is_inside, STATES))),
    )
    found = qu.expectations([counts], response, strings, sector=sector)
    weights, total = np.array(list(map(diagonal, strings))) * inside, inverse.values @ inside
    values = weights @ inverse.values / total
    jacobian = (weights - np.outer(values, inside)) / total
    assert found.values[0] == approx(values, abs=1e-12)
    for source in ("response", "stat"):
        more = found.covariances[source] - jacobian @ inverse.covariances[source] @ jacobian.T
        # A projector that few shots match has a pseudo-count, on the diagonal alone.
        added = [source == "stat" and bool(set(s) & set("01")) for s in strings]
        assert more == approx(np.diag(np.diagonal(more).clip(0) * added), abs=1e-12)
    if sector:
        shots, both = (
            inverse.values.sum(),
            inverse.covariances["stat"] + inverse.covariances["response"],
        )
        assert np.ravel(found.outside) == approx(
            [1 - total / shots, np.sqrt(inside @ both @ inside) / shots]
        )


@pytest.mark.slow
@pytest.mark.parametrize("sector", [None, qu.Sector(parity={(0, 1): 0})])
def test_joint_covariance_is_that_of_toys_on_different_qubits(sector):
    places = [(0, 3, 1), (3, 4, 0), (1, 2, 0)]
    response = qu.Response.from_calibration(
        calibrate(DEVICE, "balanced", 150), model=DEVICE.clusters
    )
    truths = [{"000": 6000, "111": 3000}, {"000": 8000, "001": 1000}, {"100": 7000, "011": 2000}]
    observables, rng = ["ZZZ", "1II", {"IZZ": 2, "I0I": -1}], np.random.default_rng([1, 0])

    def experiment(calibrated, seed):
        taken = [
            Measurement(
                as_counts(rng.multinomial(90_000, response.select(own).fold(truth) / 9000)), own
            )
            for truth, own in zip(truths, places, strict=True)
        ]
        return qu.expectations(taken, calibrated, observables, sector=sector)

    # The toys come from the model itself, so its own error is left out.
    found = experiment(response._with(check=None), 0)
    toys = np.cov(
        [experiment(response.replica(seed), seed).values.ravel() for seed in range(1200)],
        rowvar=False,
    )
    scale = np.outer(found.errors, found.errors)
    assert np.abs(found.correlation[:3, 3:]).max() > 0.25, "or the test below cannot fail"
    assert found.errors.ravel() == approx(np.sqrt(np.diagonal(toys)), rel=0.1)
    assert (np.abs(found.covariance - toys) <= 0.15 * scale).all()


def test_a_sum_over_bases_has_the_error_of_the_shared_calibration():
    response = qu.Response.from_qubits([flip(0.02, 0.05)], shots=100)
    found = qu.expectations([{"0": 980, "1": 20}] * 3, response, ["Z"])
    one, total = qu.expectation({"0": 980, "1": 20}, response, "Z"), found.combine(np.ones((3, 1)))
    assert total.stat_error == approx(np.sqrt(3) * one.stat_error)
    assert total.response_error == approx(3 * one.response_error)


def test_variations_and_drift_move_all_circuits_together():
    before, after = ({"0": {"0": 1000 - n, "1": n}, "1": {"0": 50, "1": 950}} for n in (20, 60))
    counts, sides = [{"0": 900, "1": 100}, {"0": 300, "1": 700}], (before, after)
    mean = qu.Response.from_calibration(before, after=after)
    assert mean.matrix[1, 0] == approx(0.04)
    ends = tuple(map(qu.Response.from_calibration, sides))
    found = qu.expectations(counts, mean, ["1"], variations={"same": ends})
    shifts = [(np.array([0.1, 0.7]) - p) / (0.95 - p) - found.values[:, 0] for p in (0.02, 0.06)]
    assert found.covariances["drift"] == approx(np.transpose(shifts) @ shifts / 2)
    assert found.covariances["same"] == approx(found.covariances["drift"])
    result = qu.unfold(counts[0], mean, qu.Invert())
    assert result.variances["drift"][1] / 1e6 == approx(found.covariances["drift"][0, 0])


def test_drift_survives_selecting_and_saving(tmp_path):
    other = calibrate(qu.Response.from_qubits(qubits(WIDTH, 3)), "full", 500)
    mean = qu.Response.from_calibration(CALIBRATION, after=other, qubits=[5, 6, 7, 8, 9])
    qu.save(mean, tmp_path / "mean.root")
    counts = Measurement({"00": 700, "11": 300}, (9, 6))
    own, read = (
        qu.expectation(counts, r, "ZZ") for r in (mean, qu.read_response(tmp_path / "mean.root"))
    )
    assert own.systematic_error > 0
    assert (read.value, read.error) == approx((own.value, own.error))


def test_every_kind_of_operator():
    response, counts = qu.Response.from_qubits(qubits(WIDTH)), some_counts(2)
    sparse = SparseObservable.from_label("I1Z0I")
    paulis = SparsePauliOp.from_sparse_observable(sparse)
    found = qu.expectations(
        [counts], response, ["I1Z0I", sparse, paulis, Operator(paulis), (1j * paulis) * -1j]
    )
    assert found.values[0] == approx(found.values[0, 0])
    listed = qu.expectations([counts], response, PauliList(["-IIZZI", "ZIIII"]))
    assert listed.values[0, 0] == approx(-qu.expectation(counts, response, Pauli("IIZZI")).value)
    named = qu.expectations([counts], response, {"a": "IIZZI", "b": {"ZIIII": 2}})
    assert named.select(["b"]).values[0, 0] == approx(2 * listed.values[0, 1])


def test_an_operator_on_the_qubits_of_the_device():
    response, counts = qu.Response.from_qubits(qubits(3), qubits=[6, 1, 4]), {"001": 70, "011": 30}
    operator = SparsePauliOp(["IZZ", "IIZ"], [1.0, 0.5])
    laid_out = qu.expectation(counts, response, operator.apply_layout([6, 1, 4], 8))
    assert laid_out == qu.expectation(counts, response, operator)
    with pytest.raises(qu.QunfoldError, match="acts on qubit 2"):
        qu.expectation(counts, response, operator.apply_layout([6, 2, 4], 8))
    permuted = qu.Response.from_qubits(qubits(3), qubits=[2, 0, 1])
    assert "apply_layout" in qu.expectations([counts], permuted, [operator]).warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observables": ["ZZ"]}, "2 letters, but there are 5"),
        ({"observables": [SparsePauliOp("IIIIIZ")]}, "6 letters, but there are 5"),
        ({"observables": ["XIIII"]}, "device.Estimator"),
        ({"observables": [SparsePauliOp("ZIIII", 1j)]}, "coefficient"),
        ({"measurements": {"00011": 5}}, "must be a list"),
        ({"measurements": [{"00011": 5}, {"011111": 5}]}, "Measurement 1"),
        ({"coordinate": [1, 2]}, "one number for each"),
        ({"sector": qu.Sector(ones=3)}, "too little"),
        ({"sector": qu.Sector(ones=6)}, "does not fit"),
        ({"sector": qu.Sector(ones=2, parity=1)}, "contradict"),
        ({"sector": qu.Sector(strings=["011"])}, "have 3 bits"),
        ({"sector": 2}, "such as Sector"),
    ],
)
def test_mistakes(options, message):
    response = qu.Response.from_qubits(qubits(WIDTH))
    counts = qu.apply_readout({"00011": 5000}, response)
    arguments = {"measurements": [counts], "response": response, "observables": ["ZIIII"]}
    with pytest.raises(qu.QunfoldError, match=message):
        qu.expectations(**arguments | options)


def test_constants_have_no_error_and_stay_out_of_chi2():
    response = qu.Response.from_qubits(qubits(4), shots=2000)
    counts = [qu.apply_readout({"0101": 3000, "0110": 1000}, response, seed) for seed in range(3)]
    charge = dict.fromkeys(["ZIII", "IZII", "IIZI", "IIIZ"], 0.5)
    alone, found = (
        qu.expectations(counts, response, own, sector=qu.Sector(2))
        for own in (["III1"], ["III1", charge, "ZZZZ"])
    )
    assert not found.errors[:, 1:].any()
    assert found.chi2([[0.75, 0, 1]] * 3).chi2 == approx(alone.chi2([[0.75]] * 3).chi2)


def test_a_string_that_was_not_seen_is_known_to_about_one_shot():
    response = qu.Response.from_qubits(qubits(8))
    found = qu.expectation(qu.apply_readout({"0" * 8: 2000}, response), response, "1" * 8)
    assert 1 < 2000 * found.error < 1.3


def test_shots_that_were_cut_already_are_warned_of():
    response = qu.Response.from_qubits(qubits(4))
    found = qu.expectations([{"0101": 5000}], response, ["III1"], sector=qu.Sector(2))
    assert "discarded" in found.warnings[0]


def test_drift_takes_the_plain_mean_of_unequal_calibrations():
    before, after = (
        {"0": {"0": n - k, "1": k}, "1": {"1": n}} for n, k in ((10_000, 200), (500, 50))
    )
    assert qu.Response.from_calibration(before, after=after).matrix[1, 0] == approx(0.06)
