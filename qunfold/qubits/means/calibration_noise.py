"""How means move with a calibration that many circuits share, and the covariance from that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.readout import bits
from qunfold.readout.model import Factor, Readout
from qunfold.readout.shots import Shots
from qunfold.readout.twirling import walsh_transform

# Derivatives are multiplied out this many numbers at a time, which is 32 MB.
_CELLS_AT_ONCE = 2**22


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
        own = [origins[bit] for bit in factor.bits]
        place = self._readout.positions[own[0]][0]
        whole = self._readout.factors[place]
        if whole.shots is None:
            return
        if tuple(own) != whole.bits:
            # The factor is the cluster summed over its other bits, each column by its shots.
            states = bits.all_states(len(whole.bits))
            kept = bits.to_indices(states, [whole.bits.index(bit) for bit in own])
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
                covariance[np.ix_(moved, moved)] += shifts @ shifts.T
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
