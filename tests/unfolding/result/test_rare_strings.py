"""Testing a prediction where hundreds of strings are empty or rare."""

import numpy as np
import pytest

import qunfold as qu
from qunfold import plot
from tests.helpers import as_counts, flip

RESPONSE = qu.Response.from_qubits([flip(0.01, 0.03)] * 8)
ZEROS, ONES, STRAY = "0" * 8, "1" * 8, "01010101"


def unfolded(truth):
    return qu.unfold(qu.apply_readout(truth, RESPONSE), RESPONSE)


def test_empty_strings_do_not_hide_a_misfit():
    result = unfolded({ZEROS: 5000, ONES: 5000})
    assert result.chi2({ZEROS: 5000, ONES: 5000}).p_value > 0.05
    # This is six binomial errors off, which 255 degrees of freedom would swallow.
    assert result.chi2({ZEROS: 5300, ONES: 4700}).p_value < 1e-4


def test_a_true_string_that_was_never_read_does_not_reject_its_prediction():
    perfect = qu.Response.from_qubits([np.eye(2)] * 12)
    prediction = {f"{13 * place:012b}": 11 for place in range(300)}
    counts = dict(prediction)
    counts["0" * 12] += counts.pop(f"{13:012b}")
    # Each of the two strings adds at most Pearson's (11)² / 11.
    assert 11 < qu.unfold(counts, perfect).chi2(prediction).chi2 < 22.1


def test_a_result_without_any_spread_still_rejects_another_state():
    result = qu.unfold({ZEROS: 1000}, qu.Response.from_qubits([np.eye(2)] * 8))
    assert result.chi2({ZEROS: 500, ONES: 500}).p_value < 1e-20
    assert result.chi2({ONES: 1000}).p_value < 1e-20


def test_the_units_do_not_matter():
    truth = np.random.default_rng(0).multinomial(3000, np.full(256, 1 / 256))
    result = unfolded(as_counts(truth))
    assert result.normalized().chi2(truth / 3000).ndf == pytest.approx(
        result.chi2(truth).ndf, abs=2
    )


def test_probabilities_against_shots_are_pointed_out():
    with pytest.warns(qu.QunfoldWarning, match="looks like probabilities") as caught:
        unfolded({ZEROS: 5000, ONES: 5000}).chi2({ZEROS: 0.5, ONES: 0.5})
    assert "prediction_scale" in [own.message.code for own in caught]


def test_a_few_peaks_among_many_states_are_drawn_by_name():
    _, ax = plot.figure()
    plot.spectrum(unfolded({ZEROS: 5000, ONES: 4000}), ax=ax)
    assert [own.get_text() for own in ax.get_xticklabels()][:2] == [f"|{ZEROS}⟩", f"|{ONES}⟩"]
    assert "16 of" in ax.get_xlabel()


@pytest.mark.slow
def test_few_shots_in_each_of_many_strings_give_a_chi2_of_one_each():
    rng = np.random.default_rng(0)
    chances, ratios = rng.dirichlet(np.ones(256)), []
    for _ in range(30):
        counts = as_counts(rng.multinomial(2560, RESPONSE.fold(chances)))
        test = qu.unfold(counts, RESPONSE).chi2(2560 * chances)
        ratios.append(test.chi2 / test.ndf)
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_a_peak_that_the_pool_hides_is_named():
    result = unfolded({ZEROS: 4970, ONES: 4970, STRAY: 60})
    with pytest.warns(qu.QunfoldWarning, match=f"disagree in the strings {STRAY}"):
        result.chi2({ZEROS: 5000, ONES: 5000})


def test_chi2_is_the_quadratic_form_of_the_strings_outside_the_pool():
    truth = 3000 * np.random.default_rng(0).dirichlet(np.full(256, 0.2))
    result = unfolded(as_counts(np.random.default_rng(1).multinomial(3000, truth / 3000)))
    alone = truth >= 10
    lacking = (truth * (1 - truth / 3001) - result.errors**2).clip(0)
    covariance = (result.covariance + np.diag(lacking))[np.ix_(alone, alone)]
    by_hand = qu.chi2((result.values - truth)[alone], covariance)
    test = result.chi2(truth)
    assert (test.chi2, test.ndf) == pytest.approx((by_hand.chi2, by_hand.ndf), rel=1e-4)
