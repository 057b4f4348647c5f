"""A GHZ state with gate errors: many strings that stand a few errors above zero, beside peaks."""

import numpy as np
import pytest

import qunfold as qu
from analysis.inputs import counts_of_shots, ghz_with_flips
from tests.helpers import as_counts, flip

pytestmark = pytest.mark.filterwarnings("ignore::qunfold.QunfoldWarning")

GATE_ERROR = 0.004


def readout(width, drift=0.0):
    return qu.Response.from_qubits([flip(0.012 * (1 + drift), 0.035 * (1 + drift))] * width)


def expected(width, shots):
    return shots * ghz_with_flips(width, GATE_ERROR)


def measured(width, shots, rng, drift=0.0):
    true = (rng.random((shots, width)) < GATE_ERROR) ^ (rng.random((shots, 1)) < 0.5)
    seed = int(rng.integers(2**31))
    return qu.apply_readout(counts_of_shots(1 * true), readout(width, drift), seed)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "shots"), [(8, 5000), (12, 10_000)])
def test_chi2_does_not_reject_the_truth_yet_sees_thrice_the_gate_errors(width, shots):
    rng, truth = np.random.default_rng(0), expected(width, shots)
    results = [qu.unfold(measured(width, shots, rng), readout(width)) for _ in range(60)]
    # At a true rate of 5 %, nine or more of sixty happen three times in a thousand.
    assert sum(result.chi2(truth).p_value < 0.05 for result in results) < 9
    wrong = np.where(truth < 100, 3 * truth, truth)
    wrong *= shots / wrong.sum()
    assert sum(result.chi2(wrong).p_value < 0.05 for result in results) > 50


def test_strings_that_a_declared_drift_has_emptied_do_not_reject_the_truth():
    rng, sides = np.random.default_rng(0), (readout(5, 0.1), readout(5, -0.1))
    for _ in range(5):
        counts = measured(5, 50_000, rng, drift=-0.2)
        result = qu.unfold(counts, readout(5), variations={"drift": sides})
        assert result.chi2(expected(5, 50_000)).p_value > 1e-3


def test_a_string_that_sparsity_holds_at_zero_still_has_the_error_of_a_drift():
    counts = qu.apply_readout({"1" * 12: 200_000}, readout(12))
    plain = qu.unfold(counts, readout(12), strings=["011111111111"])
    varied = qu.unfold(
        counts, readout(12), strings=["011111111111"], variations={"drift": readout(12, 0.1)}
    )
    # To first order, the inverse hands it a tenth of the 3.5 % that flip from the peak.
    place, shift = 2**11 - 1, 0.1 * 0.035 * 200_000
    assert plain.errors[place] < 0.3 * shift
    assert varied.errors[place] == pytest.approx(shift, rel=0.15)


def test_a_strings_error_hardly_depends_on_whether_it_was_asked_for():
    counts, response = measured(40, 20_000, np.random.default_rng(0)), readout(40)
    weak = [f"{(2**40 - 1) ^ 1 << bit:040b}" for bit in range(40)]
    plain, asked = (qu.unfold(counts, response, strings=strings) for strings in ((), weak))
    listed = [string for string in weak if string in plain.counts]
    own, other = (r.errors[[r.labels.index(string) for string in listed]] for r in (plain, asked))
    assert not np.isin([plain.labels.index(s) for s in listed], plain.covariance_bins).all()
    assert (own > 0.8 * other).all()


def test_a_pass_on_a_small_part_of_a_flat_state_is_doubted():
    truth = {f"{1 << a | 1 << b:020b}": 8 for a in range(20) for b in range(a)}
    result = qu.unfold(qu.apply_readout(truth, readout(20)), readout(20))
    with pytest.warns(qu.QunfoldWarning, match="tests only .* strings.*compare"):
        result.chi2(truth)


def test_strings_that_a_short_calibration_has_emptied_do_not_reject_the_truth():
    truth = np.where(np.bitwise_count(np.arange(64)) == 5, 200.0, 0.0)
    truth[63], true = 18_800, qu.Response.from_qubits([flip(0.01, 0.03)] * 6, shots=1000)
    counts = (qu.apply_readout(as_counts(truth), true, seed) for seed in range(60))
    results = (qu.unfold(own, true.replica(seed)) for seed, own in enumerate(counts))
    assert sum(result.chi2(truth).p_value < 0.05 for result in results) < 9


def test_probabilities_with_a_covariance_are_told_to_be_counts():
    counts = dict(sorted(measured(12, 2000, np.random.default_rng(0)).items()))
    shares = np.array(list(counts.values())) / 2000
    result = qu.unfold(
        dict(zip(counts, shares, strict=True)),
        readout(12),
        measured_covariance=np.diag(shares / 2000),
    )
    assert any("Give counts, and their covariance" in note for note in result.warnings)


def test_a_scan_does_not_depend_on_which_uncertainties_were_asked_for():
    counts = qu.apply_readout({"1" * 12: 20_000}, readout(12))
    options = {"choose": "coverage", "variations": {"drift": readout(12, 0.1)}}
    whole, bare = (
        qu.scan(counts, readout(12), **options, **asked) for asked in ({}, {"uncertainties": ()})
    )
    assert bare.curves["nonclosure"] == pytest.approx(whole.curves["nonclosure"])
