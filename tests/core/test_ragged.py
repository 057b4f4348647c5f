"""Ragged bins, against plain numpy and against the same bins as a grid."""

import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from qunfold.core.binning import flat_index, to_binning
from tests.helpers import assert_same_result, close

RAGGED = [[[0, 1, 2, 4, 6], [0, 2, 3]], [0, 1, 3]]
FINE = [np.arange(7), [0, 1, 2, 3]]


def by_hand(edges, x, y):
    start, index = 0, np.full(len(x), -1)
    for row, low, high in zip(edges[0], edges[1], edges[1][1:], strict=False):
        is_inside = (y >= low) & (y < high) & (x >= row[0]) & (x < row[-1])
        index[is_inside] = start + np.digitize(x[is_inside], row) - 1
        start += len(row) - 1
    return index


def events(seed, count=40_000):
    rng = np.random.default_rng(seed)
    true = np.array([rng.exponential(2.5, count), rng.uniform(0, 3.2, count)])
    return list(true + rng.normal(0, 0.15, true.shape)), list(true), rng.random(count) < 0.8


def response_on(edges):
    reco, true, found = events(0)
    return qu.Response.from_events(
        reco, true, reco_edges=edges, truth_edges=edges, reco_passes=found
    )


def data():
    reco, _, found = events(1, 10_000)
    return hist.Hist(*map(hist.axis.Variable, FINE)).fill(*(own[found] for own in reco))


rising = st.lists(st.integers(0, 9), min_size=2, max_size=5, unique=True).map(sorted)


@given(st.lists(rising, min_size=1, max_size=4))
def test_the_flat_index(rows):
    edges = [rows, list(range(len(rows) + 1))]
    x, y = (own.ravel() for own in np.meshgrid(np.arange(-1, 11, 0.5), np.arange(-1, 6, 0.5)))
    assert np.array_equal(flat_index(to_binning(edges), [x, y]), by_hand(edges, x, y))


def test_filled_ragged_or_merged_from_a_grid_the_response_is_that_of_flat_indices():
    reco, true, found = events(0)
    index = {"reco_edges": range(7), "truth_edges": range(7), "reco_passes": found}
    flat = qu.Response.from_events(by_hand(RAGGED, *reco), by_hand(RAGGED, *true), **index)
    for response in (response_on(RAGGED), response_on(FINE).rebin(RAGGED, RAGGED)):
        for name in ("matrix", "truth", "fakes", "purity"):
            close(getattr(response, name), getattr(flat, name))


def test_a_ragged_result_and_what_is_derived_from_it(tmp_path):
    result = qu.unfold(data(), response_on(RAGGED), qu.IBU(4), rebin=True)
    assert result.labels[4] == "[0, 2) x [1, 3)"
    close(result.cross_section(10).values, result.values / 10 / [1, 1, 2, 2, 4, 2])
    close(result.project(1).values, np.add.reduceat(result.values, [0, 4]))
    common = result.merge([0, 2])
    close(common.project(0).values, [result.values[[0, 1, 4]].sum()])
    close(result.merge([[1, 4], [2, 3]]).values, [result.values[1:3].sum(), result.values[5]])
    qu.save(result, tmp_path / "r.root")
    assert_same_result(qu.read_result(tmp_path / "r.root"), result)
    with pytest.raises(qu.QunfoldError, match="different edges"):
        result.project(0)


def test_no_penalty_links_two_slices():
    response = response_on(RAGGED)
    flat_in_each = np.array([500, 500, 500, 500, 90, 90.0])
    method = qu.TUnfold(1e3, "derivative")
    result = qu.unfold(response.fold(flat_in_each), response, method, fakes="ignored")
    assert result.values == approx(flat_in_each)
    by_slice = response.truth * [2, 2, 2, 2, 1, 1]
    smooth = qu.unfold(
        response.fold(by_slice), response, qu.SVD(2, neighbours="axes"), fakes="ignored"
    )
    assert np.ptp((smooth.values / response.truth)[:4]) < 1e-3


def test_bins_that_do_not_nest_are_named():
    with pytest.raises(qu.QunfoldError, match=r"truth: The new bin \[0, 2.5\) x \[1, 3\) cuts"):
        response_on(FINE).rebin([[[0, 1], [0, 2.5]], [0, 1, 3]])
    with pytest.raises(qu.QunfoldError, match="one bin for each of the 2 lists"):
        response_on([RAGGED[0], [0, 1, 2, 3]])
    with pytest.raises(qu.QunfoldError, match="merge nested ones with `rebin`"):
        qu.unfold(data(), response_on(RAGGED))
    same_size = hist.Hist(hist.axis.Regular(3, 0, 6), hist.axis.Variable([0, 1, 3])).fill([1], [1])
    with pytest.raises(qu.QunfoldError, match="The bins differ"):
        qu.unfold(same_size, response_on(RAGGED))


def test_finer_data_are_merged_with_their_covariance_and_their_backgrounds():
    edges = [[0, 2, 6], [0, 1, 3]]
    response, fine = response_on(edges), data()
    coarse = np.add.reduceat(np.add.reduceat(fine.values(), [0, 2], 0), [0, 1], 1)
    merged = qu.unfold(
        fine,
        response,
        qu.Invert(),
        backgrounds=qu.Background(fine, 0.1),
        measured_covariance=np.diag(2 * fine.values().ravel(order="F")),
        variations={"same": response_on(FINE)},
        rebin=True,
    )
    plain = qu.unfold(coarse, response, qu.Invert())
    close(merged.values, 0.9 * plain.values)
    close(merged.covariances["stat"], 2 * plain.covariances["stat"])
    assert merged.variances["same"].max() < 1e-12


@pytest.mark.slow
def test_the_total_covers_on_ragged_bins():
    response, p_values = response_on(RAGGED), []
    for seed in range(2, 42):
        reco, true, found = events(seed, 4000)
        weights = np.exp(-true[0] / 10) > np.random.default_rng(seed + 99).random(4000)
        measured = np.bincount(by_hand(RAGGED, *reco)[found & weights] + 1, minlength=7)[1:]
        rate = 1 / 2.5 + 1 / 10
        shares = [-np.diff(np.exp(-rate * np.array(row))) / 2.5 / rate for row in RAGGED[0]]
        truth = 4000 / 3.2 * np.concatenate([shares[0], 2 * shares[1]])
        p_values.append(qu.unfold(measured, response).chi2(truth).p_value)
    assert np.mean(np.array(p_values) < 0.05) <= 0.15
