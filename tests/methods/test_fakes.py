"""Fakes, with known answers."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.validation.named_cases import all_cases
from tests.helpers import A
from tests.inputs.simulation import COUNTS, DATA, simulated, values


@pytest.mark.parametrize("method", [qu.Invert(), qu.Ignis(), qu.IBU(500), qu.TUnfold(0)])
def test_efficiency_and_fakes(method):
    lossy = qu.Response([[72, 16], [8, 64]], truth=[100, 100])
    assert qu.unfold([496, 304], lossy, method).values == approx([600, 400])
    faking = qu.Response(1000 * A, reco=[1200, 900])
    assert qu.unfold([720, 380], faking, method, fakes=1.0).values == approx([600, 400])


def test_fakes_take_no_part_in_a_penalty():
    counts = 1000 * np.array([[8, 2, 0], [2, 6, 2], [0, 2, 8.0]])
    response = qu.Response(counts, reco=counts.sum(axis=1) + np.array([900, 0, 0]))
    truth = np.array([300, 400, 500.0])
    result = qu.unfold(response.fold(truth) + response.fakes, response, qu.TUnfold(10.0), fakes=1.0)
    assert result.values == approx(truth)


def test_purity_scales_each_bin_and_its_errors_follow_finite_differences():
    def unfolded(data, counts):
        return values(data, simulated(counts), qu.Invert(), fakes="purity")

    response = simulated(COUNTS)
    result = qu.unfold(DATA, response, qu.Invert(), fakes="purity")
    kept = DATA * (1 - response.fakes / response.reco)
    assert result.values == pytest.approx(np.linalg.solve(response.matrix, kept))
    for source, at, moved in (
        ("stat", DATA, lambda data: unfolded(data, COUNTS)),
        ("response", COUNTS, lambda counts: unfolded(DATA, counts)),
    ):
        shifts = np.array([moved(at + step) - moved(at) for step in np.diag(1e-6 * np.sqrt(at))])
        assert result.covariances[source] == pytest.approx(1e12 * shifts.T @ shifts, rel=1e-3)


@pytest.mark.parametrize("name", ["jets with fakes", "jets with fakes, by purity"])
def test_fakes_from_below_a_threshold_leave_the_first_bin_within_its_errors(name):
    jets = all_cases()[name]
    measured, response, options = jets.draw(np.random.default_rng(0))
    result = qu.unfold(measured, response, **options)
    assert abs(result.values[0] - jets.truth[0]) < 2.5 * result.errors[0]


@pytest.mark.parametrize("fakes", ["scaled", "purity"])
def test_their_error_is_the_difference_of_both_treatments_and_is_named(fakes):
    cells = 1e9 * np.eye(3)
    response = qu.Response(cells, reco=cells.sum(axis=1) / [0.95, 0.9, 0.5])
    response = qu.Response(cells * [3, 2, 1], reco=response.reco * [3, 2, 1])
    data = 1e-3 * response.reco * [1, 1, 1.1]
    result = qu.unfold(data, response, qu.Invert(), fakes=fakes)
    scaled, by_purity = (
        qu.unfold(data, response, qu.Invert(), fakes=own) for own in ("scaled", "purity")
    )
    difference = abs(scaled.values[2] - by_purity.values[2])
    assert 0.4 * difference < result.variances["fakes"][2] ** 0.5 < 2 * difference
    assert 2 in next(own.bins for own in result.warnings if own.code == "fakes_dominate")
