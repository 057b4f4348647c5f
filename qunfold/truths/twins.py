"""True bins that the response cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from qunfold.core.arrays import Array, Indices, divide
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Model

# Two columns are alike if their squared Hellinger distance is within twice what the simulation's
# statistics alone give, plus the least here, which is that of bins a thirtieth of the resolution
# apart. Past the most, so few entries were simulated that nothing can be said.
_LEAST_DISTANCE = 1e-4
_MOST_DISTANCE = 0.01


def twin_groups(response: Model) -> list[Indices]:
    """The groups of true bins whose entries are measured alike."""
    if not isinstance(response, MatrixModel):
        return []
    shapes = np.sqrt(response.matrix.clip(0) * response.inverse_efficiency.clip(0))
    distance = 1 - shapes.T @ shapes
    matched = response.column_sums(response.cells.values)
    inverse_entries = divide(response.column_sums(response.cells.variances), matched**2)
    noise = np.count_nonzero(shapes, axis=0) * inverse_entries / 8
    allowed = np.minimum(_LEAST_DISTANCE + 2 * np.add.outer(noise, noise), _MOST_DISTANCE)
    is_alike, groups = distance < allowed, []
    is_free = is_alike.sum(axis=1) > 1
    for first in np.flatnonzero(is_free):
        group = np.flatnonzero(is_alike[first] & is_free)
        if is_free[first] and len(group) > 1:
            groups.append(group)
            is_free[group] = False
    return groups


def split_covariance(groups: Sequence[Indices], truth: Array, efficiency: Array) -> Array:
    """That of sharing each group's measured entries among its bins in any way at all."""
    covariance = np.zeros((len(truth), len(truth)))
    for group in groups:
        size, seen = len(group), float(efficiency[group] @ truth[group])
        # The covariance of a flat Dirichlet distribution.
        shares = (np.eye(size) - 1 / size) / (size * (size + 1))
        scale = seen / efficiency[group]
        covariance[np.ix_(group, group)] = shares * np.outer(scale, scale)
    return covariance
