"""Doubts about the test of a prediction: a variation that dominates, or empty flow bins."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.chi_square import Chi2
from qunfold.core.doubts import Doubt
from qunfold.histograms.binning import Binning

# Three sigma: the p-value below which a test's doubts about a rejection are worth a warning.
REJECTED = 0.0027
# No fluctuation takes a string this many errors above its prediction.
STANDS_OUT = 5.0
# From this many statistical errors, a variation brings false rejections at five sigma in toys.
_DOMINANT = 10.0


def dominance_notes(test: Chi2, variations: Mapping[str, Array], noise: Array) -> list[str]:
    """A warning if the test needs a variation's effect more precisely than its shifts tell it.

    `variations` and `noise` are variances of the same bins.
    """
    if not variations or not test.p_value < REJECTED:
        return []
    ratio, name = max(
        (root(divide(own, noise)).max(initial=0.0), name) for name, own in variations.items()
    )
    if ratio < _DOMINANT:
        return []
    return [
        Doubt(
            "dominant_variation",
            f"{name!r} is up to {ratio:.0f} times the statistical error. Unless its effect is "
            "linear to that precision, the p-value can be far too small. Test again, with the "
            "varied inputs that are nearest to the data as the nominal ones.",
        )
    ]


def flow_notes(binning: Binning, prediction: Array, reference: Array) -> list[str]:
    """A warning if a prediction lacks the flow bins that a result or a simulation fills."""
    if not binning.flow:
        return []
    is_flow = np.ones(binning.shape, dtype=bool)
    is_flow[(slice(1, -1),) * is_flow.ndim] = False
    is_flow = is_flow.ravel(order="F")
    if prediction[is_flow].any() or not prediction.any() or not reference[is_flow].any():
        return []
    return [
        Doubt(
            "empty_flow_bins",
            "The prediction is empty in all flow bins, which are tested like the others. If that "
            "is not meant, fill it with its flow bins.",
            is_flow,
        )
    ]
