"""True bins that the response cannot tell apart."""

import numpy as np

from qunfold.core.arrays import Indices, divide
from qunfold.core.doubts import Doubt
from qunfold.histograms.binning import Binning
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


def twin_notes(response: Model, binning: Binning) -> list[str]:
    """Warnings about true bins between which the data cannot decide."""
    groups = twin_groups(response)
    if groups:
        alike = np.isin(np.arange(binning.size), np.concatenate(groups))
        text = (
            f"The response cannot tell the true bins {binning.name_bins(alike)} apart. Only their "
            "sum is measured, and the errors assume that the split is about the simulation's. "
            "Merge them, or quote the bounds."
        )
        return [Doubt("unresolved_bins", text, alike)]
    true = np.count_nonzero(response.efficiency)
    measured = response.shape[0] - len(response.unreached)
    if true <= measured:
        return []
    text = (
        f"{measured} measured bins cannot fix {true} true bins, so part of the result is the "
        "prior, and its errors assume a smooth reweighting of it. Merge true bins."
    )
    return [Doubt("underdetermined", text)]
