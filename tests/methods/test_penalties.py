"""Which bins a penalty ties together."""

import numpy as np

import qunfold as qu
from tests.helpers import as_counts, close, flip, histogram
from tests.inputs.simulation import values


def test_penalties_across_bit_flips_do_not_depend_on_the_order_of_bits():
    matrices, counts = (
        [flip(0.03, 0.08), flip(0.1, 0.05), flip(0.02, 0.2)],
        np.arange(100, 900, 100) ** 1.5,
    )
    reverse = [int(format(state, "03b")[::-1], 2) for state in range(8)]
    for method in (
        qu.SVD(4, neighbours="bits"),
        qu.TUnfold(0.01, neighbours="bits"),
        qu.TUnfold(0.01, "derivative", neighbours="bits"),
    ):
        forward = values(as_counts(counts), qu.Response.from_qubits(matrices), method)
        close(
            values(as_counts(counts[reverse]), qu.Response.from_qubits(matrices[::-1]), method),
            forward[reverse],
        )


def test_three_axes_are_regularised_along_each():
    edges = [[0, 1, 2, 3], [0, 1, 2, 3, 4], [0, 1, 2, 3]]
    x, y, z = (
        grid.ravel(order="F") for grid in np.meshgrid(range(3), range(4), range(3), indexing="ij")
    )
    plane = 100.0 + 30 * x + 7 * y * z
    everything = histogram(np.full(36, 1e4), np.full(36, 1e4), edges)
    response = qu.Response(1e4 * np.eye(36), truth=everything, reco=everything)
    close(values(plane, response, qu.TUnfold(100.0)), plane, 1e-6)
    assert np.abs(values(plane, response, qu.TUnfold(100.0, neighbours="index")) - plane).max() > 10
