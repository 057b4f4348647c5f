"""The settings that users of TRExFitter and Combine know."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu

MATRIX = np.array([[0.6, 0.1, 0], [0.3, 0.5, 0.1], [0.05, 0.3, 0.6], [0, 0, 0.2], [0, 0, 0]])
RESPONSE, DATA = qu.Response(1000 * MATRIX, truth=[1000] * 3), np.array([700, 740, 560, 190, 310])
FLAT = qu.Background([100] * 5, name="flat")


def test_a_penalty_matrix_and_one_on_some_bins():
    def values(**settings):
        return qu.unfold(DATA, RESPONSE, qu.Likelihood(20, **settings), backgrounds=FLAT).values

    assert values(penalty=[[1, -2, 1]]) == approx(values(), rel=1e-5)
    on_two = values(regularization="derivative", penalized_bins=[0, 1])
    assert on_two == approx(values(penalty=[[-1, 1, 0]]), rel=1e-5)
    assert on_two != approx(values(regularization="derivative"), rel=0.01)


def test_strengths_may_be_negative():
    matrix, data = np.array([[0.7, 0.3], [0.3, 0.7]]), [800, 200]
    response = qu.Response.from_probabilities(matrix)
    result = qu.unfold(data, response, qu.Likelihood(allow_negative=True))
    assert result.values == approx(np.linalg.solve(matrix, data), rel=1e-5)
    assert result.intervals[0][1] < result.values[1] < result.intervals[1][1] < 0
    assert qu.unfold(data, response, qu.Likelihood()).values[1] == 0


def test_a_free_background_is_one_more_true_bin():
    method = qu.Likelihood(free_backgrounds="flat", simulation_statistics=False)
    result = qu.unfold(DATA, RESPONSE, method, backgrounds=FLAT)
    wider = qu.Response.from_probabilities(np.column_stack([MATRIX, [0.2] * 5]))
    expected = qu.unfold(DATA, wider, qu.Likelihood(), uncertainties=["stat"])
    assert result.values == approx(expected.values[:3], rel=1e-5)
    assert result.covariances["stat"] == approx(expected.covariance[:3, :3], rel=1e-4)
    assert result.errors == approx(expected.errors[:3], rel=0.05)
    assert result.diagnostics["flat_scale"] == approx(
        np.array([expected.values[3], expected.errors[3]]) / 500, rel=1e-4
    )
    assert not result.variances["response"].any() and result.fit.ndf == approx(1)
    with pytest.raises(qu.QunfoldError, match="background 'flatt'"):
        qu.unfold(DATA, RESPONSE, qu.Likelihood(free_backgrounds=["flatt"]), backgrounds=FLAT)


def test_pyhf_fits_the_same_whatever_the_names():
    pyhf = pytest.importorskip("pyhf", reason="needs pyhf")
    names = ["staterror", "lumi", "mu_0", "mu_0_"]
    varied = {
        name: qu.Response(1000 * MATRIX * (1 + 0.02 * n * np.arange(5)[:, None]), truth=[1100] * 3)
        for n, name in enumerate(names, 1)
    }
    backgrounds = [
        qu.Background([100] * 5, name="true_bin_0"),
        qu.Background([9] * 5, name="fakes"),
    ]
    method = qu.Likelihood(free_backgrounds="true_bin_0")
    model = pyhf.Workspace(
        workspace := qu.to_pyhf(DATA, RESPONSE, backgrounds, varied, method=method)
    ).model()
    data = pyhf.Workspace(workspace).data(model)
    best = pyhf.infer.mle.fit(data, model, tolerance=1e-10)
    ours = qu.unfold(DATA, RESPONSE, method, backgrounds=backgrounds, variations=varied)
    theirs = [1000 * best[model.config.par_slice(f"mu_{n}")][0] for n in range(3)]
    assert np.abs((ours.values - theirs) / ours.errors).max() < 0.01
    assert len(model.config.parameters) == 3 + 4 + 2


@pytest.mark.parametrize("events", [1, 100, 10_000])
def test_a_free_background_adds_no_nonclosure_at_any_number_of_events(events):
    flat = np.full(5, 100.0 * events)
    data = np.rint(MATRIX @ [600, 700, 300] * events + 2 * flat)
    method = qu.Likelihood(free_backgrounds="background1", simulation_statistics=False)
    response = qu.Response.from_probabilities(MATRIX)
    result, scaled = (qu.unfold(data, response, method, backgrounds=n * flat) for n in (1, 2))
    design = np.column_stack([MATRIX, flat])
    exact = np.sqrt(np.diagonal(np.linalg.inv(design.T / data @ design)))[:3]
    assert result.errors == approx(exact, rel=0.01)
    # The bounds take their noise at the stated scale, so they need the right one.
    assert np.diff(scaled.bounds, axis=0)[0] / 2 == approx(exact, rel=0.02)
