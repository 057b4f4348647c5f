"""IBU's derivatives for a small response, with all iterations in a few whole arrays.

Iteration by iteration, the calls would take longer than the arithmetic.
"""

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.methods.ibu_steps import Step, stacked
from qunfold.response.model import CellSlopes, Model

# Iterations x bins x bins: 8 MB an array.
_MOST_CELLS = 2**20


def is_small(response: Model, iterations: int) -> bool:
    """Whether this is the way to take."""
    return response.is_small and iterations * max(response.shape) ** 2 <= _MOST_CELLS


class SmallDerivatives(CellSlopes):
    """Both derivatives come from how the result moves with each iteration's backfolded ratio."""

    def __init__(self, response: Model, data: Array, steps: list[Step]) -> None:
        self._response, size = response, response.shape[1]
        self._before, self._inverse_folded, self._growth = stacked(steps)
        self._ratios = data * self._inverse_folded
        self._slopes = self._ratios * self._inverse_folded
        scales = self._before * response.inverse_efficiency
        # [iteration, true, true]: how one backfolded ratio moves the next, transposed. Fresh memory
        # costs more here than the arithmetic, so the same array then takes the result.
        chain = np.empty((len(steps), size, size))
        moves = chain[:-1].reshape(-1, size**2)
        np.dot(-self._slopes[1:], response.row_products, out=moves)
        # A bin that is zero stays so, however much it would grow.
        moves[:, :: size + 1] += divide(self._growth[1:], scales[1:])
        chain[-1] = np.eye(size)
        chain *= scales[:, :, None]
        later = chain[-1]
        for own in chain[-2::-1]:
            own[:] = later = own.dot(later)
        # [iteration, true, result]
        self._by_backfolded = chain

    def _summed(self, weights: Array) -> Array:
        """[measured, true, result]: the sum over iterations, weighted for each measured bin."""
        steps, size = self._before.shape
        summed: Array = weights.T.dot(self._by_backfolded.reshape(steps, -1))
        return summed.reshape(-1, size, size)

    def _by_ratio(self) -> Array:
        """[measured, iteration, result]: by each iteration's ratio of data to fold."""
        return np.asarray(self._response.matrix @ self._by_backfolded).transpose(1, 0, 2)

    @property
    def jacobian(self) -> Array:
        """By the data: a sum over iterations and true bins, of which the longer comes first."""
        matrix, weights = self._response.matrix, self._inverse_folded
        if len(weights) < matrix.shape[1]:
            rows = weights.T[:, None, :] @ self._by_ratio()
        else:
            rows = matrix[:, None, :] @ self._summed(weights)
        return np.asarray(rows[:, 0].T)

    def by_cell(self) -> Array:
        """R enters the backfold, the efficiency and the fold."""
        cells = self._summed(self._ratios)
        cells -= np.einsum("kti,kt->ti", self._by_backfolded, self._growth)
        cells -= (self._slopes.T[:, None, :] * self._before.T) @ self._by_ratio()
        return cells.transpose(2, 0, 1)

    def along(self, changes: Array) -> Array:
        """The backfold and the fold, as changes of each iteration's backfolded ratio."""
        buffer = self._before @ changes.transpose(0, 2, 1)
        buffer *= -self._slopes
        moved = buffer @ self._response.matrix
        moved += np.matmul(self._ratios, changes, out=buffer)
        by_backfolded = self._by_backfolded.reshape(self._before.size, -1)
        return np.asarray(moved.reshape(-1, self._before.size) @ by_backfolded)
