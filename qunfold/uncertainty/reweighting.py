"""Reweightings of a simulated truth: the logarithm of truth over simulation is a Gaussian process.

It has a free scale, a tilt, and exponential correlations of unknown length and amplitude, which
are averaged by their evidence (Rasmussen and Williams, Gaussian Processes for Machine Learning,
sections 2.2 and 5.4).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from qunfold.core.arrays import TINY, Array, divide
from qunfold.core.linalg import ROUNDING, inverse_factor
from qunfold.core.spectrum import PSEUDO_COUNT
from qunfold.methods.gaussian_process.kernels import Layout, Positions, layout_of
from qunfold.methods.problem import Problem
from qunfold.response.fine_truth import FineTruth
from qunfold.response.matrix import simulated_truth
from qunfold.response.model import has_simulation

# The lengths run from under a bin to twice the axis, evenly in the logarithm.
_LENGTHS, _SHORTEST = 5, 0.7
# From a simulation that is right to 2 %, to one that says nothing.
_AMPLITUDES = np.array([0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5])
_SCALE_VARIANCE, _TILT_VARIANCE = 4.0, 0.1
# The linearisation is repeated until no bin moves by this share.
_CONVERGED, _MOST_STEPS = 0.01, 20


def _on_grids(layout: Layout, kernel: Callable[[Positions], Array]) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*map(kernel, layout)))


def _trend(positions: Positions) -> Array:
    grids = np.meshgrid(*positions, indexing="ij")
    tilts = np.array([(grid / np.ceil(grid.max()) - 0.5).ravel(order="F") for grid in grids])
    return np.asarray(_SCALE_VARIANCE + _TILT_VARIANCE * tilts.T @ tilts)


def _correlation(positions: Positions, step: int) -> Array:
    def along(centres: tuple[float, ...]) -> Array:
        length = np.geomspace(_SHORTEST, 2 * np.ceil(centres[-1]), _LENGTHS)[step]
        distances = np.abs(np.subtract.outer(centres, centres)) / length
        # Left to decay, correlations reach subnormal numbers, which are very slow.
        return np.asarray(np.exp(-np.minimum(distances, 40.0)))

    return np.asarray(reduce(np.kron, map(along, positions[::-1])))


def _ridge(covariance: Array) -> Array:
    """A diagonal that keeps it positive definite at any number of events."""
    return ROUNDING * np.diagonal(covariance) + TINY


def _whitener(covariance: Array) -> Array:
    return inverse_factor(covariance + np.diag(_ridge(covariance)), checked=False)


def _log_evidences(rest: Array, seen: Array, residual: Array) -> Iterator[float]:
    """Of a normal law with the covariance rest + amplitude² seen, for each amplitude.

    The last row of the bordered matrix's Cholesky factor holds the pulls.
    """
    bordered = np.block([[rest, residual[:, None]], [residual, 1e200]])
    marginal = bordered[:-1, :-1]
    for amplitude in _AMPLITUDES:
        np.multiply(seen, amplitude**2, out=marginal)
        marginal += rest
        np.fill_diagonal(marginal, np.diagonal(marginal) + _ridge(marginal))
        # It is symmetric, and its transpose has the order in memory that LAPACK wants.
        factor = np.linalg.cholesky(bordered.T)
        yield float(-(factor[-1, :-1] ** 2).sum() / 2 - np.log(np.diagonal(factor)[:-1]).sum())


@dataclass(frozen=True, eq=False)
class Posterior:
    """The truth, given data = matrix @ truth with the covariance `of_data`.

    Attributes:
        around: the truth at which the exponential was linearised.
        centre, prior: the mean and covariance that the truth then has before the data.
        residual: the data less the fold of that mean.
    """

    matrix: Array
    of_data: Array
    around: Array
    centre: Array
    prior: Array
    residual: Array

    @cached_property
    def _with_data(self) -> Array:
        return self.prior @ self.matrix.T

    @cached_property
    def _whiten(self) -> Array:
        return _whitener(self.matrix @ self._with_data + self.of_data)

    def weighted(self, rows: Array) -> Array:
        """Rows, times the inverse covariance that the data have before the truth is known."""
        return rows @ self._whiten.T @ self._whiten

    @cached_property
    def mean(self) -> Array:
        """That of the truth."""
        return self.centre + self._with_data @ self.weighted(self.residual)

    @cached_property
    def by_data(self) -> Array:
        """The derivative of the mean."""
        return self.weighted(self._with_data)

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

    def _kernel(self, step: int) -> Array:
        return _on_grids(self.layout, partial(_correlation, step=step))

    def _averaged(self, design: Array, residual: Array, of_data: Array) -> Array:
        """The covariance of the logarithm: the mean of all, weighted by their evidence."""
        if design.shape[0] > design.shape[1]:
            # A rotation leaves as many rows as true bins, and the rest is alike under every prior.
            whiten = _whitener(of_data)
            rows = np.asarray(np.linalg.qr(whiten @ np.column_stack([design, residual]), "r"))[:-1]
            design, residual, of_data = rows[:, :-1], rows[:, -1], np.eye(len(rows))
        broad = _on_grids(self.layout, _trend) + np.diag(self.variances)
        rest, logs = design @ broad @ design.T + of_data, []
        for step in range(_LENGTHS):
            seen = design @ self._kernel(step) @ design.T
            logs.append(list(_log_evidences(rest, seen, residual)))
        shares = np.exp(logs - np.max(logs))
        squares = shares @ _AMPLITUDES**2 / shares.sum()
        return sum((square * self._kernel(step) for step, square in enumerate(squares)), broad)

    def given(
        self,
        matrix: Array,
        data: Array,
        covariance_at: Callable[[Array], Array],
        start: Array,
        not_in_evidence: Array | float = 0.0,
    ) -> Posterior:
        """The posterior, linearised around its own mean.

        Args:
            start: a rough truth, on the reported bins.
            not_in_evidence: a part of the data's covariance that has no say in the prior.
        """
        start = start if self.fine is None else self.fine.divided(start, self.simulated)
        base = self.simulated * max(start.sum(), TINY) / self.simulated.sum()
        log = np.log(np.maximum(divide(start, base), 1e-3))
        prior: Array = np.zeros((len(log), len(log)))
        # The evidence is taken at the rough truth, and again at the mean that this gives.
        for _ in range(2):
            for step in range(_MOST_STEPS):
                around = base * np.exp(log)
                of_data, centre = covariance_at(around), around * (1 - log)
                # A bin in which no truth gives anything tells nothing, and is warned of elsewhere.
                residual = np.where(np.diagonal(of_data) > 0, data - matrix @ centre, 0.0)
                if not step:
                    prior = self._averaged(matrix * around, residual, of_data - not_in_evidence)
                of_truth = prior * np.outer(around, around)
                posterior = Posterior(matrix, of_data, around, centre, of_truth, residual)
                change = divide(posterior.mean - around, around)
                log = log + change.clip(-1, 1)
                if np.abs(change).max() < _CONVERGED:
                    break
        return posterior
