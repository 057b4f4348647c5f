"""A few qubits out of many."""

import numpy as np

import qunfold as qu
from analysis.inputs import planted_device
from tests.helpers import close
from tests.inputs.devices import qubits


def test_marginals_unfold_whole_clusters():
    device = planted_device(50, [(3, 30)])
    counts = qu.apply_readout({"0" * 49 + "1": 6000, "0" * 46 + "1000": 4000}, device)
    result = qu.marginal(counts, device, [3, 0], qu.Invert())
    assert (np.abs(result.values - [0, 4000, 6000, 0]) < 3 * result.errors).all()


def test_variations_follow_the_qubits_that_were_measured():
    today, later = (qu.Response.from_qubits(qubits(30, seed)) for seed in (0, 1))
    counts = qu.apply_readout({"0" * 29 + "1": 5000}, today)
    result = qu.marginal(counts, today, [7, 0], qu.Invert(), variations={"drift": later})
    shift = qu.marginal(counts, later, [7, 0], qu.Invert()).values - result.values
    close(result.covariances["drift"], np.outer(shift, shift))
    assert qu.scan(counts, today).method == qu.unfold(counts, today, uncertainties=()).method
