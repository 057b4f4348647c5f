"""How a Poisson count is approximated by a normal one."""

from qunfold.core.arrays import Array

# From this many entries on, a count is as good as normal.
WELL_FILLED = 25.0
# A variance of 1/3 observed and 2/3 expected follows the Poisson likelihood far into the tails: the
# combined Neyman-Pearson chi-square of Ji and others, arXiv:1903.07185.
EXPECTED_SHARE = 2 / 3
# Under a flat prior, the mean of a count of n has the variance n + 1.
PSEUDO_COUNT = 1.0


def pseudo_count(entries: Array) -> Array:
    """What is added to each count. Well filled ones get nothing, and keep their textbook errors."""
    return PSEUDO_COUNT * (entries < WELL_FILLED)
