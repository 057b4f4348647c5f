"""The χ² of the refolded result against the data, and its effective degrees of freedom."""

from __future__ import annotations

import numpy as np

from qunfold.core.arrays import SMALL_STEP, Array, root
from qunfold.core.chi_square import Chi2, chi2_allowance
from qunfold.core.errors import Doubt
from qunfold.core.linalg import principal_axes
from qunfold.core.spectrum import Spectrum, whitener
from qunfold.methods.base import Solution
from qunfold.methods.problem import Problem

# The degrees of freedom are a trace. Up to this many bins it is summed exactly; beyond, so many
# random probes estimate it to under 2 %.
_EXACT_TRACE_BINS = 256
_PROBES = 32


def _probes(data: Spectrum, added: Array | float, most: int) -> Array:
    """Columns whose outer products add up to the data's covariance: exactly, or on average."""
    errors = root(data.variances + added)
    if data.covariance is None and len(errors) <= most:
        return np.diag(errors)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(errors), most)) / np.sqrt(most)
    if data.covariance is None:
        return np.asarray(errors[:, None] * signs)
    spread = principal_axes(data.covariance + np.diag(errors**2 - data.variances))[0]
    return spread if spread.shape[1] <= most else spread @ signs[: spread.shape[1]]


def goodness(problem: Problem, solution: Solution, folded: Array, use_jacobian: bool) -> Chi2:
    """The fold against the data; ndf is the chi2 that fluctuations alone leave on average."""
    data, response = problem.data, problem.response
    added = response.fold_variance(solution.values)
    whiten = whitener(data, folded, added)
    noise = _probes(data, added, _EXACT_TRACE_BINS if len(folded) <= _EXACT_TRACE_BINS else _PROBES)
    if use_jacobian:
        moved = solution.jacobian @ noise
    else:
        nudged = solution.apply(data.values[:, None] + SMALL_STEP * noise)
        moved = (nudged - solution.values[:, None]) / SMALL_STEP
    left = whiten(noise - response.fold(moved))
    ndf = float(np.vdot(left, left))
    terms = whiten(data.values - folded) ** 2
    if data.covariance is None and not data.variances.all():
        # An empty bin has no variance to probe, yet adds to chi2 what is expected in it.
        ndf += float(np.minimum(terms[data.variances == 0], 1.0).sum())
    return Chi2(float(terms.sum()), round(ndf, 9))


def fit_notes(problem: Problem, folded: Array, fit: Chi2 | None, is_regularised: bool) -> list[str]:
    """A warning if chi2 exceeds its expectation by more than the noise of all bins allows."""
    bins = len(folded)
    if fit is None:
        whitened = whitener(problem.data, folded)(problem.data.values - folded)
        fit = Chi2(float(whitened @ whitened), bins)
    if fit.chi2 - fit.ndf <= chi2_allowance(bins):
        return []
    advice = "Regularise less, or check" if is_regularised else "Check"
    text = (
        f"The folded result does not describe the data ({fit}). {advice} the response, the "
        "backgrounds and the fakes."
    )
    return [Doubt("poor_fold", text)]


def _absorbed(pulls: Array, shifts: Array) -> float:
    """The chi2 that goes if each column may move the pulls, at the price of its own square."""
    along = shifts.T @ pulls
    return float(along @ np.linalg.solve(np.eye(len(along)) + shifts.T @ shifts, along))


def fit_beside(
    problem: Problem, solution: Solution, folded: Array, fit: Chi2, shifts: Array
) -> Chi2:
    """What is left of a fit's chi2 if the data may move by these columns of one-sigma shifts."""
    data, response = problem.data, problem.response
    whiten = whitener(data, folded, response.fold_variance(solution.values))
    unfollowed = shifts - response.fold(solution.jacobian @ shifts)
    return Chi2(fit.chi2 - _absorbed(whiten(data.values - folded), whiten(unfollowed)), fit.ndf)
