"""The chi-square of data against an expectation, valid at any number of entries."""

import numpy as np

from qunfold.checks.chi_square import Chi2, chi2
from qunfold.core.arrays import Array, root
from qunfold.core.linalg import inverse_factor
from qunfold.histograms.spectrum import Spectrum
from qunfold.truths.likelihood import entry_weights

# From this many expected entries on, Pearson's pull is as good as normal.
_WELL_FILLED = 25.0
# Counts up to here hold all of a Poisson law whose mean is below that.
_COUNTS = np.arange(100.0)
# An entry where none at all is expected is as unlikely as one at this mean.
_LEAST_EXPECTED = 1e-30


def _deviance(seen: Array, expected: Array) -> Array:
    """Twice the log-likelihood ratio of a Poisson count."""
    from scipy.special import xlogy

    return np.asarray(2 * (xlogy(seen, seen / expected) - seen + expected)).clip(0)


def _deviance_moments(expected: Array) -> tuple[Array, Array]:
    """Its mean and variance, which are 1 and 2 only for large expectations."""
    from scipy.special import gammaln

    column = expected[:, None]
    chances = np.exp(_COUNTS * np.log(column) - column - gammaln(_COUNTS + 1))
    deviances = _deviance(_COUNTS[None, :], column)
    mean = (chances * deviances).sum(axis=1)
    return mean, (chances * deviances**2).sum(axis=1) - mean**2


def folded_chi2(data: Spectrum, expected: Array, systematic: Array, grain: float) -> Chi2:
    """The test, with variances from the expectation and a covariance of that expectation.

    Well filled bins give Pearson's chi2. A thinly filled one enters by its likelihood ratio, and
    the sum is then scaled to the chi2 law of the same mean and variance, so `ndf` is not whole.

    Args:
        grain: what one entry of a finite simulation adds to the expectation. A bin that the
            simulation left empty may well expect that much.
    """
    if data.covariance is not None:
        return chi2(data.values - expected, data.covariance + systematic)
    weights = entry_weights(data)
    # A variance beyond that of the contents comes from something that the user has subtracted.
    offset = np.maximum(data.variances / weights - data.values, 0.0)
    seen, due = (data.values + offset) / weights, (expected + offset) / weights
    systematic = systematic / np.outer(weights, weights)
    # An expectation cannot be nearer to zero than it is known.
    due = np.maximum(
        due, np.maximum(np.minimum(0.5 * root(np.diagonal(systematic)), 1.0), _LEAST_EXPECTED)
    )
    is_thin = due < _WELL_FILLED
    pulls, means, variances = (seen - due) / np.sqrt(due), np.ones(len(due)), np.full(len(due), 2.0)
    possible = np.where(seen > 0, np.maximum(due, np.minimum(grain / weights, 0.5)), due)
    thin = seen[is_thin], possible[is_thin]
    pulls[is_thin] = np.sign(pulls[is_thin]) * np.sqrt(_deviance(*thin))
    means[is_thin], variances[is_thin] = _deviance_moments(due[is_thin])

    # An expectation below one entry moves its pull no faster than one of a whole entry does.
    scale = 1 / np.sqrt(np.maximum(due, 1.0))
    half = inverse_factor(np.eye(len(due)) + systematic * np.outer(scale, scale), checked=False)
    total = float(((half @ pulls) ** 2).sum())
    own_share = (half**2).sum(axis=0)
    mean = float(own_share @ means + (1 - own_share) @ np.minimum(means, 1.0)) - data.fixed_total
    variance = float(own_share**2 @ variances + (1 - own_share**2) @ np.minimum(variances, 2.0))
    variance -= 2 * data.fixed_total
    if min(mean, variance) <= 0:
        return Chi2(total, 0 if total < 1e-9 else 1)
    return Chi2(total * 2 * mean / variance, round(2 * mean**2 / variance, 9))
