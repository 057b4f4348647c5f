"""Errors of the fold that outweigh the data's, under a strong regularisation."""

import hist
import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import qunfold as qu
from analysis.validation.fold_errors import CASES, rejections

pytestmark = pytest.mark.filterwarnings("ignore::qunfold.QunfoldWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("3 qubits, short calibration", qu.IBU(3)),
        ("3 qubits, drift", qu.IBU(3)),
        ("3 qubits, drift", qu.SVD(6)),
        ("spectrum, wrong scale", qu.TUnfold(0.003)),
    ],
)
def test_the_truth_is_not_rejected(name, method):
    # At a true rate of 7 %, eleven or more of sixty happen three times in a thousand.
    assert rejections(name, method, 60).max() < 11 / 60


@pytest.mark.parametrize("sources", [("stat", "response"), ("stat", "response", "nonclosure")])
def test_the_smeared_covariance_covers_the_scatter_of_the_smeared_residual(sources):
    rng, residuals, quoted = np.random.default_rng(0), [], []
    for _ in range(150):
        counts, response, _, truth = CASES["3 qubits, short calibration"](rng)
        result = qu.unfold(counts, response, qu.IBU(2), uncertainties=sources)
        residuals.append(result.values - result.smear(truth))
        quoted.append(np.diagonal(result.smeared_covariance))
    ratios = np.sqrt(np.mean(quoted, axis=0) / np.mean(np.square(residuals), axis=0))
    assert ratios.min() > 0.8 and ratios.max() < 1.5


CENTRES = np.arange(8) + 0.5
FALLING = np.exp(-CENTRES / 3) / np.exp(-CENTRES / 3).sum()
NATURE = 1e6 * FALLING * np.exp(0.06 * (CENTRES - 2))


def scaled_by(scale):
    below = norm.cdf(np.linspace(0, 8, 17)[:, None], CENTRES * (1 + scale), 0.6)
    cells = hist.Hist.new.Reg(16, 0, 8).Reg(8, 0, 8).Double()
    cells[...] = 0.8 * np.diff(below, axis=0) * FALLING * 1e9
    return qu.Response(cells, truth=FALLING * 1e9)


@pytest.mark.parametrize("method", [qu.Invert(), qu.IBU(3), qu.TUnfold(0.003), qu.IBU()])
@pytest.mark.parametrize("pull", [-2, 2])
def test_data_along_a_dominant_variation_are_not_rejected_without_a_warning(method, pull, recwarn):
    nominal, varied = scaled_by(0), scaled_by(0.02)
    data = nominal.fold(NATURE) + pull * (varied.fold(NATURE) - nominal.fold(NATURE))
    result = qu.unfold(data, nominal, method, variations={"scale": varied})
    is_rejected = result.chi2(NATURE).p_value < 0.0027
    assert is_rejected == any("'scale' is up to" in str(own.message) for own in recwarn)


def test_a_truth_far_from_the_simulation_is_no_misfit_of_the_response():
    centres = (np.arange(18) + 0.5) / 18
    chances = 0.8 * np.diff(norm.cdf(np.linspace(0, 1, 19)[:, None], centres, 0.06), axis=0)
    simulated = 5e6 * np.exp(-3 * centres)
    response = qu.Response(chances * simulated, truth=simulated)
    data = np.random.default_rng(0).poisson(response.fold(0.1 * simulated * np.exp(2 * centres)))
    assert "response_misfit" not in [own.code for own in qu.unfold(data, response).warnings]


def test_a_misfit_that_a_variation_explains_is_no_warning():
    def is_warned(scale, **options):
        result = qu.unfold(scaled_by(scale).fold(10 * NATURE), scaled_by(0), qu.Invert(), **options)
        return any("does not describe" in note for note in result.warnings)

    assert is_warned(0.02)
    assert not is_warned(0.02, variations={"scale": scaled_by(0.02)})
    assert is_warned(0.02, variations={"scale": scaled_by(0.001)})


@pytest.mark.parametrize("method", [qu.TUnfold(0.003), qu.SVD(3), qu.IBU(1)])
@pytest.mark.parametrize("edges", [[0, 2, 4, 6, 8], [1, 2, 3, 4, 5, 6]])
def test_the_smeared_test_holds_after_bins_are_merged_or_dropped(method, edges):
    merged = qu.unfold(scaled_by(0).fold(NATURE), scaled_by(0), method).merge(edges)
    truth = np.add.reduceat(NATURE[: edges[-1]], edges[:-1])
    assert merged.chi2(truth, smeared=True).chi2 < 2
    assert merged.chi2(truth * (1 + 0.05 * np.arange(len(truth))), smeared=True).p_value < 1e-6


def test_a_modest_variation_adds_to_the_error_of_inversion_in_quadrature():
    data, nominal = scaled_by(0).fold(NATURE / 100), scaled_by(0)
    alone = qu.unfold(data, nominal, qu.Invert())
    varied = qu.unfold(data, nominal, qu.Invert(), variations={"scale": scaled_by(0.01)})
    assert varied.variances["scale"].min() > 0
    assert varied.errors**2 - varied.variances["scale"] == approx(alone.errors**2, rel=0.01)


@pytest.mark.parametrize(
    ("events", "tilt", "is_warned"), [(10, 0.1, True), (10, 0.0, False), (0.01, 0.1, False)]
)
def test_a_rejection_beside_a_dominant_variation_is_doubted(events, tilt, is_warned, recwarn):
    nominal, truth = scaled_by(0), events * NATURE
    result = qu.unfold(nominal.fold(truth), nominal, qu.IBU(), variations={"jes": scaled_by(0.02)})
    tilted = truth * (1 + tilt * np.arange(8))
    folded = qu.compare(nominal.fold(truth), nominal, tilted, variations={"jes": scaled_by(0.02)})
    assert all((test.p_value < 1e-6) == (tilt > 0) for test in (result.chi2(tilted), folded))
    assert sum("'jes' is up to" in str(own.message) for own in recwarn) == 2 * is_warned
