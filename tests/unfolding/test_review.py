"""Each check passes on a sound analysis, and fails on one that is broken in its own way."""

import numpy as np
import pytest

import qunfold as qu
from qunfold import plot

BINS = np.arange(8.0)
SIMULATED = 4e5 * np.exp(-BINS / 3)
SMEARING = np.exp(-((np.arange(16)[:, None] / 2 - 0.25 - BINS) ** 2) / (2 * 0.7**2))
CELLS = np.rint(0.8 * SMEARING / SMEARING.sum(axis=0) * SIMULATED)
RESPONSE = qu.Response(CELLS, truth=np.rint(SIMULATED), reco=np.rint(1.1 * CELLS.sum(axis=1)))
TRUTH = 0.1 * SIMULATED * (1 + 0.05 * BINS)
DATA = np.random.default_rng(0).poisson(1.1 * RESPONSE.fold(TRUTH))
WITHOUT_BIAS = {"uncertainties": ["stat", "response"]}


def failed(method=None, data=DATA, **options):
    checks = qu.review(data, RESPONSE, method, predictions={"Nature": TRUTH}, **options)
    return {name for name, check in checks.items() if check.passed is False}


@pytest.mark.parametrize("method", [None, qu.TUnfold(), qu.SVD(), qu.Likelihood()])
@pytest.mark.parametrize("blind", [False, True])
def test_a_sound_analysis_passes(method, blind):
    assert not failed(method, blind=blind, experiments=40)


@pytest.mark.parametrize(
    ("check", "broken"),
    [
        ("closure", {"method": qu.IBU(8), "fakes": "ignored"}),
        ("closure", {"method": qu.IBU(1, prior="flat")}),
        ("stress", {"method": qu.IBU(1), **WITHOUT_BIAS}),
        ("refolding", {"data": DATA * (1 + (np.arange(16) == 5))}),
        ("strength", {"method": qu.IBU(1), **WITHOUT_BIAS}),
        ("bottom_line", {"method": qu.IBU(1), **WITHOUT_BIAS}),
        ("pulls", {"method": qu.TUnfold(0.05), **WITHOUT_BIAS}),
    ],
)
def test_a_broken_analysis_fails(check, broken):
    assert check in failed(**broken, experiments=40)


def test_a_blind_review_tests_no_model_against_the_data():
    def bottom_line(data):
        checks = qu.review(data, RESPONSE, qu.IBU(4), predictions={"a": TRUTH}, blind=True)
        return checks["bottom_line"].curves["Folded"]

    assert bottom_line(DATA[::-1]) == pytest.approx(bottom_line(DATA), rel=0.01, abs=1e-6)


def test_every_check_has_a_figure():
    checks = qu.review(DATA, RESPONSE, experiments=20)
    with plot.style():
        for check in checks.values():
            assert plot.review(check, ax=plot.figure()[1]).get_legend().get_texts()
        ax = plot.refolded(qu.unfold(DATA, RESPONSE), DATA, ax=plot.figure()[1])
    assert ax.containers[0].lines[0].get_ydata() == pytest.approx(DATA)
