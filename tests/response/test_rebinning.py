"""Merging the bins of a response."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from tests.inputs.simulation import COUNTS, simulated, smeared

EDGES = st.sets(st.integers(0, 8), min_size=2).map(sorted)


@given(EDGES, EDGES)
def test_no_entry_is_lost_and_what_is_cut_off_becomes_fakes_or_misses(true, measured):
    fine = smeared(1e4 * np.arange(1.0, 9), 3)
    merged = fine.rebin(true, measured)

    def summed(values, edges):
        return np.diff(np.append(0, values.cumsum())[edges])

    assert merged.truth == approx(summed(fine.truth, true))
    assert merged.reco == approx(summed(fine.reco, measured))
    outside = np.where((np.arange(8) < true[0]) | (np.arange(8) >= true[-1]), fine.truth, 0)
    assert merged.fakes == approx(summed(fine.matrix @ outside, measured), abs=1e-6)


def test_edges_that_do_not_nest_are_refused():
    with pytest.raises(qu.QunfoldError, match="5 are not among"):
        simulated(COUNTS).rebin([0, 1.5, 4])


def test_finer_true_bins_survive_saving(tmp_path):
    response = smeared(1e6 * np.exp(-np.arange(12) / 4), 1).rebin([0, 3, 6, 9, 12])
    qu.save(response, tmp_path / "response.root")
    data = response.reco * np.linspace(0.01, 0.02, 12)
    read = qu.unfold(data, qu.read_response(tmp_path / "response.root"))
    assert read.covariance == approx(qu.unfold(data, response).covariance)
