"""A result on the observed strings, listed over all states in numerical order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices
from qunfold.readout import bits
from qunfold.readout.pseudo_counts import pseudo_counts
from qunfold.uncertainty.smearing import Smearing

if TYPE_CHECKING:
    from qunfold.result.result import Result


def _reordered(find: Callable[[], Smearing], order: Indices) -> Smearing:
    own, both = find(), np.ix_(order, order)
    return Smearing(own.resolution[both], own.offset[order], own.remainder[both])


def over_all_states(result: Result) -> Result:
    """The states that were never read are zero, within the non-closure that they are given."""
    bins = result._bins
    if bins.strings is None or bins.width > limits.LISTED_QUBITS:
        return result
    states, size = bits.to_indices(bins.strings), bins.binning.size
    order = np.argsort(states[bins.covered])

    def spread(numbers: Array, others: Array | float = 0.0) -> Array:
        whole = np.full((*numbers.shape[:-1], size), others)
        whole[..., states] = numbers
        return whole

    counts = np.maximum(result.values.round(), 1.0)
    unseen = pseudo_counts(spread(counts)) if result._budget else 0.0
    budget = {
        name: replace(
            own,
            variances=spread(own.variances, unseen * (name == "nonclosure")),
            covariance=own.covariance[np.ix_(order, order)],
            with_total=None if own.with_total is None else spread(own.with_total),
            shifts=None if own.shifts is None else spread(own.shifts),
        )
        for name, own in result._budget.items()
    }
    find = result._find_smearing
    requested = tuple(states[list(bins.requested)].tolist())
    return replace(
        result,
        values=spread(result.values),
        _bins=replace(bins, strings=None, leading=states[bins.covered][order], requested=requested),
        _budget=budget,
        _find_smearing=find and partial(_reordered, find, order),
    )
