"""The shot noise that a sample does not show, because nearly all of its shots agree.

Their spread is then no fair error. It is raised to what the readout alone must give, and gains the
pseudo-count that any thinly filled count gets: one shot that disagrees.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from qunfold.core.arrays import Array, Mask, divide
from qunfold.core.seeds import generator
from qunfold.core.spectrum import pseudo_count
from qunfold.readout.model import Factor, Readout
from qunfold.readout.observables import Quantity, Table, Term, value_range
from qunfold.readout.sectors import Allowed
from qunfold.readout.shots import Shots
from qunfold.unfolding.expectations.shot_estimates import Reading, through_readout

# The readout's noise is averaged over so many of the shots.
_PROBES = 32


def unseen_variances(reading: Reading, estimates: Array, sector: Allowed | None) -> Array:
    """What each mean's variance lacks. With a sector the last is its share, and the rest ratios."""
    unseen, shots = np.zeros(len(estimates)), reading.shots
    if reading.bases is not None:
        for number, _, part in reading.by_term():
            unseen[number] += unseen_variances(part, part.estimates(None), None)[0]
        return unseen
    rates, means = reading.response._flip_rates, estimates @ shots.shares
    assert rates is not None

    def influence(each: Array) -> Array:
        if sector is None:
            return each
        ratios = divide(means[:-1], means[-1])[:, None]
        return np.vstack([divide(each[:-1] - ratios * each[-1], means[-1]), each[-1]])

    centred = influence(estimates - means[:, None])
    seen = centred**2 @ shots.counts
    steps = np.array([_step(quantity, rates) for quantity in reading.observables])
    if sector is not None:
        steps = np.append(divide(steps[:-1], means[-1]), 1.0)
    added = pseudo_count(divide(seen, steps**2)) * steps**2
    thin = np.flatnonzero(added[: len(added) - (sector is not None)])
    added[thin] *= ~_are_constant(
        [reading.observables[n] for n in thin.tolist()], shots.width, sector
    )
    if not added.any():
        return unseen
    # To first order in the flips, the variance is the sum over bits of rate x change^2.
    quantiles = (np.arange(_PROBES) + 0.5) / _PROBES
    picked, times = np.unique(np.searchsorted(shots.shares.cumsum(), quantiles), return_counts=True)
    flipped = np.array(sorted(reading.support if sector is None else range(shots.width)), np.intp)
    rows = shots.rows[picked, None] ^ np.eye(shots.width, dtype=np.uint8)[flipped]
    probes = Shots(rows.reshape(-1, shots.width), np.ones(len(picked) * len(flipped)))
    moved = replace(reading, shots=probes).estimates(sector)
    changes = influence(moved - estimates[:, picked].repeat(len(flipped), axis=1))
    chances = rates[flipped, shots.rows[picked][:, flipped]]
    weights = chances * (1 - chances) * times[:, None] / _PROBES * shots.counts.sum()
    unseen = added + (changes**2 @ weights.ravel() - seen).clip(0) * (added > 0)
    return np.asarray(unseen / shots.counts.sum() ** 2)


def _step(quantity: Quantity, rates: Array) -> float:
    """How far one shot that disagrees in its largest term moves the sum of the estimates."""
    if isinstance(quantity, Table):
        return float(np.ptp(quantity.values))
    # A reading stands for more true shots than one, by the inverse of these.
    kept = {"0": 1 - rates[:, 0], "1": 1 - rates[:, 1], "Z": np.abs(1 - rates[:, :2].sum(axis=1))}
    steps = (
        float(np.ptp(value_range([term])))
        / (math.prod(kept[x][bit] for bit, x in term.letters) or 1)
        for term in quantity
    )
    return max(steps, default=0.0)


def _are_constant(quantities: Sequence[Quantity], width: int, sector: Allowed | None) -> Mask:
    """Whether each is the same in all states of the sector, as the sector's own charge is.

    Its mean over them is then the same under any weights. A few random ones are tried.
    """
    if not quantities:
        return np.zeros(0, dtype=bool)
    rng = generator(0)
    weights = rng.uniform([0.6, 0.2], [0.8, 0.4], (width, 2))
    readout = Readout([Factor((bit,), np.linalg.inv([w, 1 - w])) for bit, w in enumerate(weights)])
    rows = rng.integers(2, size=(4, width), dtype=np.uint8)
    shots = Shots(np.vstack([rows, 1 - rows]), np.ones(8))
    parts: list[Sequence[Quantity]] = [
        [one] if isinstance(one, Table) else [[term] for term in one if term.letters]
        for one in quantities
    ]
    sums = through_readout(shots, readout, [*chain(*parts), [Term(1.0, ())]], sector)[0]
    each = np.split(divide(sums[:-1], sums[-1]), np.cumsum(list(map(len, parts)))[:-1])
    return np.array([np.ptp(means.sum(axis=0)) <= 1e-9 * np.abs(means).max() for means in each])
