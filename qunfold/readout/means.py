"""Means of observables through the exact inverse of a readout, and how they move with it.

Under a twirl, each Z string is its parity in the data over that in the calibration.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from qunfold.core.arrays import Array, Indices, root
from qunfold.core.errors import QunfoldError, listing
from qunfold.readout import bits
from qunfold.readout.model import Factor, Readout
from qunfold.readout.observables import Letters, Quantity, Table, Terms, eigenvalues, products
from qunfold.readout.sectors import Allowed
from qunfold.readout.shots import Shots
from qunfold.readout.twirling import walsh_transform

# Derivatives are multiplied out this many numbers at a time, which is 32 MB.
_CELLS_AT_ONCE = 2**22

# A product of k projectors is a sum of 2^k Z strings, as is a sector of k qubits.
MOST_PROJECTED = 20
# A parity that is divided by must lie this many of its errors above zero.
_RESOLVED = 3.0


class Slopes(NamedTuple):
    """Derivatives by one cluster's matrix, which for ten qubits has a million cells.

    That of mean i is the sum of outer(measured[r], prepared[r]) over all r with means[r] == i.
    """

    means: Indices
    measured: Array
    prepared: Array


class CalibrationNoise(ABC):
    """Gathers the derivatives of `size` means."""

    @abstractmethod
    def add(self, factor: Factor, origins: Sequence[int], slopes: Slopes) -> None:
        """Those by a factor of a circuit whose bit i is the calibration's bit `origins[i]`."""

    @abstractmethod
    def covariance(self) -> Array:
        """That of all the means."""


class ClusterNoise(CalibrationNoise):
    """Each column of each cluster is a multinomial draw of its own."""

    def __init__(self, readout: Readout, size: int) -> None:
        self._readout, self._size = readout, size
        self._first_of = {place: group[0] for group in readout.groups for place in group}
        self._slopes: dict[int, list[Slopes]] = defaultdict(list)

    def add(self, factor: Factor, origins: Sequence[int], slopes: Slopes) -> None:
        calibrated = [origins[bit] for bit in factor.bits]
        place = self._readout.positions[calibrated[0]][0]
        whole = self._readout.factors[place]
        if whole.shots is None:
            return
        if tuple(calibrated) != whole.bits:
            # The factor is the cluster summed over its other bits, each column by its shots.
            states = bits.all_states(len(whole.bits))
            kept = bits.to_indices(states, [whole.bits.index(bit) for bit in calibrated])
            weights = whole.shots / np.bincount(kept, whole.shots)[kept]
            slopes = Slopes(
                slopes.means, slopes.measured[:, kept], slopes.prepared[:, kept] * weights
            )
        self._slopes[self._first_of[place]].append(slopes)

    def covariance(self) -> Array:
        from scipy.sparse import csr_array

        covariance = np.zeros((self._size, self._size))
        for place, parts in self._slopes.items():
            factor = self._readout.factors[place]
            assert factor.shots is not None
            means, measured, prepared = map(np.concatenate, zip(*parts, strict=True))
            moved, row = np.unique(means, return_inverse=True)
            summing = csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
            centres, cells = measured @ factor.matrix, np.argwhere(factor.matrix > 0)
            step = 1 + _CELLS_AT_ONCE // len(row)
            for start in range(0, len(cells), step):
                read, true = cells[start : start + step].T
                shifts = summing @ ((measured[:, read] - centres[:, true]) * prepared[:, true])
                shifts *= np.sqrt(factor.matrix[read, true] / factor.shots[true])
                for rows in np.array_split(
                    np.arange(len(moved)), 1 + len(moved) ** 2 // _CELLS_AT_ONCE
                ):
                    covariance[np.ix_(moved[rows], moved)] += shifts[rows] @ shifts.T
        return covariance


class TwirlNoise(CalibrationNoise):
    """All clusters come from the same error strings, so each string's influence is gathered."""

    def __init__(self, errors: Shots, size: int) -> None:
        self._errors = errors
        self.influence = np.zeros((size, len(errors.counts)))

    def add(self, factor: Factor, origins: Sequence[int], slopes: Slopes) -> None:
        # The chance of an error e stands in all cells [x XOR e, x].
        spectrum = walsh_transform(slopes.measured) * walsh_transform(slopes.prepared)
        by_error = walsh_transform(spectrum) / len(factor.matrix)
        seen = bits.to_indices(self._errors.rows, [origins[bit] for bit in factor.bits])
        for mean in np.unique(slopes.means):
            self.influence[mean] += by_error[slopes.means == mean].sum(axis=0)[seen]

    def covariance(self) -> Array:
        return self._errors.covariance(self.influence)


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
            parts = np.array(
                [dual(place, local)[outcomes(place)] for place, local in split.items()]
            )
            per_shot[number] += coefficient * parts.prod(axis=0)
            for (place, local), others in zip(
                split.items(), _products_of_others(parts), strict=True
            ):
                inverse = readout.factors[place].inverse
                seen = np.bincount(outcomes(place), shots.shares * others, len(inverse))
                found[place].append((number, -coefficient * dual(place, local), inverse @ seen))
    slopes = {
        place: Slopes(*map(np.array, zip(*rows, strict=True))) for place, rows in found.items()
    }
    return per_shot, slopes


def through_table(shots: Shots, readout: Readout, table: Array) -> tuple[Array, dict[int, Slopes]]:
    """The same for one function, given in every state."""
    true, slopes = readout.inverse().fold(shots.pooled().dense() / shots.counts.sum()), {}
    for place, factor in enumerate(readout.factors):
        # [state of the other bits, state of the cluster]
        axes, last = [shots.width - 1 - bit for bit in factor.bits[::-1]], -len(factor.bits)
        values, chances = (
            np.moveaxis(vector.reshape((2,) * shots.width), axes, range(last, 0)).reshape(
                -1, len(factor.matrix)
            )
            for vector in (table, true)
        )
        if len(values) > len(factor.matrix):
            values, chances = np.eye(len(factor.matrix)), values.T @ chances
        slopes[place] = Slopes(np.zeros(len(values), np.intp), -values @ factor.inverse, chances)
    return readout.inverse().backfold(table)[None, bits.to_indices(shots.rows)], slopes


def _of_function(
    shots: Shots, errors: Shots, under_z: Letters, positions: list[int], function: Array
) -> Array:
    """For Z letters times a function of other bits: the estimates, then the errors' influence."""
    signs = [products(under_z, sample.rows) for sample in (shots, errors)]
    states = [bits.to_indices(sample.rows, positions) for sample in (shots, errors)]
    in_data, in_errors = (
        walsh_transform(np.bincount(state, sample.shares * sign, len(function)).astype(np.float64))
        for sample, sign, state in zip((shots, errors), signs, states, strict=True)
    )
    weights = walsh_transform(function) / len(function)
    is_used = np.abs(weights) > 1e-12 * np.abs(weights).max()
    noise = root((1 - in_errors**2) / errors.counts.sum())
    if (is_used & (in_errors <= _RESOLVED * noise)).any():
        touched = sorted([*positions, *(bit for bit, _ in under_z)])
        raise QunfoldError(
            f"The readout leaves too little of the parity of bits {listing(touched)} for the "
            "calibration to resolve. Calibrate with more shots, or take fewer qubits."
        )
    inverse = is_used / np.where(is_used, in_errors, 1.0)
    estimates = signs[0] * walsh_transform(weights * inverse)[states[0]]
    influence = -signs[1] * walsh_transform(weights * in_data * inverse**2)[states[1]]
    return np.concatenate([estimates, influence])


def _of_term(shots: Shots, errors: Shots, letters: Letters) -> Array:
    projected = [bit for bit, letter in letters if letter != "Z"]
    if len(projected) > MOST_PROJECTED:
        raise QunfoldError(
            f"Under a twirl, a term may have at most {MOST_PROJECTED} letters 0 and 1. For the "
            "chance of a whole string, use unfold() with `strings`."
        )
    function = np.zeros(2 ** len(projected))
    function[sum(int(dict(letters)[bit]) << place for place, bit in enumerate(projected))] = 1.0
    under_z = tuple(pair for pair in letters if pair[1] == "Z")
    return _of_function(shots, errors, under_z, projected, function)


def through_twirl(
    shots: Shots, errors: Shots, observables: Sequence[Quantity], sector: Allowed | None
) -> tuple[Array, Array]:
    """Each row's estimate, and each error string's influence on the mean, as [observable, row]."""

    def of_one(quantity: Quantity) -> Array:
        if sector is None and not isinstance(quantity, Table):
            each = (weight * _of_term(shots, errors, letters) for weight, letters in quantity)
            return sum(each, np.zeros(len(shots.counts) + len(errors.counts)))
        table = tabulated(quantity, shots.width, sector)
        return _of_function(shots, errors, (), list(range(shots.width)), table)

    estimates, influence = np.hsplit(np.array(list(map(of_one, observables))), [len(shots.counts)])
    return estimates, influence


def tabulated(quantity: Quantity, width: int, sector: Allowed | None) -> Array:
    """Its value in every state, with zero outside the sector."""
    states = bits.all_states(width)
    return np.asarray(eigenvalues(quantity, states) * (sector is None or sector.holds(states)))
