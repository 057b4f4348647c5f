"""Flips that a calibration saw rarely or never must not pass for structure."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import flip
from tests.inputs.devices import ghz

pytestmark = pytest.mark.filterwarnings("ignore::qunfold.QunfoldWarning")


def with_one_flip_missed(width):
    """Data of a device on which qubit 0 flips four times in 500, and a calibration without any."""
    others = [flip(0.012, 0.036)] * (width - 1)
    device = qu.Response.from_qubits([flip(0.008, 0.036), *others])
    missed = qu.Response.from_qubits([flip(0.0, 0.036), *others], shots=500)
    return ghz(width, 50_000), qu.apply_readout(ghz(width, 50_000), device), missed


@pytest.mark.parametrize("width", [5, 12])
def test_a_missed_flip_has_an_error_and_does_not_reject_the_truth(width):
    truth, counts, missed = with_one_flip_missed(width)
    result, false = qu.unfold(counts, missed), 1
    assert result.values[false] > 300
    # The pseudo-count allows for one flip in 500, which is 100 shots.
    assert result.errors[false] == approx(100, rel=0.15)
    assert qu.compare(counts, missed, truth).p_value > 0.0027


@pytest.mark.parametrize("width", [5, 12])
def test_a_peak_that_no_missed_flip_explains_is_still_found(width):
    truth, _, missed = with_one_flip_missed(width)
    counts = qu.apply_readout(truth | {"0" * width: 45_000, "1".zfill(width): 5000}, missed)
    assert qu.unfold(counts, missed).chi2(truth).p_value < 5.7e-7
    assert qu.compare(counts, missed, truth).p_value < 1e-7


def test_empty_cells_of_a_full_calibration_do_not_reject_the_truth():
    device, rng = qu.Response.from_qubits([flip(0.012, 0.035)] * 5), np.random.default_rng(0)
    truth, found = ghz(5, 25_000), []
    for seed in range(40):
        response = qu.Response.from_probabilities(
            rng.multinomial(1000, device.matrix.T).T / 1000, shots=1000
        )
        counts = qu.apply_readout(truth, device, seed)
        tests = qu.compare(counts, response, truth), qu.unfold(counts, response).chi2(truth)
        found.append([test.p_value for test in tests])
    assert (np.mean(np.array(found) < 0.05, axis=0) < 0.15).all()
    assert np.min(found) > 1e-4


@pytest.mark.parametrize(("of_other", "warns"), [(4, True), (0, False), (100, False)])
def test_a_calibration_warns_of_a_flip_that_it_probably_missed(of_other, warns):
    calibration = {"00": {"00": 500, "10": of_other}, "11": {"11": 460, "10": 20, "01": 20}}
    notes = qu.Response.from_calibration(calibration, model="per_qubit").warnings
    assert any("never read 0 as 1 on qubits 0" in note for note in notes) == warns


def test_unseen_double_flips_of_clusters_do_not_reject_the_truth():
    device, truth = qu.Response.from_qubits([flip(0.01, 0.03)] * 6), ghz(6, 5000)
    prepared, found = [pair * 3 for pair in ("00", "01", "10", "11")], []
    for seed in range(40):
        calibration = {
            state: qu.apply_readout({state: 500}, device, 5 * seed + place)
            for place, state in enumerate(prepared)
        }
        response = qu.Response.from_calibration(calibration, model=[[0, 1], [2, 3], [4, 5]])
        counts = qu.apply_readout(truth, device, 5 * seed + 4)
        found.append(qu.compare(counts, response, truth).p_value)
    assert np.mean(np.array(found) < 0.05) < 0.15
    assert min(found) > 1e-4


def test_empty_cells_do_not_hide_a_wrong_weight():
    device, rng = qu.Response.from_qubits([flip(0.02, 0.02)] * 6), np.random.default_rng(0)
    wrong, found = {"0" * 6: 5300, "1" * 6: 4700}, []
    for seed in range(40):
        matrix = rng.multinomial(500, device.matrix.T).T / 500
        response = qu.Response.from_probabilities(matrix, shots=500)
        found.append(qu.compare(qu.apply_readout(ghz(6, 5000), device, seed), response, wrong))
    # A profile likelihood with a cut from toys rejects it in 93 %.
    assert np.mean([test.p_value < 0.05 for test in found]) > 0.65
