"""Reweightings of a simulated truth: the logarithm of truth over simulation is a Gaussian process.

It has a free scale, a tilt, and exponential correlations of unknown length and amplitude, which
are averaged by their evidence (Rasmussen and Williams, Gaussian Processes for Machine Learning,
sections 2.2 and 5.4).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from qunfold.core.arrays import TINY, Array, divide
from qunfold.core.linalg import ROUNDING_RIDGE, inverse_factor
from qunfold.core.progress import track
from qunfold.core.spectrum import PSEUDO_COUNT
from qunfold.methods.gaussian_process.kernels import Layout, Positions, layout_of
from qunfold.methods.problem import Problem
from qunfold.response.fine_truth import FineTruth
from qunfold.response.matrix import simulated_truth
from qunfold.response.model import Operator, has_simulation

# The lengths run from under a bin to twice the axis, evenly in the logarithm.
_LENGTHS, _SHORTEST = 5, 0.7
# From a simulation that is right to 2 %, to one that says nothing.
_AMPLITUDES = np.array([0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5])
_SCALE_VARIANCE, _TILT_VARIANCE = 4.0, 0.1
# The linearisation is repeated until no bin moves by this share.
_CONVERGED, _MOST_STEPS = 0.01, 20
# Beside 1, a double does not hold the exponential of minus this.
_NEGLIGIBLE_LOG = 40.0


def _on_grids(layout: Layout, kernel: Callable[[Positions], Array]) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*map(kernel, layout)))


def _trend(positions: Positions) -> Array:
    """The shifts by one standard deviation of the scale and of each axis's tilt, as columns."""
    grids = np.meshgrid(*positions, indexing="ij")
    tilts = [(grid / np.ceil(grid.max()) - 0.5).ravel(order="F") for grid in grids]
    scale = np.full(grids[0].size, _SCALE_VARIANCE**0.5)
    return np.column_stack([scale, *(_TILT_VARIANCE**0.5 * tilt for tilt in tilts)])


def _in_lengths(centres: tuple[float, ...], step: int) -> Array:
    """The centres of an axis, in units of its correlation length at this step."""
    longest = 2 * np.ceil(centres[-1])
    length: float = _SHORTEST * (longest / _SHORTEST) ** (step / (_LENGTHS - 1))
    return np.asarray(np.array(centres) / length)


def _correlation(positions: Positions, step: int) -> Array:
    def along(centres: tuple[float, ...]) -> Array:
        places = _in_lengths(centres, step)
        # Left to decay, correlations reach subnormal numbers, which are very slow.
        return np.asarray(np.exp(-np.abs(places - places[:, None]).clip(max=_NEGLIGIBLE_LOG)))

    return np.asarray(reduce(np.kron, map(along, positions[::-1])))


def _folded_correlation(design: Array, layout: Layout, step: int) -> Array:
    """design @ correlation @ design.T, without the product by the correlation.

    Exponential correlations are those of a Markov chain (Ornstein and Uhlenbeck): each bin keeps a
    share of the one before, and adds noise that is independent. So the fold of each bin's noise
    follows from that of the next, and the covariance is the sum of their outer products.
    """
    # TINY stops the decay short of subnormal numbers.
    folds = np.add(design.T, TINY, order="C")
    ends = np.cumsum([math.prod(map(len, positions)) for positions in layout])
    for positions, of_grid in zip(layout, np.split(folds, ends[:-1]), strict=True):
        on_axes = of_grid.reshape(*map(len, positions[::-1]), -1)
        for axis, centres in enumerate(positions[::-1]):
            chain = np.moveaxis(on_axes, axis, 0)
            kept = np.exp(-np.diff(_in_lengths(centres, step)))
            for place in reversed(range(len(kept))):
                chain[place] += kept[place] * chain[place + 1]
                chain[place + 1] *= math.sqrt(1 - kept[place] ** 2)
    return folds.T @ folds


def _add_ridge(covariance: Array) -> None:
    """It keeps the covariance positive definite at any number of events."""
    np.fill_diagonal(covariance, (1 + ROUNDING_RIDGE) * np.diagonal(covariance) + TINY)


def _whitener(covariance: Array) -> Array:
    covariance = covariance.copy()
    _add_ridge(covariance)
    return inverse_factor(covariance, checked=False)


def _log_evidences(rest: Array, folded: Iterable[Array], residual: Array) -> Array:
    """Of a normal law with the covariance rest + amplitude² folded, as [length, amplitude].

    The last row of the bordered matrix's Cholesky factor holds the pulls.
    """
    logs = np.full((_LENGTHS, len(_AMPLITUDES)), -np.inf)
    bordered = np.block([[rest, residual[:, None]], [residual, 1e200]])
    marginal = bordered[:-1, :-1]
    for of_length, correlation in zip(logs, folded, strict=True):
        for place, amplitude in enumerate(_AMPLITUDES):
            np.multiply(correlation, amplitude**2, out=marginal)
            marginal += rest
            _add_ridge(marginal)
            # It is symmetric, and its transpose has the order in memory that LAPACK wants.
            factor = np.linalg.cholesky(bordered.T)
            at_no_pull = -np.log(np.diagonal(factor)[:-1]).sum()
            of_length[place] = at_no_pull - (factor[-1, :-1] ** 2).sum() / 2
            # The determinant grows with the amplitude, so no larger one can do better than this.
            if at_no_pull < logs.max() - _NEGLIGIBLE_LOG:
                break
    return logs


@dataclass(frozen=True, eq=False)
class Posterior:
    """The truth, given data = matrix @ truth with the covariance `of_data`.

    Attributes:
        fold: the product with that matrix, as fast as the response's structure allows.
        around: the truth at which the exponential was linearised.
        centre, prior: the mean and covariance that the truth then has before the data.
        residual: the data less the fold of that mean.
    """

    matrix: Array
    fold: Operator
    of_data: Array
    around: Array
    centre: Array
    prior: Array
    residual: Array

    @cached_property
    def with_data(self) -> Array:
        """The covariance between the truth and the data, before the data are known."""
        return self.fold(self.prior).T

    @cached_property
    def _whiten(self) -> Array:
        return _whitener(self.fold(self.with_data) + self.of_data)

    def weighted(self, rows: Array) -> Array:
        """Rows, times the inverse covariance that the data have before the truth is known."""
        return rows @ self._whiten.T @ self._whiten

    @cached_property
    def mean(self) -> Array:
        """That of the truth."""
        return self.centre + self.with_data @ self.weighted(self.residual)

    @cached_property
    def by_data(self) -> Array:
        """The derivative of the mean."""
        return self.weighted(self.with_data)

    @cached_property
    def covariance(self) -> Array:
        """That of the truth, in Joseph's form, which rounding cannot make negative."""
        unseen = np.eye(len(self.mean)) - self.by_data @ self.matrix
        of_data = self.by_data @ self.of_data @ self.by_data.T
        return np.asarray(unseen @ self.prior @ unseen.T + of_data)


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The prior.

    Attributes:
        simulated: the truth that is reweighted. Without a simulation it is flat.
        variances: its relative ones, which make the reweighting rough.
        layout: the centres of its bins, in units of reported bins.
    """

    simulated: Array
    variances: Array
    layout: Layout
    fine: FineTruth | None

    @classmethod
    def of(cls, problem: Problem) -> Reweighting:
        """On the finest true bins that the response has."""
        fine = problem.fine
        layout = layout_of(problem.binning) if fine is None else fine.layout
        if fine is None and not has_simulation(problem.response, problem.binning):
            return cls(np.ones(problem.binning.size), np.zeros(problem.binning.size), layout, fine)
        truth = simulated_truth(problem.response if fine is None else fine.model)
        added = PSEUDO_COUNT * truth.entry_weights * truth.variances.any()
        simulated = truth.values.clip(0) + added
        variances = divide(truth.variances + added * truth.entry_weights, simulated**2)
        return cls(simulated, np.minimum(variances, 1.0), layout, fine)

    def averaged(self, design: Array, residual: Array, of_data: Array) -> Array:
        """The covariance of the logarithm: the mean of all, weighted by their evidence."""
        if design.shape[0] > design.shape[1]:
            # A rotation leaves as many rows as true bins, and the rest is alike under every prior.
            whitened = _whitener(of_data) @ np.column_stack([design, residual])
            rows = np.asarray(np.linalg.qr(whitened, "r"))[:-1]
            design, residual, of_data = rows[:, :-1], rows[:, -1], np.eye(len(rows))
        trend = _on_grids(self.layout, _trend)
        broad = np.hstack([design @ trend, design * np.sqrt(self.variances)])
        steps = track(range(_LENGTHS), _LENGTHS, "Lengths")
        folded = (_folded_correlation(design, self.layout, step) for step in steps)
        logs = _log_evidences(broad @ broad.T + of_data, folded, residual)
        shares = np.exp(logs - logs.max())
        prior = trend @ trend.T + np.diag(self.variances)
        for step, square in enumerate(shares @ _AMPLITUDES**2 / shares.sum()):
            prior += square * _on_grids(self.layout, partial(_correlation, step=step))
        return np.asarray(prior)

    def given(
        self,
        matrix: Array,
        fold: Operator,
        data: Array,
        covariance_at: Callable[[Array], Array],
        start: Array,
    ) -> Posterior:
        """The posterior, linearised around its own mean.

        Args:
            start: a rough truth, on the reported bins.
        """
        start = start if self.fine is None else self.fine.divided(start, self.simulated)
        base = self.simulated * max(start.sum(), TINY) / self.simulated.sum()
        log = np.log(np.maximum(divide(start, base), 1e-3))
        prior: Array = np.zeros((len(log), len(log)))
        # The evidence is taken at the rough truth, and again at the mean that this gives.
        for _ in track(range(2), 2, "Ensemble of truths"):
            for step in range(_MOST_STEPS):
                around = base * np.exp(log)
                of_data, centre = covariance_at(around), around * (1 - log)
                # A bin in which no truth gives anything tells nothing, and is warned of elsewhere.
                residual = np.where(np.diagonal(of_data) > 0, data - matrix @ centre, 0.0)
                if not step:
                    prior = self.averaged(matrix * around, residual, of_data)
                of_truth = prior * np.outer(around, around)
                posterior = Posterior(matrix, fold, of_data, around, centre, of_truth, residual)
                change = divide(posterior.mean - around, around)
                log = log + change.clip(-1, 1)
                if np.abs(change).max() < _CONVERGED:
                    break
        return posterior
