"""Results that are derived from another."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import A, case_inputs, close


@pytest.fixture(scope="module")
def plane():
    return qu.unfold(*case_inputs("f"), qu.IBU(4))


def test_the_hist_has_the_truth_axes(plane):
    assert plane.hist.axes[0].edges.tolist() == [0, 1.5, 3, 5.5, 10]
    assert plane.hist.values()[1, 2] == plane.values[1 + 4 * 2]
    assert plane.hist.variances()[1, 2] == approx(plane.errors[9] ** 2)


def test_cross_section(plane):
    areas = np.outer(np.ones(5), [1.5, 1.5, 2.5, 4.5]).ravel()
    derived = plane.cross_section(20.0, 0.4)
    close(derived.values, plane.values / areas / 20)
    close(derived.errors, np.hypot(plane.errors / areas / 20, 0.02 * derived.values))
    with pytest.raises(qu.QunfoldError, match="do not add up"):
        derived.project(0)


def test_the_shape_against_toys(plane):
    toys = np.random.default_rng(0).multivariate_normal(plane.values, plane.covariance, 40_000)
    shape = plane.normalized()
    close(shape.covariance, np.cov((toys / toys.sum(axis=1, keepdims=True)).T), 0.03)
    assert shape.chi2(shape.values).ndf == 19
    assert plane.normalized(density=True).values @ np.tile([1.5, 1.5, 2.5, 4.5], 5) == approx(1)


def test_projection_and_merging(plane):
    blocks = plane.covariance.reshape(5, 4, 5, 4)
    close(plane.project(0).values, plane.hist.values().sum(axis=1))
    close(plane.project(1).covariance, blocks.sum(axis=(1, 3)))
    close(plane.project(1, 0).hist.values(), plane.hist.values().T)
    merged = plane.merge([0, 3, 10])
    close(merged.hist.values(), plane.hist.values().reshape(2, 2, 5).sum(axis=1))
    assert merged.covariance[0, 0] == approx(blocks[0, :2, 0, :2].sum())
    with pytest.raises(qu.QunfoldError, match="among the present"):
        plane.merge([0, 2, 10])


def test_flow_bins_stay_flow_bins():
    result = qu.unfold(*case_inputs("g_flow_bins"), qu.IBU(4))
    close(result.hist.values(flow=True), result.values)
    close(result.merge([-4, 0, 4]).values, np.add.reduceat(result.values, [0, 1, 5, 9]))


def test_chi2_against_a_prediction(plane):
    residual = plane.errors * np.cos(np.arange(20))
    expected = residual @ np.linalg.solve(plane.covariance, residual)
    assert plane.chi2(plane.values + residual).chi2 == approx(expected)
    assert plane.chi2(plane.values + residual, plane.covariance).chi2 == approx(expected / 2)


def test_marginal_keeps_the_order_asked_for():
    result = qu.unfold(
        {"001": 60, "110": 40}, qu.Response.from_qubits([np.eye(2)] * 3), qu.Invert()
    )
    assert result.marginal([2, 0]).counts == approx({"00": 0, "01": 40, "10": 60, "11": 0})
    assert result.marginal([0]).variances["stat"] == approx([24, 24])


def test_purity_and_stability_with_finer_measured_bins():
    reco, truth = [0.2, 0.7, 1.5, 1.5, 0.7, 9], [0.5, 0.5, 0.5, 1.5, 1.5, 1.5]
    response = qu.Response.from_events(
        [*reco, 0.2], [*truth, 0.5], reco_edges=[0, 0.5, 1, 2], truth_edges=[0, 1, 2]
    )
    assert response.efficiency == approx([1, 2 / 3])
    assert response.stability == approx([3 / 4, 1 / 2])
    assert response.purity == approx([3 / 4, 1 / 2])


def test_printing():
    result = qu.unfold(
        [620, 380], qu.Response.from_probabilities(A), qu.Invert(), backgrounds={"<b>": [0, 0]}
    )
    assert "Invert()" in repr(result)
    assert "600" in repr(result)
    assert "&lt;b&gt;_stat" in result._repr_html_()


def test_edge_bins_are_dropped_and_still_feed_the_others():
    measured, response = case_inputs("a_")
    result = qu.unfold(measured, response, qu.TUnfold(0.01))
    inner = result.merge(result.hist.axes[0].edges[2:-1])
    close(inner.values, result.values[2:-1])
    close(inner.covariance, result.covariance[2:-1, 2:-1])
    truth = result.values.copy()
    truth[2:-1] *= 1.3
    close(inner.smear(truth[2:-1]), result.smear(truth)[2:-1])


def test_with_flow_bins_what_is_cut_off_joins_them():
    result = qu.unfold(*case_inputs("g_flow_bins"), qu.IBU(4))
    close(result.merge([-2, 0, 3]).values, np.add.reduceat(result.values, [0, 3, 5, 8]))


def test_the_smeared_test_is_that_of_the_smeared_prediction():
    measured, response = case_inputs("a_")
    result = qu.unfold(measured, response, qu.IBU(3))
    theory = response.truth * result.values.sum() / response.truth.sum()
    by_hand = qu.chi2(result.values - result.smear(theory), result.smeared_covariance)
    assert result.chi2(theory, smeared=True).chi2 == approx(by_hand.chi2)


def test_flow_bins_can_be_dropped():
    result = qu.unfold(*case_inputs("g_flow_bins"), qu.IBU(4))
    close(result.merge([-2, -1, 0], keep_flow=False).covariance, result.covariance[3:5, 3:5])
