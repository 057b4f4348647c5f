"""What users do next with a likelihood's result."""

import csv

import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr

import qunfold as qu
from analysis.likelihood_models import models
from qunfold import plot
from qunfold.unfolding.arguments import pose
from qunfold.unfolding.unfold import as_call
from tests.helpers import A, assert_same_result, histogram

EDGES = [0.0, 1.0, 3.0, 7.0]


@pytest.fixture(scope="module")
def rare():
    cells = 1e6 * (0.8 * np.eye(3) + 0.05 * np.eye(3, k=1) + 0.05 * np.eye(3, k=-1))
    response = qu.Response(histogram(cells, cells, [EDGES] * 2), truth=np.full(3, 1e6))
    background = qu.Background([200, 100, 50], 0.01, 0.003)
    return qu.unfold([60, 9, 1], response, qu.Likelihood(), backgrounds=background)


def test_intervals_and_pulls_are_saved(rare, tmp_path):
    qu.save(rare, tmp_path / "r.root")
    qu.save(rare, tmp_path / "r.csv")
    read = qu.read_result(tmp_path / "r.root")
    assert_same_result(read, rare)
    assert np.array_equal(read.intervals, rare.intervals)
    assert dict(read.pulls) == dict(rare.pulls) != {}
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert [float(row["interval_high"]) for row in rows] == rare.intervals[1].tolist()


def test_derived_results_keep_the_intervals_of_single_bins(rare):
    ends, scale = np.array(rare.intervals), 2 * np.diff(EDGES)
    assert ends[1, 2] - rare.values[2] > 2 * (rare.values[2] - ends[0, 2])
    assert np.array(rare.cross_section(2.0).intervals) == approx(ends / scale)
    wider = rare.cross_section(2.0, 0.2)
    reach = np.hypot(ends[1] - rare.values, 0.1 * rare.values) / scale
    assert wider.intervals[1] - wider.values == approx(reach)
    merged = rare.merge([0, 3, 7])
    assert np.array(merged.intervals)[:, 1] == approx(ends[:, 2])
    assert merged.intervals[1][0] == approx(merged.values[0] + merged.errors[0])
    assert np.array(qu.join({"a": rare}).part("a").intervals) == approx(ends)


def test_other_methods_have_symmetric_intervals_and_no_pulls():
    result = qu.unfold([620, 380], qu.Response(1000 * A))
    assert np.array_equal(result.intervals, [result.values + s * result.errors for s in (-1, 1)])
    with pytest.raises(qu.QunfoldError, match="pulls only for Likelihood"):
        plot.pulls(result, ax=plot.figure()[1])


def test_figures_show_the_intervals_and_the_pulls(rare):
    band = plot.spectrum(rare, ax=plot.figure()[1]).patches[0].get_data()
    assert np.array([band.baseline, band.values]) == approx(rare.intervals / np.diff(EDGES))
    ax = plot.pulls(rare, ax=plot.figure()[1], bin=0)
    assert ax.lines[0].get_xdata() == approx([rare.pulls["background_norm"][0]])
    assert ax.patches[0].get_width() < 0


def test_a_pull_beyond_chance_and_a_misfit_are_warned_of():
    matrix = np.array([[0.5, 0.1], [0.3, 0.3], [0.1, 0.5]])
    response = qu.Response.from_probabilities(matrix)
    varied = qu.Response.from_probabilities(matrix + 0.002 * np.array([[-1], [2], [-1]]))
    counts = np.array([58500, 63000, 58500])
    with pytest.warns(qu.QunfoldWarning, match="does not describe the data"):
        qu.unfold(counts, response, qu.Likelihood())
    with pytest.warns(qu.QunfoldWarning) as caught:
        qu.unfold(counts, response, qu.Likelihood(), variations={"width": varied})
    assert any("pull 'width' by +3." in str(own.message) for own in caught)


def test_the_automatic_penalty_is_reproduced_by_fixing_it():
    model = models()[1]
    arguments = model.measured, model.response
    chosen = qu.unfold(*arguments, qu.Likelihood("auto"), **model.options)
    assert np.array_equal(
        chosen.values, qu.unfold(*arguments, chosen.method, **model.options).values
    )
    assert chosen.variances["stat"].sum() < model.fit().variances["stat"].sum()


def test_pseudo_experiments_judge_the_intervals():
    response = qu.Response.from_probabilities(np.eye(2))
    done = qu.pseudo_experiments(
        [0.8, 400], response, qu.Likelihood(), count=30, uncertainties=["stat"]
    )
    # Only the interval of one count, 0.30 to 2.36, holds 0.8. That of two starts at 0.90.
    assert done.coverage[0] == (done.measured[:, 0] == 1).mean() > 0


def test_an_efficiency_cancels_in_the_intervals_of_a_shape():
    response, varied = (qu.Response.from_probabilities(own * np.eye(4)) for own in (0.5, 0.55))
    plain, result = (
        np.array(
            qu.unfold([5e4] * 4, response, qu.Likelihood(), variations=own).normalized().intervals
        )
        for own in ({}, {"efficiency": varied})
    )
    assert result == approx(plain, abs=1e-6)


def test_a_scale_error_and_the_same_variation_give_one_result():
    model, flat = models()[1], np.full(12, 300.0)
    sides = {"backgrounds_up": {"b": 1.3 * flat}, "backgrounds_down": {"b": 0.7 * flat}}
    first, second = (
        qu.unfold(model.measured + 3, model.response, qu.Likelihood(3.0), **options)
        for options in (
            {"backgrounds": qu.Background(flat, 0.01, 0.003, "b")},
            {
                "backgrounds": qu.Background(flat, 0.01, name="b"),
                "variations": qu.Variation("v", **sides),
            },
        )
    )
    assert first.errors == approx(second.errors, rel=1e-3)


def test_noise_in_the_data_does_not_pull_the_shape_of_the_fakes():
    simulated, centres = np.full(20, 1e4), np.arange(20) + 0.5
    matrix = 0.8 * np.diff(ndtr((np.arange(41)[:, None] / 2 - centres) / 0.45), axis=0)
    simulated, fakes = simulated * (1 + centres / 100), 2000 * np.exp(-np.arange(40) / 25)
    cells, truth = 100 * matrix * simulated, simulated * (0.8 + centres / 50)
    response = qu.Response(cells, truth=100 * simulated, reco=cells.sum(axis=1) + 100 * fakes)
    weights, rng, pulls = centres - centres @ truth / truth.sum(), np.random.default_rng(0), []
    for _ in range(10):
        result = qu.unfold(rng.poisson(matrix @ truth + fakes), response, qu.Likelihood())
        pulls.append(
            weights @ (result.values - truth) / np.sqrt(weights @ result.covariance @ weights)
        )
    assert abs(np.mean(pulls)) < 1


def test_the_fit_is_a_solution_like_any_other_and_closes_on_its_own_result():
    response = qu.Response.from_probabilities([[0.9, 0.2], [0.1, 0.8]])
    result = qu.unfold([620, 380], response, qu.Likelihood(), nonclosure="published")
    assert (result.variances["nonclosure"] < 1e-4 * result.variances["stat"]).all()
    problem = pose(as_call([620, 380], response, qu.Likelihood(), {}))[0]
    solution = qu.Likelihood().solve(problem)
    assert solution.values == approx([600, 400], rel=1e-4)
    assert solution.jacobian == approx(np.linalg.inv(response.matrix))
