"""Bounds that assume only a non-negative truth.

Each is a bin's range over all such truths whose chi-square against the data is within 1 of the
least: the one-at-a-time strict bounds of Stanley, Patil and Kuusela, arXiv:2111.01091.
"""

from functools import cache

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.linalg import ROUNDING_RIDGE, inverse_factor, ridged
from qunfold.core.progress import step, track
from qunfold.core.spectrum import PSEUDO_COUNT
from qunfold.uncertainty.ensemble_of_truths import Ensemble

# An end is found to this share of its distance from the best fit.
_PRECISION = 2e-3


@step("Bounds")
def strict_bounds(ensemble: Ensemble) -> Array:
    """[2, true bin]. The ensemble only gives the covariance of the data and of the fold."""
    problem, data = ensemble.problem, ensemble.data
    covariance = ridged(ensemble.noise) + ensemble.fold_covariance + ensemble.inside_bins
    variances = np.maximum(np.diagonal(covariance), PSEUDO_COUNT * data.entry_weights**2)
    np.fill_diagonal(covariance, (1 + ROUNDING_RIDGE) * variances)
    whiten, is_live = (
        inverse_factor(covariance, checked=False),
        np.abs(problem.matrix).sum(axis=0) > 0,
    )
    # A rotation leaves no more rows than there are true bins.
    rotation, design = np.linalg.qr(whiten @ problem.matrix[:, is_live])
    pulls, scale = (
        rotation.T @ whiten @ (data.values - problem.offset),
        np.linalg.norm(design, axis=0),
    )
    bounds = np.array([np.zeros(len(is_live)), np.full(len(is_live), np.inf)])
    bounds[:, is_live] = _ranges(design / scale, pulls) / scale
    return bounds


def _fit(design: Array, pulls: Array) -> tuple[Array, float]:
    from scipy.optimize import nnls

    values, distance = nnls(design, pulls, maxiter=100 * design.shape[1])
    return values, distance**2


def _ranges(design: Array, pulls: Array) -> Array:
    """For columns of unit length, so that a value alone would have an error of 1."""
    best, least = _fit(design, pulls)
    guesses = np.ones(len(best))
    guesses[best > 0] = np.linalg.norm(np.linalg.pinv(design[:, best > 0]), axis=1)
    ends = [
        [_end(design, pulls, least, place, best[place], side * guesses[place]) for side in (-1, 1)]
        for place in track(range(len(best)), len(best), "Bins")
    ]
    return np.array(ends).T


def _end(design: Array, pulls: Array, least: float, place: int, best: float, step: float) -> float:
    from scipy.optimize import brentq

    others = design * (np.arange(design.shape[1]) != place)

    @cache
    def miss(value: float) -> float:
        rise = 0.0 if value == best else _fit(others, pulls - design[:, place] * value)[1] - least
        off = max(rise, 0.0) ** 0.5 - 1
        return float(off) if abs(off) > _PRECISION else 0.0

    near, far = best, max(best + step, 0.0)
    while miss(far) < 0:
        if far == 0:
            return 0.0
        near, far = far, max(best + 2 * (far - best), 0.0)
    return float(brentq(miss, near, far))
