"""The truths that describe the data, and a method's mean square error over them.

All their laws are normal, so that mean has a closed form and no toy is drawn. The symbols are those
of docs/uncertainties.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, root
from qunfold.core.chi_square import Chi2
from qunfold.core.linalg import principal_axes, ridged
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.solution import SparseSolution
from qunfold.readout.pseudo_counts import pseudo_counts
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.reweighting import Posterior, Reweighting


class Ensemble(ABC):
    """The law of the truth and of the fold's errors, given the data. It is worked out when asked.

    Attributes:
        undersmoothing: how many times a scan counts the non-closure.
    """

    undersmoothing: float

    def __init__(self, problem: Problem) -> None:
        self.problem, self.data = problem, problem.measured

    @property
    @abstractmethod
    def truth(self) -> Array:
        """The mean, on the reported bins."""

    @property
    @abstractmethod
    def noise(self) -> Array:
        """V, the covariance of the data around their expectation."""

    @property
    @abstractmethod
    def fold_covariance(self) -> Array:
        """E, the covariance of that expectation."""

    @property
    def inside_bins(self) -> Array | float:
        """What the shape inside bins adds to E for a truth on the reported bins."""
        return 0.0

    @abstractmethod
    def test_truths(self, noise: Callable[[Array], Array]) -> tuple[Array, Array]:
        """A few truths that stand for all in a scan, and their expected data, as columns.

        Args:
            noise: gives columns of ± some independent errors.
        """

    @abstractmethod
    def mean_square_error(
        self, values: Array, jacobian: Callable[[], Array], resolution: Array | None = None
    ) -> Array:
        """M, for a result with this derivative by the data; against smeared truths if asked."""


class AroundInverse(Ensemble):
    """Bit strings have no order, so nothing is assumed: the truths scatter around the inverse."""

    undersmoothing = 1.0

    def inverted(self, vectors: Array) -> Array:
        """The inverse of the response, times a vector or columns."""
        return self.problem.readout.inverse().fold(vectors)

    @cached_property
    def truth(self) -> Array:
        return self.inverted(self.data.values - self.problem.offset)

    @cached_property
    def noise(self) -> Array:
        data = self.data
        added = pseudo_counts(data.values / data.entry_weights) * data.entry_weights
        return data.covariance_at(data.values.clip(0) + added)

    @cached_property
    def fold_covariance(self) -> Array:
        return self.problem.covariance(self.truth)

    @cached_property
    def covariance(self) -> Array:
        """C, that of the inverse."""
        return self.inverted(self.inverted(self.noise + self.fold_covariance).T)

    def test_truths(self, noise: Callable[[Array], Array]) -> tuple[Array, Array]:
        expected = self.data.values[:, None] + noise(root(self.data.variances))
        return self.inverted(expected - self.problem.offset[:, None]), expected

    def mean_square_error(
        self, values: Array, jacobian: Callable[[], Array], resolution: Array | None = None
    ) -> Array:
        truth, covariance = self.truth, self.covariance
        if resolution is not None:
            truth, covariance = resolution @ truth, resolution @ covariance @ resolution.T
        return np.asarray(covariance + np.outer(values - truth, values - truth))


class Reweighted(Ensemble):
    """A spectrum's truths are reweightings of the simulated one, on its finest bins."""

    # This non-closure rests on an assumption, so the choice leans towards less of it; see Kuusela,
    # EPFL thesis 7118 (2016), on undersmoothing.
    undersmoothing = 2.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._fine = problem.fine

    @cached_property
    def _matrix(self) -> Array:
        problem, fine = self.problem, self._fine
        return problem.matrix if fine is None else problem.fakes.put_back(fine.model.matrix)

    def _fold(self, truths: Array) -> Array:
        response = self.problem.response if self._fine is None else self._fine.model
        return self.problem.fakes.put_back(response.fold(truths))

    def _reported(self, rows: Array) -> Array:
        return rows if self._fine is None else self._fine.summing() @ rows

    def _noise_at(self, truth: Array) -> Array:
        return self.data.covariance_at((self._matrix @ truth + self.problem.offset).clip(0))

    @property
    def _of_fakes(self) -> Array:
        """The part of E that is the shape of the fakes."""
        shift = self.problem.fakes_shift(self.problem.rough_truth)
        return np.outer(shift, shift)

    @cached_property
    def _posterior(self) -> Posterior:
        problem = self.problem
        # An empty bin of the rough truth would be far from the mean, in the logarithm.
        least = np.minimum(self.data.mean_weight, problem.rough_truth.mean())
        # The shift by the fakes is made from the data's own difference from the simulation. Fitted,
        # a pull of many standard deviations on it would stand in for that difference. So it is a
        # "consider parameter" (Schmidt's Kalman filter): it adds its error, and is not fitted.
        fitted = self.fold_covariance - self._of_fakes
        return Reweighting.of(problem).given(
            self._matrix,
            self._fold,
            self.data.values - problem.offset,
            lambda truth: ridged(self._noise_at(truth)) + fitted,
            np.maximum(problem.rough_truth, least),
        )

    @cached_property
    def truth(self) -> Array:
        return self._reported(self._posterior.mean)

    @cached_property
    def noise(self) -> Array:
        return self._noise_at(self._posterior.around)

    @cached_property
    def fold_covariance(self) -> Array:
        return self.problem.covariance(self.problem.rough_truth)

    @property
    def inside_bins(self) -> Array | float:
        if self._fine is None:
            return 0.0
        by_shape = self._matrix - self.problem.matrix @ self._fine.summing()
        shift = by_shape @ self._posterior.mean
        return np.asarray(
            np.outer(shift, shift) + by_shape @ self._posterior.covariance @ by_shape.T
        )

    @property
    def fit(self) -> Chi2:
        """Of the mean truth against the data, with the chi-square that noise alone would leave.

        How far that truth lies from the simulation is no fault of the response, and does not count.
        """
        posterior = replace(self._posterior, of_data=self._posterior.of_data + self._of_fakes)
        weighted = posterior.weighted(posterior.residual)
        fitted = np.vdot(posterior.matrix.T, posterior.by_data)
        return Chi2(float(weighted @ posterior.of_data @ weighted), float(len(weighted) - fitted))

    def test_truths(self, noise: Callable[[Array], Array]) -> tuple[Array, Array]:
        axes = principal_axes(self._posterior.covariance)[0]
        truths = self._posterior.mean[:, None] + axes @ noise(np.ones(axes.shape[1]))
        return self._reported(truths), self._matrix @ truths + self.problem.offset[:, None]

    def mean_square_error(
        self, values: Array, jacobian: Callable[[], Array], resolution: Array | None = None
    ) -> Array:
        posterior, by_data, noise = self._posterior, jacobian(), self.noise

        def wanted(rows: Array) -> Array:
            return self._reported(rows) if resolution is None else resolution @ self._reported(rows)

        of_noise = by_data @ noise
        from_noise = of_noise @ posterior.weighted(posterior.residual)
        bias = values - from_noise - wanted(posterior.mean)
        gain = posterior.weighted(wanted(posterior.with_data) + of_noise)
        # Joseph's form again: what the gain leaves of the prior, of the noise and of the fold.
        unseen = wanted(np.eye(len(posterior.mean))) - gain @ self._matrix
        left = by_data - gain
        spread = unseen @ posterior.prior @ unseen.T + left @ noise @ left.T
        spread += gain @ self.fold_covariance @ gain.T
        return np.asarray(np.outer(bias, bias) + spread + of_noise @ by_data.T)


def around_inverse_on_strings(solution: SparseSolution) -> Uncertainty:
    """The M of `AroundInverse`, as the variance of each string and a matrix of the covered ones."""
    (exact, variances), (leading, covariance) = solution.inverse(), solution.covered_inverse()
    bias = solution.values[solution.covered] - leading
    return Uncertainty(
        variances + (solution.values - exact) ** 2, covariance + np.outer(bias, bias)
    )


def find_ensemble(problem: Problem) -> Ensemble:
    """Bit strings whose response has no inverse are taken as the bins of a spectrum."""
    if problem.strings is not None or (problem.is_calibrated and problem.readout.has_inverse):
        return AroundInverse(problem)
    return Reweighted(problem)
