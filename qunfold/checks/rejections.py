"""Doubts about a rejection, where an uncertainty is far from Gaussian."""

from collections.abc import Mapping

import numpy as np

from qunfold.checks.chi_square import Chi2
from qunfold.core.arrays import Array, divide, root
from qunfold.core.doubts import Doubt

# Three sigma: the p-value below which a test's doubts about a rejection are worth a warning.
REJECTED = 0.0027
# From this many statistical errors, a variation brings false rejections at five sigma in toys.
_DOMINANT = 10.0
# An expectation with this relative error rests on under 25 entries of a simulation or calibration.
_COARSE = 0.2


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


def coarse_response_notes(
    test: Chi2, seen: Array, expected: Array, noise: Array, of_response: Array, lacking: Array
) -> list[str]:
    """A warning if the data exceed an expectation that few entries of the response have set.

    Had those fluctuated down, so has their error. The last three are variances, of which
    `lacking` is what the test has added for that.
    """
    is_coarse = of_response + lacking > np.maximum(noise, (_COARSE * expected) ** 2)
    is_high = seen - expected > 2 * root(of_response)
    if not test.p_value < REJECTED or not (is_coarse & is_high).any():
        return []
    return [
        "The data exceed an expectation that rests on few entries of the calibration or the "
        "simulation, so the p-value can be far too small. Measure the response with more."
    ]
