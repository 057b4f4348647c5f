"""The posterior of a truth that is the simulated one, reweighted.

The logarithm g of the reweighting is a Gaussian process. Which kernel and amplitude it has is not
known, so all of a family are averaged by their evidence. The likelihood is linearised once, at the
mode under the best kernel, after which every member has a closed form.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from qunfold.core.arrays import TINY, Array
from qunfold.core.linalg import inverse_factor
from qunfold.core.spectrum import Spectrum, smoothed_entry_weights
from qunfold.methods.gaussian_process import kernels
from qunfold.methods.gaussian_process.data_likelihood import DataLikelihood

# The amplitudes of g that are tried: from a factor of thousands, as when there is no simulation to
# start from, to two parts in a thousand, which takes millions of events to see.
_AMPLITUDES = 8.0 / 2.5 ** np.arange(10)
_FEATURE_AMPLITUDES = np.array([1.0, 0.3, 0.1, 0.03])
# The prior odds of one local feature on a smooth reweighting, against structure everywhere. With
# less, the validation's bump and step under-cover at their peaks and over-cover elsewhere.
_FEATURE_ODDS = 2.0
# The mode is found once the log-posterior gains less than this in a step.
_CONVERGED = 0.01
_MOST_STEPS = 30
# No bin is reweighted by more than this in the logarithm, which keeps every step finite.
_MOST_LOG = 40.0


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
        (share, other), log_evidence = shares_of(np.array([whole.log_evidence, part.log_evidence]))
        step = part.mean - whole.mean
        covariance = share * whole.covariance + other * part.covariance
        covariance += share * other * np.outer(step, step)
        whole = Moments(whole.mean + other * step, covariance, log_evidence)
    return whole


@dataclass(frozen=True, eq=False)
class _Family:
    """The kernels on some bins, as factors.

    Attributes:
        everywhere: kernels of stationary structure.
        under_features: covariances of the smooth reweightings on which a local feature may sit.
        features: for each width, the factors of a feature at each place.
    """

    broad: Array
    everywhere: list[Array]
    under_features: list[tuple[Array, Array]]
    features: list[Array]


@lru_cache(maxsize=2)
def _family(layout: kernels.Layout) -> _Family:
    """Each kernel costs bins^3, so large problems get a coarser family."""
    bins = sum(math.prod(map(len, positions)) for positions in layout)
    rough, smooth, local, broad = (
        partial(kernels.on_each_grid, kernel, layout)
        for kernel in (kernels.rough, kernels.smooth, kernels.local, kernels.broad)
    )
    if bins <= 128:
        shares = np.linspace(0, 1, 6)
        everywhere = [kind(s) for kind in (rough, smooth) for s in shares]
        under = [(everywhere[place], _AMPLITUDES[1::2]) for place in (3, 5)]
        widths = [1.0, 2.5]
    else:
        everywhere = [rough(share) for share in (0.1, 0.7)]
        everywhere += [smooth(share) for share in (0.5, 0.75)]
        under, widths = [(everywhere[1], _AMPLITUDES[2::4])], [1.5] if bins <= 1024 else []
    features = [local(width) for width in widths]
    return _Family(broad(), everywhere, under if features else [], features)


class _Linearised:
    """The problem around one reweighting: pulls = design @ g + unit noise."""

    def __init__(self, likelihood: DataLikelihood, matrix: Array, base: Array, at: Array) -> None:
        self.at, self.truth = at, base * np.exp(at)
        folded = matrix @ self.truth
        self.design = likelihood.whiten(folded, matrix * self.truth)
        residual = likelihood.whiten(folded, likelihood.values - folded)
        self.pulls = residual + self.design @ at
        self.log_constant = likelihood.log(folded) + 0.5 * float(residual @ residual)


class _Conditioned:
    """The posterior under one covariance of g, and what further structure would change of it."""

    def __init__(self, problem: _Linearised, prior: Array) -> None:
        design, self.prior = problem.design, prior
        # A ridge at the level of rounding keeps this positive at any number of events.
        marginal = design @ prior @ design.T
        marginal[np.diag_indices_from(marginal)] += 1 + 1e-13 * np.diagonal(marginal)
        half = inverse_factor(marginal, checked=False)
        self.whitened, pulls = half @ design, half @ problem.pulls
        self.slope = self.whitened.T @ pulls
        log_determinant = -2 * float(np.log(np.diagonal(half)).sum())
        self.log_evidence = problem.log_constant - 0.5 * (float(pulls @ pulls) + log_determinant)

    def added(self, factors: Array, amplitudes: Array) -> _Added:
        """Each of the factors [member, bin, mode] as further structure, at each amplitude."""
        seen = self.whitened @ factors
        information, rotation = np.linalg.eigh(seen.mT @ seen)
        modes = factors @ rotation
        # [member, amplitude, mode]
        variances = 1 / (information.clip(0)[:, None] + amplitudes[:, None] ** -2)
        slopes = (self.slope @ modes)[:, None]
        gains = variances * slopes**2 + np.log(variances / amplitudes[:, None] ** 2)
        return _Added(
            modes, variances * slopes, variances, self.log_evidence + gains.sum(axis=2) / 2
        )

    def moments(self, members: Iterable[_Added], log_prior: float) -> Moments:
        """Those of g, averaged over all members."""
        structure = mixture(member.moments() for member in members)
        resolved = self.whitened @ self.prior
        # What the added structure explains, the rest of the reweighting no longer has to.
        left = np.eye(len(self.prior)) - resolved.T @ self.whitened
        covariance = self.prior - resolved.T @ resolved + left @ structure.covariance @ left.T
        mean = self.prior @ self.slope + left @ structure.mean
        return Moments(mean, covariance, structure.log_evidence + log_prior)


@dataclass(frozen=True, eq=False)
class _Added:
    """Further structure, whose modes are independent in the posterior."""

    modes: Array
    means: Array
    variances: Array
    log_evidences: Array

    def moments(self) -> Moments:
        shares, log_evidence = shares_of(self.log_evidences)
        modes = np.hstack(list(self.modes))
        noise = modes * np.sqrt((shares[..., None] * self.variances).sum(axis=1)).ravel()
        centres = (self.means @ self.modes.mT).reshape(-1, len(modes))
        mean = shares.ravel() @ centres
        scatter = (centres - mean) * np.sqrt(shares.reshape(-1, 1))
        return Moments(mean, noise @ noise.T + scatter.T @ scatter, log_evidence)


def _mode(
    likelihood: DataLikelihood, matrix: Array, base: Array, prior: Array, start: Array
) -> Array:
    """The most probable g under one prior, by Fisher scoring with halved steps."""

    def log_posterior(slope: Array) -> float:
        at = prior @ slope
        truth = base * np.exp(at.clip(-_MOST_LOG, _MOST_LOG))
        return likelihood.log(matrix @ truth) - 0.5 * float(slope @ at)

    def proposal(at: Array) -> Array:
        linear = _Linearised(likelihood, matrix, base, at.clip(-_MOST_LOG, _MOST_LOG))
        return _Conditioned(linear, prior).slope

    # g is kept as prior @ slope, so that the prior is never inverted.
    slope = max(proposal(start), np.zeros(len(base)), key=log_posterior)
    best = log_posterior(slope)
    for _ in range(_MOST_STEPS):
        step = proposal(prior @ slope) - slope
        trials = (slope + step / 2**halvings for halvings in range(12))
        slope = next((trial for trial in trials if log_posterior(trial) >= best), slope)
        before, best = best, log_posterior(slope)
        if best - before < _CONVERGED:
            break
    return np.asarray((prior @ slope).clip(-_MOST_LOG, _MOST_LOG))


def reweighted_truths(
    likelihood: DataLikelihood,
    matrix: Array,
    simulated: Spectrum,
    layout: kernels.Layout,
    start: Array,
) -> Moments:
    """The posterior of the truth.

    Args:
        matrix: the response.
        simulated: the truth to reweight, with its own statistics.
        layout: the centres of the true bins in units of reported bins.
        start: a rough estimate of the truth.
    """
    family = _family(layout)
    base, noise = _base(simulated)
    base *= max(start.sum(), TINY) / base.sum()
    broad = family.broad @ family.broad.T + np.diag(noise)
    at = np.log(np.maximum(start / base, 1e-3))
    # The second round matters where the start is far off, and is too slow for large problems.
    for _ in range(2 if len(base) <= 128 else 1):
        plain = _Conditioned(_Linearised(likelihood, matrix, base, at), broad)
        evidences = [plain.added(f[None], _AMPLITUDES).log_evidences[0] for f in family.everywhere]
        kernel, amplitude = np.unravel_index(np.argmax(evidences), np.shape(evidences))
        best = _AMPLITUDES[amplitude] * family.everywhere[kernel]
        at = _mode(likelihood, matrix, base, broad + best @ best.T, at)
    linear = _Linearised(likelihood, matrix, base, at)
    of_log = mixture(_members(linear, broad, family))
    truth = linear.truth
    covariance = of_log.covariance * np.outer(truth, truth)
    covariance += np.diag(_upper_tails(truth, of_log, float(np.median(likelihood.weights))))
    return Moments(truth * _factor(of_log.mean - at), covariance, of_log.log_evidence)


def _factor(step: Array) -> Array:
    """Linear in the step, like the likelihood; below a half it bends so as to stay positive."""
    return np.where(step > -0.5, 1 + step, 0.5 * np.exp(2 * np.minimum(step, 0.0) + 1))


def _members(linear: _Linearised, broad: Array, family: _Family) -> Iterator[Moments]:
    """Structure everywhere, and then one local feature on each smooth reweighting."""
    plain, odds = _Conditioned(linear, broad), _FEATURE_ODDS * bool(family.features)
    members = (plain.added(factor[None], _AMPLITUDES) for factor in family.everywhere)
    yield plain.moments(members, -math.log((1 + odds) * len(family.everywhere) * len(_AMPLITUDES)))
    count = sum(len(amplitudes) for _, amplitudes in family.under_features)
    count *= len(_FEATURE_AMPLITUDES) * sum(map(len, family.features))
    for factor, amplitudes in family.under_features:
        kernel = factor @ factor.T
        for amplitude in amplitudes:
            under = _Conditioned(linear, broad + amplitude**2 * kernel)
            members = (under.added(factors, _FEATURE_AMPLITUDES) for factors in family.features)
            yield under.moments(members, math.log(odds / (1 + odds) / count))


def _base(simulated: Spectrum) -> tuple[Array, Array]:
    """The truth to reweight, and the relative variance that its finite statistics leave.

    Each bin gets one more simulated entry, so that one which the simulation missed can be filled.
    """
    values = np.maximum(simulated.values, 0.0)
    if not simulated.variances.any():
        return np.maximum(values, 1e-6 * values.mean()), np.zeros(len(values))
    weights = smoothed_entry_weights(simulated)
    base = values + weights
    return base, np.minimum((simulated.variances + weights**2) / base**2, 1.0)


def _upper_tails(truth: Array, of_log: Moments, weight: float) -> Array:
    """The variance that linearising misses in bins of under one entry.

    There g is poorly known, and the truth has the long upper tail of a log-normal variable. The
    data cut that tail off at about one entry.
    """
    spread = np.diagonal(of_log.covariance).clip(0, 10)
    missed = truth**2 * (np.exp(spread) * np.expm1(spread) - spread)
    return np.asarray(np.minimum(missed, np.maximum(weight - truth, 0.0) ** 2))
