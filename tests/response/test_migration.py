"""Migration matrices that do not fit their totals."""

import numpy as np
import pytest

import qunfold as qu
from tests.inputs.small_cases import invert


def test_projections_that_exceed_their_totals():
    with pytest.warns(qu.QunfoldWarning, match="truth histogram in bins 1.*same events"):
        qu.Response([[72, 16], [8, 64]], truth=[100, 50])
    with pytest.warns(qu.QunfoldWarning, match="transposed"):
        flagged = qu.Response([[72, 8], [60, 64]], truth=[80, 124])
    assert any("transposed" in warning for warning in invert([50, 50], flagged).warnings)
    with pytest.raises(qu.QunfoldError, match="transposed"):
        qu.Response(np.ones((2, 3)), truth=[5, 5])
