"""A sector as the paths through a graph that has one layer of edges for each cluster.

A node is what must be remembered of the clusters so far, such as their number of ones. A sum over
all strings of the sector then takes a time that follows the edges, and not the strings.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from qunfold.core.arrays import Indices
from qunfold.core.errors import QunfoldError
from qunfold.readout import bits
from qunfold.readout.sectors import Allowed, Charge

# Each edge costs three multiplications for each string seen and each term: seconds, at this limit.
_MOST_EDGES = 2**18

Clusters: TypeAlias = Sequence[tuple[int, ...]]
# From a node and a layer to the next node of each state of the cluster that may follow.
Step: TypeAlias = Callable[[Any, int], dict[int, Hashable]]


def _by_charges(charges: Sequence[Charge], clusters: Clusters) -> tuple[Hashable, Step]:
    """A node is the number of ones that each charge still lacks."""
    is_counted = [np.array([np.isin(own, c.positions) for c in charges]) for own in clusters]
    ones = [bits.all_states(own.shape[1]).astype(np.intp) @ own.T for own in is_counted]
    to_come = np.cumsum([own.sum(axis=1) for own in is_counted[::-1]], axis=0)[::-1]
    to_come = np.vstack([to_come[1:], np.zeros(len(charges))])
    is_parity = np.array([charge.is_parity for charge in charges])

    def step(lacking: tuple[int, ...], layer: int) -> dict[int, Hashable]:
        left = np.array(lacking) - ones[layer]
        left = np.where(is_parity, left % 2, left)
        can_end = ((left >= 0) & (left <= to_come[layer])).all(axis=1)
        return {state: tuple(left[state].tolist()) for state in np.flatnonzero(can_end).tolist()}

    return tuple(charge.value for charge in charges), step


def _by_strings(strings: bits.Bits, clusters: Clusters) -> tuple[Hashable, Step]:
    """A node is the set of endings that are still possible."""

    def step(endings: frozenset[tuple[int, ...]], layer: int) -> dict[int, Hashable]:
        following: dict[int, set[tuple[int, ...]]] = {}
        for ending in endings:
            following.setdefault(ending[0], set()).add(ending[1:])
        return {state: frozenset(own) for state, own in following.items()}

    states = np.array([bits.to_indices(strings, cluster) for cluster in clusters]).T
    return frozenset(map(tuple, states.tolist())), step


def sector_edges(sector: Allowed, clusters: Clusters) -> Indices:
    """Rows of (from, to, layer, the cluster's state). All paths lead from node 0 to the last."""
    if sector.strings is None:
        start, step = _by_charges(sector.charges, clusters)
    else:
        start, step = _by_strings(sector.strings[sector.holds(sector.strings)], clusters)
    edges: list[tuple[int, int, int, int]] = []
    nodes, count = {start: 0}, 1
    for layer in range(len(clusters)):
        following: dict[Hashable, int] = {}
        for node, number in nodes.items():
            for state, after in step(node, layer).items():
                edges.append(
                    (number, following.setdefault(after, count + len(following)), layer, state)
                )
            if len(edges) > _MOST_EDGES:
                raise QunfoldError(
                    f"{sector.name} ties too many distant bits together to be summed over. Number "
                    "the bits so that those of one charge are close, or give fewer conditions."
                )
        nodes, count = following, count + len(following)
    if not nodes:
        raise QunfoldError(f"{sector.name} holds no string: its conditions contradict each other.")
    return np.array(edges, dtype=np.intp)
