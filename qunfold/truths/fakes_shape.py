"""How little the shape of the fakes is known."""

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.histograms.binning import Binning
from qunfold.methods.priors import kernels
from qunfold.response.model import Model

# The fakes may keep their simulated shape or follow the data as the signal does, and the
# difference between the two sets the scale. Fakes from beyond a threshold of a falling spectrum
# are off by more than it, since a trend of the data against the simulation goes on out there.
_COHERENT = 1.2
# They need not follow either exactly. This share of it may vary smoothly from bin to bin.
_VARYING = 0.5


def shape_shifts(response: Model, binning: Binning, data: Array) -> Array:
    """As columns, independent one-sigma shifts of the fakes in data without backgrounds."""
    if not response.has_spectrum:
        # A response of probabilities and purities has no simulated spectrum to differ from.
        return np.zeros((len(data), 1))
    by_purity = divide(response.fakes, response.reco) * data
    difference = by_purity - response.fakes * data.sum() / response.reco.sum()
    rough = kernels.on_each_grid(kernels.rough, kernels.layout_of(binning), 0.4)
    varying = _VARYING * difference[:, None] * rough
    return np.column_stack([_COHERENT * difference, varying])
