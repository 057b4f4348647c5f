"""The chi-square of data against an expectation, valid at any number of entries."""

import numpy as np

from qunfold.checks.chi_square import LEAST_NDF, Chi2, chi2
from qunfold.checks.deviance import Sample, deviance_moments
from qunfold.core.arrays import Array, root
from qunfold.core.linalg import inverse_factor
from qunfold.histograms.counting import WELL_FILLED
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.priors.likelihood import entry_weights

# An entry where none at all is expected is as unlikely as one at this mean.
_LEAST_EXPECTED = 1e-30
# A background's few entries matter where they can give this share of a bin's variance.
_NOTICED = 0.02
# A straight line through a variation can cross zero, so it lowers a bin by this share at most.
_MOST_LOWERED = 0.75
# A count of mean m << 1 is one, and then adds about 1, with chance m. Otherwise it adds 1.5 m.
_PER_ENTRY = 2.5
# With a covariance that was made from counts, bins that expect fewer entries are tested together.
_POOLED = 10.0
# A covariance whose entries add up to less than this share of its trace is that of a fixed total.
_ROUNDING = 1e-6


def folded_chi2(
    data: Spectrum,
    expected: Array,
    systematic: Array,
    grain: Array | float,
    background: Sample,
    moved: Array,
) -> Chi2:
    """The test, with variances from the expectation and a covariance of that expectation.

    Well filled bins give Pearson's chi2. A thinly filled one enters by its likelihood ratio, and
    the sum is then scaled to the chi2 law of the same mean and variance, so `ndf` is not whole.

    Args:
        grain: what one entry of a finite simulation adds to the expectation. A bin that the
            simulation left empty may well expect that much.
        background: the part of the expectation that is itself counted. `systematic` leaves out
            its statistics.
        moved: how far the data pull the expectation within `systematic`. Thin bins fluctuate
            around that, so their likelihood ratio is taken there.
    """
    if data.covariance is not None:
        noise = np.diag(background.weight**2 * np.maximum(background.entries, 1.0))
        return _with_covariance(data, data.covariance, expected, systematic + noise)
    weights = entry_weights(data)
    # A variance beyond that of the contents comes from something that the user has subtracted.
    offset = np.maximum(data.variances / weights - data.values, 0.0)
    seen, due = (data.values + offset) / weights, (expected + offset) / weights
    systematic = systematic / np.outer(weights, weights)
    sample = Sample(background.entries, background.weight / weights)
    uncounted = (due - sample.weight * sample.entries).clip(0)
    moved = np.maximum(moved / weights, -_MOST_LOWERED * uncounted) * (due < WELL_FILLED)
    due = due + moved
    # An expectation cannot be nearer to zero than it is known.
    due = np.maximum(
        due, np.maximum(np.minimum(0.5 * root(np.diagonal(systematic)), 1.0), _LEAST_EXPECTED)
    )
    pulls, noise, means, variances = _pulls(seen, due, sample, np.minimum(grain / weights, 0.5))

    # An expectation below one entry moves its pull no faster than one of a whole entry does.
    scale = 1 / np.sqrt(np.maximum(noise, 1.0))
    half = inverse_factor(np.eye(len(due)) + systematic * np.outer(scale, scale), checked=False)
    total = float(((half @ (pulls + scale * moved)) ** 2).sum())
    own_share = (half**2).sum(axis=0)
    # Where the simulation expects well under one entry, its noise adds less than normal noise.
    of_others = np.minimum(_PER_ENTRY * due / np.maximum(grain / weights, _LEAST_EXPECTED), 1.0)
    mean = float(own_share @ means + (1 - own_share) @ np.minimum(means, of_others))
    mean -= data.fixed_total
    spreads = np.minimum(variances, 2 * of_others)
    variance = float(own_share**2 @ variances + (1 - own_share**2) @ spreads)
    variance -= 2 * data.fixed_total
    if min(mean, variance) <= 0 or 2 * mean**2 / variance < LEAST_NDF:
        # Next to nothing is expected, and any entry still speaks against the prediction.
        return Chi2(total, 0 if total < 1e-9 else 1)
    return Chi2(total * 2 * mean / variance, round(2 * mean**2 / variance, 9))


def _with_covariance(data: Spectrum, covariance: Array, expected: Array, systematic: Array) -> Chi2:
    """The plain chi2, unless an empty bin without variance shows the covariance to be of counts.

    It is then too small wherever a count fluctuated down, which matters in thin bins.
    """
    residual, weight = data.values - expected, data.mean_weight
    if not ((data.values == 0) & (np.diagonal(covariance) == 0) & (expected > 0)).any():
        return chi2(residual, covariance + systematic)
    is_thin = expected < _POOLED * weight
    pooling = np.eye(len(expected))[~is_thin]
    pooling = np.vstack([pooling, is_thin]) if is_thin.any() else pooling
    residual, expected = pooling @ residual, pooling @ expected
    # The variances become the expectation's. A total that is fixed stays so.
    is_fixed = covariance.sum() < _ROUNDING * np.trace(covariance)
    spread = np.eye(len(expected)) - is_fixed * (expected / expected.sum())[:, None]
    lacking = (spread * weight * (-residual).clip(0)) @ spread.T
    return chi2(residual, pooling @ (covariance + systematic) @ pooling.T + lacking)


def _pulls(seen: Array, due: Array, sample: Sample, grain: Array) -> tuple[Array, ...]:
    """For each bin: the pull, its residual's variance, and the mean and variance of its square."""
    weight, sampled = sample.weight, sample.weight * sample.entries
    known = np.maximum(due - sampled, _LEAST_EXPECTED)
    entries = sample.fitted(seen, known)
    noise = known + weight * (1 + weight) * entries
    pulls, means, variances = (
        (seen - due) / np.sqrt(noise),
        np.ones(len(due)),
        np.full(len(due), 2.0),
    )
    is_coarse = (entries < WELL_FILLED) & (weight**2 * (entries + 1) > _NOTICED * noise)
    is_thin = (due < WELL_FILLED) | is_coarse
    possible = np.where(seen > 0, np.maximum(known, grain - sampled), known)
    pulls[is_thin] = (np.sign(pulls) * np.sqrt(sample.deviance(seen, possible)))[is_thin]
    for place in np.flatnonzero(is_thin):
        means[place], variances[place] = deviance_moments(
            known[place], entries[place], weight[place]
        )
    return pulls, noise, means, variances
