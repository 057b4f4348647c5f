"""Variations and backgrounds, against closed forms."""

import numpy as np
from pytest import approx

import qunfold as qu
from tests.helpers import A, close, flip


def test_variations_and_backgrounds():
    nominal, up, down = (
        qu.Response.from_probabilities(flip(0.1 + d, 0.2)) for d in (0, 0.02, -0.01)
    )
    background = qu.Background([100, 50], scale=0.5, scale_error=0.1, name="b")
    variations = [
        qu.Variation("drift", up),
        qu.Variation("both", up, down),
        qu.Variation("shape", backgrounds_up={"b": [120, 50]}),
    ]
    result = qu.unfold(
        [670, 405], nominal, qu.Invert(), backgrounds=[background], variations=variations
    )
    inverse = np.linalg.inv(A)
    rise, fall = (np.linalg.solve(side.matrix, [620, 380]) - [600, 400] for side in (up, down))
    expected = {
        "drift": np.outer(rise, rise),
        "both": (np.outer(rise, rise) + np.outer(fall, fall)) / 2,
        "shape": np.outer(inverse @ [10, 0], inverse @ [10, 0]),
        "b_norm": np.outer(inverse @ [10, 5], inverse @ [10, 5]),
        "b_stat": inverse @ np.diag([25, 12.5]) @ inverse.T,
    }
    assert result.values == approx([600, 400])
    for source, covariance in expected.items():
        close(result.covariances[source], covariance)
    close(result.covariance, sum(result.covariances.values()))
