"""Taming the noise of a covariance that was made of few toys."""

from dataclasses import replace

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.uncertainty.reported_bins import Uncertainty


def steadied(sampled: Uncertainty, model: Array, toys: int, has_fixed_total: bool) -> Uncertainty:
    """The same variances, with correlations drawn towards those of a model covariance.

    The smallest eigenvalues of a sampled covariance are far too small, so that a chi2 made with it
    is too large by toys / (toys - bins). The model's share grows with that effect.
    """
    covariance, bins = sampled.covariance, len(sampled.covariance)
    errors, scale = root(np.diagonal(covariance)), divide(1.0, root(np.diagonal(model)))
    correlation = model * np.outer(scale, scale)
    np.fill_diagonal(correlation, 1.0)
    target = correlation * np.outer(errors, errors)
    with_total = target.sum(axis=1)
    if has_fixed_total and abs(covariance.sum()) < 1e-9 * np.trace(covariance) < with_total.sum():
        # The toys kept their total, and so must the model, at the least change of its variances.
        target = target - np.outer(with_total, with_total) / with_total.sum()
    share = bins / (bins + toys / 4)
    blended = (1 - share) * covariance + share * target
    if len(sampled.variances) == bins:
        return replace(sampled, variances=np.diagonal(blended), covariance=blended)
    return replace(sampled, covariance=blended)
