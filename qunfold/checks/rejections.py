"""Doubts about a rejection, where an uncertainty is far from Gaussian."""

from collections.abc import Mapping

from qunfold.checks.chi_square import Chi2
from qunfold.core.arrays import Array, divide, root
from qunfold.core.doubts import Doubt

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
