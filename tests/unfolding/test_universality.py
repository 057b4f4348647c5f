"""The test of universality."""

import numpy as np
from pytest import approx

import qunfold as qu
from tests.helpers import flip, kron
from tests.inputs.devices import calibrate


def test_universality_finds_a_qubit_that_depends_on_its_neighbour():
    crosstalk = np.column_stack(
        [
            kron([flip(0.02 + 0.02 * (state >> 1), 0.05), flip(0.03, 0.03)])[:, state]
            for state in range(4)
        ]
    )
    fits = qu.universality(
        calibrate(
            qu.Response.from_clusters({(0, 1): crosstalk, (2,): flip(0.03, 0.06)}), "full", 20_000
        )
    )
    assert [fit.p_value < 1e-4 for fit in fits.conditional_fits] == [True, False, False]
    assert fits.per_qubit_fit.p_value < 1e-4
    assert fits.conditional.values[0, :, 0] == approx([0.02, 0.04, 0.02, 0.04], abs=0.004)
