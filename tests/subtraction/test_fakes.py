"""Fakes, with known answers."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import A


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
