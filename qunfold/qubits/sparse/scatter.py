"""The part of the non-closure of many qubits that differs from string to string.

The distance from the exact inverse gives the pattern of the bias, but only roughly. Toys around the
data also spread less than true repetitions do, since they hold no string that was not seen.
"""

import numpy as np

from qunfold.core.arrays import TINY, Array, Indices, root
from qunfold.readout.model import Readout
from qunfold.uncertainty.ensemble_closure import beyond_quadrature

# The share of each squared bias that counts once more, as independent of the other strings'.
_INDEPENDENT = 0.7
# A string of few shots that fluctuated down has too small a variance. It gains that of this many
# shots, less a tenth of its own, so that well filled strings gain nothing. Both numbers bring chi2
# per degree of freedom to about 1 on the validation's chains of 12 to 40 qubits.
_FEW_SHOTS = 5.0
# Where fewer shots than one in this many are read rightly, a string is known by its neighbours.
_MOST_WEIGHT = 10.0


def _low_count_variances(values: Array, readout: Readout) -> Array:
    """What strings of few shots may lack, because they fluctuated down."""
    weight = shot_weight(readout)
    return np.maximum(_FEW_SHOTS * weight**2 - weight * np.abs(values) / 10, 0.0)


def scatter(values: Array, bias: Array, covered: Indices, readout: Readout) -> Array:
    """The variance of each value."""
    noise = root(shot_weight(readout) * np.abs(values))
    variances = _INDEPENDENT * bias**2 + beyond_quadrature(bias, noise) ** 2
    variances[covered] += _low_count_variances(values[covered], readout)
    return variances


def shot_weight(readout: Readout) -> float:
    """How many true shots one that is read rightly stands for."""
    return min(1 / max(readout.chance_of_no_flip, TINY), _MOST_WEIGHT)
