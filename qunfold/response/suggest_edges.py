"""`suggest_edges`: bins that are wide enough for the resolution and for the statistics."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from qunfold.core.arrays import Array, divide, real_number, whole_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError
from qunfold.response.response import Response, to_response


def suggest_edges(
    response: Response,
    purity: float = 0.5,
    stability: float = 0.5,
    entries: float = 25,
    *,
    axis: int = 0,
) -> list[float]:
    """The most bins over the whole range that all reach a purity, a stability and a size.

    The edges are among those that both sides of the response have, so fill it finely.

    Args:
        response: scaled to the data's luminosity, if `entries` is to be the data's.
        purity, stability: as `Response` defines them.
        entries: the least number of simulated entries that are measured in a bin.
        axis: of several, the one to find edges on. The others are summed over.

    Example:
        >>> import qunfold as qu
        >>> cells = [[60, 40, 0, 0], [40, 60, 0, 0], [0, 0, 60, 40], [0, 0, 40, 60]]
        >>> qu.suggest_edges(qu.Response(cells), purity=0.7)
        [0.0, 2.0, 4.0]
    """
    response = to_response(response)
    least = [real_number(purity, "purity"), real_number(stability, "stability")]
    least.append(real_number(entries, "entries"))
    rows, columns = (_ranges(side, axis) for side in (response._measured, response._true))
    edges = np.unique(columns[np.isfinite(columns)])
    edges = edges[np.isclose(edges[:, None], rows.ravel(), rtol=1e-6, atol=0).any(axis=1)]
    below = [
        (ends.mean(axis=1)[:, None] < np.append(edges, np.inf)) * 1.0 for ends in (rows, columns)
    ]
    for side in below:
        side[:, -1] = 1.0
    # The matched entries below each measured and each true edge, and last all of them.
    sums = below[0].T @ (response.matrix * response.truth) @ below[1]
    # For each edge, the best edges up to it: the most bins, and then the widest margin.
    best: dict[int, tuple[int, float, list[float]]] = {0: (0, np.inf, edges[:1].tolist())}
    for low, high in combinations(range(len(edges)), 2):
        staying = sums[high, high] - sums[low, high] - sums[high, low] + sums[low, low]
        measured, born = sums[high, -1] - sums[low, -1], sums[-1, high] - sums[-1, low]
        found = np.append(divide(staying, np.array([measured, born])), measured)
        if low in best and measured > 0 and (found >= np.multiply(least, 1 - 1e-12)).all():
            count, margin, before = best[low]
            further = count + 1, min(margin, found[:2].min()), [*before, float(edges[high])]
            best[high] = max(best.get(high, further), further)
    if len(edges) < 2 or len(edges) - 1 not in best:
        raise QunfoldError(
            f"No bins on the {len(edges)} edges that both sides share reach that purity, stability "
            "and size. Ask for less, or fill both sides with the same fine edges."
        )
    return best[len(edges) - 1][2]


def _ranges(binning: Binning, axis: int) -> Array:
    """[bin, low or high]. Bins that are only counted have the edges 0, 1, 2 and so on."""
    if binning.is_plain:
        return np.asarray(np.arange(binning.size)[:, None] + np.array([0.0, 1.0]))
    if not binning.titles:
        raise QunfoldError(f"The response has {binning}, which lie on no common axis.")
    return binning.bounds()[:, whole_number(axis, "axis", 0, len(binning.titles) - 1)]
