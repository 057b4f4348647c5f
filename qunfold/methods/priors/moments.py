"""A posterior by its first two moments, and mixtures of such."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """A mean and a covariance, with the logarithm of the evidence for their prior."""

    mean: Array
    covariance: Array
    log_evidence: float


def shares_of(log_evidences: Array) -> tuple[Array, float]:
    """Weights in proportion to the evidences, and the logarithm of their sum."""
    top = float(log_evidences.max())
    weights = np.exp(log_evidences - top)
    return weights / weights.sum(), top + float(np.log(weights.sum()))


def mixture(parts: Iterable[Moments]) -> Moments:
    """The moments of the parts together, each weighted by its evidence. One is held at a time."""
    remaining = iter(parts)
    whole = next(remaining)
    for part in remaining:
        (own, other), log_evidence = shares_of(np.array([whole.log_evidence, part.log_evidence]))
        step = part.mean - whole.mean
        covariance = own * whole.covariance + other * part.covariance
        covariance += own * other * np.outer(step, step)
        whole = Moments(whole.mean + other * step, covariance, log_evidence)
    return whole
