"""Many measurements against one response."""

import qunfold as qu
from tests.helpers import close
from tests.inputs.simulation import COUNTS, DATA, simulated


def test_unfold_many_equals_one_by_one():
    response, batch = simulated(COUNTS), [DATA, DATA[::-1]]
    for data, result in zip(batch, qu.unfold_many(batch, response, qu.IBU(3)), strict=True):
        close(result.covariance, qu.unfold(data, response, qu.IBU(3)).covariance, 1e-14)
