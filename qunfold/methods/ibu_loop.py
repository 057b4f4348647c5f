"""The iterations of IBU: the one loop for all bins, for all states and for lists of strings.

It is the deconvolution of Richardson and Lucy, which D'Agostini brought to unfolding (1995).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from qunfold.core.arrays import Array, along_rows, divide
from qunfold.core.binning import Binning
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Model, Operator, has_simulation

# Left to decay below this, empty bins would reach subnormal numbers, which are very slow.
_EMPTIED = 1e-150
# Past this many bins, a batch takes long enough to repay a smaller copy of the response.
_MANY_BINS = 256
# That copy is made through a dense array, which stays within 64 MB.
_MOST_COPIED_CELLS = 2**22


def iterate(
    fold: Operator, backfold: Operator, data: Array, prior: Array, reweight: Operator | None = None
) -> Iterator[Array]:
    """The values after each iteration, without end. Negative data count as zero.

    Args:
        backfold: the transpose of `fold`, divided by the efficiency.
        reweight: makes the next prior from the values, which otherwise are that prior themselves.
    """
    data = np.maximum(data, 0.0)
    while True:
        values = backfold(divide(data, fold(prior)))
        values *= prior
        values[np.abs(values) < _EMPTIED] = 0.0
        yield values
        prior = values if reweight is None else reweight(values)


def after(iterations: int, steps: Iterator[Array]) -> Array:
    """The values after so many of the steps."""
    return next(islice(steps, iterations - 1, None))


def iterate_on_bins(response: Model, data: Array, prior: Array) -> Iterator[Array]:
    """The iterations for one set of data, or for one in each column."""
    inverse_efficiency = along_rows(response.inverse_efficiency, data)
    prior = along_rows(prior, data)
    if data.ndim == 2 and len(data) > _MANY_BINS and isinstance(response, MatrixModel):
        response, data = _without_empty_rows(response, data.clip(0))
    fold, backfold = response.operators()
    return iterate(fold, lambda ratios: backfold(ratios) * inverse_efficiency, data, prior)


def _without_empty_rows(response: MatrixModel, data: Array) -> tuple[Model, Array]:
    """Bins that are empty in a whole batch add nothing to a step, and a peaked state has many."""
    is_filled = data.any(axis=1)
    if not 0 < is_filled.mean() < 0.7 or math.prod(response.shape) > _MOST_COPIED_CELLS:
        return response, data
    rows, true = np.where(is_filled, is_filled.cumsum() - 1, -1), response.shape[1]
    return response.merged(rows, np.arange(true), (int(is_filled.sum()), true)), data[is_filled]


def rough_estimate(response: Model, binning: Binning, data: Array) -> Array:
    """Ten iterations from the simulation, or from a flat truth, for a fit to start from."""
    is_simulated = has_simulation(response, binning)
    prior = np.maximum(response.truth, 0.0) if is_simulated else np.ones(binning.size)
    return after(10, iterate_on_bins(response, data, prior + 1e-6 * prior.mean())).clip(0)
