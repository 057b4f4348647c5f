"""IBU's derivatives for a small response, with all iterations in a few whole arrays.

Iteration by iteration, the calls would take longer than the arithmetic.
"""

import numpy as np

from qunfold.core.arrays import Array
from qunfold.methods.ibu_steps import Step
from qunfold.response.model import Derivative, Model

# Iterations x bins x bins: 8 MB an array.
_MOST_CELLS = 2**20


def is_small(response: Model, iterations: int) -> bool:
    """Whether this is the way to take."""
    return response.is_small and iterations * max(response.shape) ** 2 <= _MOST_CELLS


class SmallDerivatives:
    """Both derivatives come from how the result moves with each iteration's backfolded ratio."""

    def __init__(self, response: Model, data: Array, steps: list[Step]) -> None:
        matrix, (measured, size) = response.matrix, response.shape
        befores, inverses, growths, _ = zip(*steps, strict=True)
        self._before, self._inverse_folded, self._growth = map(
            np.array, (befores, inverses, growths)
        )
        self._ratios = data * self._inverse_folded
        scales = self._before * response.inverse_efficiency
        # Fresh memory costs more here than the arithmetic, so two arrays are each used twice.
        by_backfolded = np.empty((len(steps), size, size))
        by_ratio = np.empty((len(steps), measured, size))
        # [iteration, true, true]: the derivative of the next iteration by its start, transposed.
        moves, weighted = by_backfolded[:-1], by_ratio[1:].reshape(-1, size, measured)
        np.multiply((self._ratios * -self._inverse_folded)[1:, None, :], matrix.T, out=weighted)
        np.dot(weighted.reshape(-1, measured), matrix, out=moves.reshape(-1, size))
        moves *= scales[1:, None, :]
        # A bin that is zero stays so, however much it would grow.
        moves.reshape(-1, size**2)[:, :: size + 1] += (self._growth * (self._before != 0))[1:]
        # [iteration, true, result], from the last iteration back.
        by_backfolded[-1] = np.eye(size)
        for index in reversed(range(len(moves))):
            by_backfolded[index] = moves[index].dot(by_backfolded[index + 1])
        by_backfolded *= scales[:, :, None]
        self._by_backfolded = by_backfolded
        self._by_ratio = np.matmul(matrix, by_backfolded, out=by_ratio)

    @property
    def jacobian(self) -> Array:
        """By the data."""
        return np.asarray(np.einsum("kji,kj->ij", self._by_ratio, self._inverse_folded))

    def by_response(self) -> Derivative:
        """R enters the backfold, the efficiency and the fold."""
        steps, size = self._before.shape
        cells = (self._ratios.T @ self._by_backfolded.reshape(steps, -1)).reshape(-1, size, size)
        cells -= np.einsum("kti,kt->ti", self._by_backfolded, self._growth)
        slopes = (self._ratios * self._inverse_folded).T[:, None, :] * self._before.T
        cells -= slopes @ self._by_ratio.transpose(1, 0, 2)
        return Derivative([], cells=cells.transpose(2, 0, 1))
