"""The posterior of a truth whose bins have nothing to do with their neighbours, as bit strings.

Each bin has a gamma prior, which at a fixed total is a Dirichlet prior. Laplace's approximation in
the logarithm then gives the exact mean and variance of a bin that is measured perfectly.
"""

import numpy as np

from qunfold.core.arrays import TINY, Array, divide
from qunfold.core.linalg import inverse_factor
from qunfold.methods.priors.likelihood import Likelihood
from qunfold.methods.priors.moments import Moments
from qunfold.response.model import Model
from qunfold.response.product import is_clear_readout

# Jeffreys' prior: half an entry in each bin.
_JEFFREYS = 0.5
# Iterations of IBU with the prior's pseudo-counts. They are cheap, and leave Newton little to do.
_WARM_UP, _CLEAR_WARM_UP = 100, 30
_MOST_STEPS = 100
# Twice the log-posterior that a further step would gain, for each bin.
_CONVERGED = 1e-3


def _pseudo_count(likelihood: Likelihood) -> float:
    """Jeffreys' half, or less for a sparse state.

    By the argument of Good and Turing, all empty bins together hold about as much as the bins that
    were seen once.
    """
    entries = likelihood.values / likelihood.weights
    empty = np.count_nonzero(entries < 0.5)
    once = np.count_nonzero(entries < 1.5) - empty
    return min(_JEFFREYS, (once + 1) / max(int(empty), 1))


def independent_truths(likelihood: Likelihood, response: Model, start: Array) -> Moments:
    """The posterior of the truth; `start` is a rough estimate of it."""
    shape, mean = _pseudo_count(likelihood), max(float(start.mean()), TINY)
    rate, weight = shape / mean, float(np.median(likelihood.weights))
    truth, data = start + shape * weight, np.maximum(likelihood.values, 0.0)
    (fold, backfold), scale = (
        response.operators(),
        1 / (response.efficiency.clip(0) + rate * weight),
    )
    for _ in range(_CLEAR_WARM_UP if is_clear_readout(response) else _WARM_UP):
        assigned = truth * backfold(divide(data, fold(truth)))
        truth = (np.maximum(assigned, 0.0) + shape * weight) * scale
    matrix = response.matrix
    for _ in range(_MOST_STEPS):
        # Steps and curvatures are relative to the truth, which evens out its many decades.
        folded, scaled = response.fold(truth), matrix * truth
        design = likelihood.whiten_as_observed(folded, scaled)
        design = design[design.any(axis=1)]
        half = inverse_factor(design.T @ design + shape * np.eye(len(truth)), checked=False)
        pulls = likelihood.whiten(folded, likelihood.values - folded)
        gradient = pulls @ likelihood.whiten(folded, scaled) + shape - rate * truth
        step = half.T @ (half @ gradient)
        if gradient @ step < _CONVERGED * len(truth):
            break
        # No bin may lose over nine tenths of its content in one step.
        truth = truth * (1 + step / max(1.0, -step.min() / 0.9))
    # The prior is normalised in the same approximation, so that its errors cancel.
    log_prior = (shape * (np.log(truth / mean) + 1) - rate * truth + 0.5 * np.log(shape)).sum()
    log_evidence = likelihood.log(folded) + log_prior + np.log(np.diagonal(half)).sum()
    spread = half * truth
    return Moments(truth, spread.T @ spread, float(log_evidence))
