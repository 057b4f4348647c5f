"""Histograms that cannot be used as they are."""

import hist
import pytest

import qunfold as qu
from tests.helpers import A, histogram
from tests.inputs.small_cases import invert


def test_edges_that_differ():
    response = qu.Response(histogram(100 * A, 100 * A, [[0, 1, 2], [0, 1, 2]]))
    with pytest.raises(qu.QunfoldError, match=r"\[0, 1.5, 2\].*\[0, 1, 2\]"):
        invert(histogram([5, 5], [5, 5], [[0, 1.5, 2]]), response)


def test_a_weighted_histogram_without_variances_is_refused():
    lost = hist.Hist.new.Reg(2, 0, 2).Double().fill([0.5, 1.5], weight=[2.0, 3.0])
    with pytest.raises(qu.QunfoldError, match="Weight storage"):
        invert(lost)
