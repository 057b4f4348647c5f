"""Products of letters through the inverse of each cluster that they touch."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.qubits.means.calibration_noise import Slopes
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.observables import Letters, Terms, products
from qunfold.readout.sectors import Allowed
from qunfold.readout.shots import Shots


def by_cluster(letters: Letters, readout: Readout) -> dict[int, Letters]:
    """By the place of a cluster, the letters on it, with its bits counted from 0."""
    split: dict[int, Letters] = defaultdict(tuple)
    for bit, letter in letters:
        place, local = readout.positions[bit]
        split[place] += ((local, letter),)
    return split


def _products_of_others(factors: Array) -> Array:
    """For each row, the product of all other rows, without dividing by a possible zero."""
    ones = np.ones((1, factors.shape[1]))
    before = np.cumprod(np.vstack([ones, factors[:-1]]), axis=0)
    after = np.cumprod(np.vstack([ones, factors[:0:-1]]), axis=0)[::-1]
    return np.asarray(before * after)


def through_clusters(
    shots: Shots, readout: Readout, observables: Sequence[Terms], sector: Allowed | None = None
) -> tuple[Array, dict[int, Slopes]]:
    """Each row's unbiased estimate as [observable, row], and the slopes of the means by cluster.

    With a sector, which needs a readout of one cluster, an observable is zero outside it.
    """

    @cache
    def outcomes(place: int) -> Indices:
        return bits.to_indices(shots.rows, readout.factors[place].bits)

    @cache
    def dual(place: int, letters: Letters) -> Array:
        factor = readout.factors[place]
        states = bits.all_states(len(factor.bits))
        is_inside = True if sector is None else sector.holds(states[:, np.argsort(factor.bits)])
        return np.asarray((products(letters, states) * is_inside) @ factor.inverse)

    per_shot = np.zeros((len(observables), len(shots.counts)))
    found: dict[int, list[tuple[int, Array, Array]]] = defaultdict(list)
    for number, terms in enumerate(observables):
        for coefficient, letters in terms:
            split = by_cluster(letters, readout) or ({} if sector is None else {0: ()})
            if not split:
                per_shot[number] += coefficient
                continue
            parts = np.array([dual(place, own)[outcomes(place)] for place, own in split.items()])
            per_shot[number] += coefficient * parts.prod(axis=0)
            for (place, own), others in zip(split.items(), _products_of_others(parts), strict=True):
                inverse = readout.factors[place].inverse
                seen = np.bincount(outcomes(place), shots.shares * others, len(inverse))
                found[place].append((number, -coefficient * dual(place, own), inverse @ seen))
    slopes = {place: Slopes(*map(np.array, zip(*own, strict=True))) for place, own in found.items()}
    return per_shot, slopes
