"""The findings of the method paper that are robust."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.inputs import PAPER_RATES, as_counts, gaussian, readout, sampled, tridiagonal
from analysis.paper import calibrations, spectra
from analysis.paper.setups import Paper, rms, typical
from qunfold import plot
from tests.helpers import PROJECT, close, flip, kron

METHODS = [qu.IBU(10), qu.Ignis(), qu.Invert()]


def test_ibu_does_not_oscillate():
    response = qu.Response.from_probabilities(tridiagonal(21))
    studies = qu.pseudo_experiments(1e4 * gaussian(21, 10.5, 3), response, METHODS, count=100)
    ibu, ignis, inversion = (np.median(rms(study.residuals)) for study in studies)
    assert ibu < 35
    assert 5 * ibu < ignis < inversion


def test_ignis_and_converged_ibu_equal_a_non_negative_inversion():
    response = qu.Response.from_probabilities(readout(3))
    methods = [qu.IBU(2000), *METHODS[1:]]
    ibu, ignis, inversion = qu.pseudo_experiments(
        1e4 * gaussian(8, 4, 3), response, methods, count=20
    )
    assert inversion.values.min() > 0
    close(ignis.values, inversion.values)
    close(ibu.values, inversion.values)


def test_a_typical_experiment_is_typical_for_every_method():
    # The third is the first method's median, and the second method's best.
    assert typical([[1, 2, 3, 4, 5], [50, 30, 10, 20, 40]]) == 1


def test_the_order_of_the_spreads():
    truth, response = (
        as_counts(1e4 * gaussian(32, 16, 3.5)),
        qu.Response.from_probabilities(readout(5)),
    )
    ibu, ignis, inversion = (
        s.residuals.std()
        for s in qu.pseudo_experiments(truth, response, [qu.IBU(100), *METHODS[1:]])
    )
    assert ibu < ignis < inversion
    assert (ibu, ignis, inversion) == approx((14.8, 15.0, 16.0), rel=0.03)


def test_the_fits_recover_known_rates_and_their_errors():
    rng = np.random.default_rng(0)
    fits = [qu.universality(qu.Response(sampled(readout(4), 8192, rng))) for _ in range(100)]
    pulls = np.array([(fit.shared.values - PAPER_RATES) / fit.shared.errors for fit in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 0.3
    assert pulls.std() == approx(1, abs=0.15)
    assert np.mean([fit.shared_fit.chi2 / fit.shared_fit.ndf for fit in fits]) == approx(
        1, abs=0.04
    )
    rates = np.array([(0.01, 0.05), (0.04, 0.12), (0.03, 0.02)])
    uneven = qu.universality(qu.Response(sampled(kron(flip(*pair) for pair in rates), 8192, rng)))
    assert (np.abs(uneven.per_qubit.values - rates) < 3.5 * uneven.per_qubit.errors).all()
    assert uneven.shared_fit.p_value < 1e-9 < 0.001 < uneven.per_qubit_fit.p_value


@pytest.mark.slow
def test_the_scripts_take_a_users_calibration(tmp_path):
    paper = Paper(tmp_path, PROJECT / "histograms" / "examples" / "calibration.json")
    with plot.style():
        for study in (calibrations.study_4, spectra.study_11):
            (written,) = plot.save(study(paper), tmp_path / study.__name__, ["svg"])
            assert "calibration.json" in written.read_text()
    assert paper.w_state.response.qubits == (0, 1, 2)
