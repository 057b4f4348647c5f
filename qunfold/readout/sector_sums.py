"""Means of observables that are zero outside a sector, through the inverse of many clusters.

The sector is taken as the paths through a graph that has one layer of edges for each cluster.
A node is what must be remembered of the clusters so far, such as their number of ones. A sum over
all strings of the sector then takes a time that follows the edges, and not the strings.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.core.compiling import compiled
from qunfold.core.errors import QunfoldError
from qunfold.core.parallel import in_threads
from qunfold.readout import bits
from qunfold.readout.means import Slopes, by_cluster
from qunfold.readout.model import Readout
from qunfold.readout.observables import Terms, products
from qunfold.readout.sectors import Allowed, Charge
from qunfold.readout.shots import Shots

# Each edge costs three multiplications for each string seen and each term: seconds, at this limit.
_MOST_EDGES = 2**18

Clusters: TypeAlias = Sequence[tuple[int, ...]]
# From a node and a layer to the next node of each state of the cluster that may follow.
Step: TypeAlias = Callable[[Any, int], dict[int, Hashable]]

# Strings go through the graph this many at a time, which keeps all nodes in the cache.
_BLOCK = 32


def _by_charges(charges: Sequence[Charge], clusters: Clusters) -> tuple[Hashable, Step]:
    """A node is the number of ones that each charge still lacks."""
    is_counted = [
        np.array([np.isin(cluster, c.positions) for c in charges]) for cluster in clusters
    ]
    ones = [bits.all_states(counted.shape[1]).astype(np.intp) @ counted.T for counted in is_counted]
    to_come = np.cumsum([counted.sum(axis=1) for counted in is_counted[::-1]], axis=0)[::-1]
    to_come = np.vstack([to_come[1:], np.zeros(len(charges))])
    is_parity = np.array([charge.is_parity for charge in charges])

    def step(still_needed: tuple[int, ...], layer: int) -> dict[int, Hashable]:
        left = np.array(still_needed) - ones[layer]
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
        return {state: frozenset(rests) for state, rests in following.items()}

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


@compiled
def _spread(source: Array, target: Array, weights: Array, letter: float) -> None:
    for place in range(_BLOCK):
        target[place] += letter * weights[place] * source[place]


@compiled
def _sum_paths(
    edges: Indices,
    inverses: Array,
    cells: Indices,
    shares: Array,
    letters: Array,
    coefficients: Array,
    owners: Indices,
    wants_slopes: bool,
) -> tuple[Array, Array]:
    """The estimates [observable, string], and their means' derivatives by `inverses`.

    A row is one true state of one cluster. `edges` holds (from, to, row), `letters[term, row]` the
    term's eigenvalue there, and `cells[row, string]` the place of inverse[true, read].
    """
    nodes, (rows, strings) = edges[-1, 1] + 1, cells.shape
    estimates = np.zeros((owners[-1] + 1, strings))
    slopes = np.zeros((owners[-1] + 1, len(inverses)))
    ahead, behind = np.empty((nodes, _BLOCK)), np.empty((nodes, _BLOCK))
    weights, through = np.zeros((rows, _BLOCK)), np.empty((rows, _BLOCK))
    for start in range(0, strings, _BLOCK):
        size = min(_BLOCK, strings - start)
        for row in range(rows):
            for place in range(size):
                weights[row, place] = inverses[cells[row, start + place]]
        for term in range(len(owners)):
            ahead[:], ahead[0] = 0.0, coefficients[term]
            for edge in range(len(edges)):
                source, target, row = edges[edge, 0], edges[edge, 1], edges[edge, 2]
                _spread(ahead[source], ahead[target], weights[row], letters[term, row])
            for place in range(size):
                estimates[owners[term], start + place] += ahead[-1, place]
            if not wants_slopes:
                continue
            behind[:], behind[-1], through[:] = 0.0, 1.0, 0.0
            for edge in range(len(edges) - 1, -1, -1):
                source, target, row = edges[edge, 0], edges[edge, 1], edges[edge, 2]
                _spread(behind[target], behind[source], weights[row], letters[term, row])
                _spread(behind[target], through[row], ahead[source], letters[term, row])
            for row in range(rows):
                for place in range(size):
                    string = start + place
                    slopes[owners[term], cells[row, string]] += shares[string] * through[row, place]
    return estimates, slopes


def through_sector(
    shots: Shots,
    readout: Readout,
    observables: Sequence[Terms],
    sector: Allowed,
    wants_slopes: bool,
) -> tuple[Array, dict[int, Slopes]]:
    """As `through_clusters`, for any number of clusters."""
    factors = readout.factors
    sizes = np.array([len(factor.matrix) for factor in factors])
    first_row, first_cell = np.cumsum(sizes) - sizes, np.cumsum(sizes**2) - sizes**2
    source, target, layer, state = sector_edges(sector, [factor.bits for factor in factors]).T
    edges = np.column_stack([source, target, first_row[layer] + state])
    inverses = np.concatenate([factor.inverse.ravel() for factor in factors])
    listed = [(number, term) for number, terms in enumerate(observables) for term in terms]
    letters = np.ones((len(listed), sizes.sum()))
    for row, (_, term) in zip(letters, listed, strict=True):
        for place, local in by_cluster(term.letters, readout).items():
            states = bits.all_states(len(factors[place].bits))
            row[first_row[place] :][: sizes[place]] = products(local, states)
    coefficients = np.array([term.coefficient for _, term in listed])
    terms = letters, coefficients, np.array([number for number, _ in listed]), wants_slopes

    def work(rows: slice) -> tuple[Array, Array]:
        cells = [
            first + size * np.arange(size)[:, None] + bits.to_indices(shots.rows[rows], factor.bits)
            for factor, first, size in zip(factors, first_cell, sizes, strict=True)
        ]
        return _sum_paths(edges, inverses, np.vstack(cells), shots.shares[rows], *terms)

    estimates, parts = zip(*in_threads(work, len(shots.counts), 32 * _BLOCK), strict=True)
    by_inverse, slopes = np.sum(parts, axis=0), {}
    for place, (factor, size) in enumerate(
        zip(factors, sizes, strict=True) if wants_slopes else ()
    ):
        row = by_inverse[:, first_cell[place] :][:, : size**2].reshape(-1, size)
        # The inverse moves by -inverse @ dR @ inverse.
        measured = np.tile(-factor.inverse, (len(observables), 1))
        means = np.repeat(np.arange(len(observables)), size)
        slopes[place] = Slopes(means, measured, row @ factor.inverse.T)
    return np.hstack(estimates), slopes
