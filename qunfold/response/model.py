"""What every kind of response can do. Methods see nothing else of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from qunfold.core.arrays import Array, Indices, Rng, divide
from qunfold.core.binning import Binning

Operator: TypeAlias = Callable[[Array], Array]
# Up to this many cells, a product with the whole matrix is faster than any use of its structure.
_FEW_CELLS = 64**2


@dataclass(frozen=True, eq=False)
class Derivative:
    """How a result x moves with the response, without an array of bins^3.

    dx = sum(A @ dR @ a for A, a in folded) + sum(B @ dR.T @ b for B, b in backfolded)
         + truth @ dT + fakes @ df + reco @ d(all reconstructed entries)
    """

    folded: list[tuple[Array, Array]]
    backfolded: list[tuple[Array, Array]] = field(default_factory=list)
    truth: Array | None = None
    fakes: Array | None = None
    reco: Array | None = None
    # The bins of x that the rows stand for, if not all; the others do not move.
    bins: Indices | None = None


class Model(ABC):
    """R[measured, true] with its statistics. Vectors may be batched, one in each column."""

    shape: tuple[int, int]
    is_exact: bool

    @abstractmethod
    def fold(self, truth: Array) -> Array:
        """R @ truth."""

    @abstractmethod
    def backfold(self, measured: Array) -> Array:
        """R.T @ measured."""

    def operators(self) -> tuple[Operator, Operator]:
        """`fold` and `backfold` with the least overhead, for loops."""
        if self.shape[0] * self.shape[1] <= _FEW_CELLS:
            return self.matrix.dot, self.matrix.T.dot
        return self.fold, self.backfold

    @property
    @abstractmethod
    def matrix(self) -> Array:
        """R as an array."""

    @property
    @abstractmethod
    def truth(self) -> Array:
        """All generated entries of each true bin."""

    @property
    @abstractmethod
    def fakes(self) -> Array:
        """Reconstructed entries with no true partner."""

    @abstractmethod
    def replica(self, rng: Rng) -> Model:
        """The response that another calibration or simulation of the same size might give."""

    @abstractmethod
    def covariance(self, derivative: Derivative) -> Array:
        """The covariance of a result from the finite statistics of this response."""

    @abstractmethod
    def fold_covariance(self, truth: Array) -> Array:
        """The covariance of R @ truth over replicas."""

    @abstractmethod
    def fold_variance(self, truth: Array) -> Array:
        """The variance of each bin of R @ truth over replicas."""

    def origins(self, measured: Array, truth: Array, fakes: Array, rng: Rng) -> Array:
        """True samples that could have given these measured counts, one in each column.

        Each entry is traced back by Bayes' theorem, and entries never measured are added.
        """
        missed = truth * np.maximum(1 - self.efficiency.round(12), 0.0)
        samples = rng.poisson(missed[:, None], (len(truth), measured.shape[1])).astype(np.float64)
        for row in np.flatnonzero(measured.any(axis=1)):
            sources, chances = self._row(int(row))
            flows = np.maximum(chances * truth[sources], 0.0)
            # With the likeliest first, the draws end as soon as all entries are placed.
            order = np.argsort(-flows)[: np.count_nonzero(flows)]
            shares = np.append(flows[order], fakes[row]) / (flows.sum() + fakes[row])
            drawn = rng.multinomial(np.rint(measured[row]).astype(np.int64), shares)
            samples[sources[order]] += drawn[:, :-1].T
        return samples

    def _row(self, measured: int) -> tuple[Indices, Array]:
        return np.arange(self.shape[1]), self.matrix[measured]

    @cached_property
    def efficiency(self) -> Array:
        """The chance that an entry of each true bin is measured at all."""
        return self.backfold(np.ones(self.shape[0]))

    @cached_property
    def inverse_efficiency(self) -> Array:
        """One over that, or zero for a bin that is never measured."""
        return divide(1.0, self.efficiency)

    @cached_property
    def has_spectrum(self) -> bool:
        """Whether the truth is a simulation's. That of mere probabilities is exactly flat."""
        return len(self.truth) < 2 or bool(np.ptp(self.truth) > 1e-9 * self.truth.max())

    @cached_property
    def has_fakes(self) -> bool:
        """Whether any reconstructed entry lacks a true partner."""
        return bool(self.fakes.any())

    @cached_property
    def unreached(self) -> Indices:
        """The measured bins that no true bin leads to."""
        return np.flatnonzero(self.fold(np.ones(self.shape[1])) == 0)

    @cached_property
    def reco(self) -> Array:
        """All reconstructed entries, fakes included."""
        return self.fold(self.truth) + self.fakes

    @cached_property
    def condition_number(self) -> float:
        """The largest singular value over the smallest, leaving out true bins never measured."""
        live = self.matrix[:, self.efficiency != 0]
        singular = np.linalg.svd(live, compute_uv=False)
        full_rank = live.shape[0] >= live.shape[1] and singular[-1] > 0
        return float(singular[0] / singular[-1]) if full_rank else np.inf


def has_simulation(response: Model, binning: Binning) -> bool:
    """Whether there is a simulated truth to reweight."""
    return binning.width is None and binning.size > 1 and response.has_spectrum
