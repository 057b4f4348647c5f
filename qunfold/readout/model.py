"""Readout as a product of small clusters of qubits, at any width and never as one matrix."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Rng
from qunfold.core.errors import QunfoldError
from qunfold.readout import bits

# Four or five bits a pass balance memory traffic against arithmetic.
_FOLD_BLOCK_BITS = 4


@dataclass(frozen=True, eq=False)
class Factor:
    """The response of one cluster. `bits[0]` is the lowest bit of the matrix's indices."""

    bits: tuple[int, ...]
    matrix: Array
    shots: Array | None = None

    @classmethod
    def of_counts(cls, positions: Sequence[int], counts: Array) -> Factor:
        """From calibration counts [measured, prepared]."""
        shots = counts.sum(axis=0)
        return cls(tuple(positions), counts / shots, shots)

    @property
    def counts(self) -> Array:
        """The calibration counts, or the probabilities of a factor that is known exactly."""
        return self.matrix if self.shots is None else self.matrix * self.shots

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the matrix."""
        try:
            return np.linalg.inv(self.matrix)
        except np.linalg.LinAlgError:
            raise QunfoldError(
                f"The response of bits {list(self.bits)} is singular: some of their states are "
                "read alike. Calibrate again, or leave those qubits out."
            ) from None

    def marginal(self, kept: Sequence[int], renamed: Sequence[int]) -> Factor:
        """The response of some bits, summed over all that the others did."""
        size = len(self.matrix)
        states = bits.from_indices(np.arange(size), len(self.bits))
        reduced = bits.to_indices(states, [self.bits.index(bit) for bit in kept])
        merge = np.zeros((2 ** len(kept), size))
        merge[reduced, np.arange(size)] = 1.0
        factor = Factor.of_counts(renamed, merge @ self.counts @ merge.T)
        return replace(factor, shots=None) if self.shots is None else factor

    def replica(self, rng: Rng) -> Factor:
        """Another calibration with as many shots."""
        if self.shots is None:
            return self
        shots = np.maximum(np.rint(self.shots), 1).astype(np.int64)
        return replace(self, matrix=rng.multinomial(shots, self.matrix.T).T / shots)

    def modes(self) -> Iterator[Array]:
        """Independent one-sigma shifts of the matrix, which add up to its covariance."""
        if self.shots is None:
            return
        for measured, prepared in np.argwhere(self.matrix > 0):
            column = self.matrix[:, prepared]
            shift = np.zeros_like(self.matrix)
            shift[:, prepared] = -column
            shift[measured, prepared] += 1.0
            yield shift * math.sqrt(column[measured] / self.shots[prepared])

    def variance_along(self, gradient: Array) -> float:
        """The variance of a number whose derivative by this matrix is `gradient`."""
        if self.shots is None:
            return 0.0
        centred = gradient - (gradient * self.matrix).sum(axis=0)
        return float((centred**2 * self.matrix / self.shots).sum())


def merge_factors(factors: Sequence[Factor], most_bits: int) -> list[Factor]:
    """Neighbouring factors multiplied out into blocks of up to `most_bits` bits."""
    blocks: list[Factor] = []
    for factor in factors:
        if blocks and len(blocks[-1].bits) + len(factor.bits) <= most_bits:
            low = blocks.pop()
            size = len(low.matrix) * len(factor.matrix)
            joint = factor.matrix[:, None, :, None] * low.matrix[None, :, None, :]
            factor = Factor(low.bits + factor.bits, joint.reshape(size, size))
        blocks.append(factor)
    return blocks


class Readout:
    """Clusters that are read independently of each other."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = tuple(sorted(factors, key=lambda factor: min(factor.bits)))
        self.width = sum(len(factor.bits) for factor in self.factors)
        self.is_exact = all(factor.shots is None for factor in self.factors)

    def mapped(self, matrices: Sequence[Array]) -> Readout:
        """The product of other matrices on the same clusters."""
        return Readout([Factor(f.bits, m) for f, m in zip(self.factors, matrices, strict=True)])

    def inverse(self) -> Readout:
        """The inverse, which is the product of the inverses."""
        return self.mapped([factor.inverse for factor in self.factors])

    def select(self, positions: Sequence[int]) -> Readout:
        """The response of counts whose bit i is this response's bit `positions[i]`."""
        place = {bit: index for index, bit in enumerate(positions)}
        factors = []
        for factor in self.factors:
            kept = sorted(place.keys() & set(factor.bits), key=place.__getitem__)
            if kept:
                factors.append(factor.marginal(kept, [place[bit] for bit in kept]))
        return Readout(factors)

    @cached_property
    def _blocks(self) -> list[Factor]:
        return merge_factors(self.factors, _FOLD_BLOCK_BITS + (self.width <= 10))

    def _apply(self, vectors: Array, transposed: bool) -> Array:
        order = [bit for block in self._blocks for bit in block.bits]
        # Array dimension d is bit width - 1 - d; this puts each block's bits side by side.
        grouped = [self.width - 1 - bit for bit in reversed(order)]
        in_order = order == sorted(order)
        cube, state = (2,) * self.width, vectors
        if not in_order:
            state = state.reshape(*cube, -1).transpose(*grouped, self.width)
        buffers = [np.empty(vectors.size) for _ in self._blocks[:2]]
        # Each pass multiplies the leading block and rotates it to the end, in one BLAS call.
        for step, block in enumerate(reversed(self._blocks)):
            size = len(block.matrix)
            out = buffers[step % 2].reshape(-1, size)
            matrix = block.matrix if transposed else block.matrix.T
            state = np.matmul(state.reshape(size, -1).T, matrix, out=out)
        if not in_order:
            state = state.reshape(-1, *cube).transpose(0, *(1 + np.argsort(grouped)))
        return state.reshape(vectors.shape[::-1]).T

    def fold(self, truth: Array) -> Array:
        """R @ truth, for vectors over all states."""
        return self._apply(truth, transposed=False)

    def backfold(self, measured: Array) -> Array:
        """R.T @ measured."""
        return self._apply(measured, transposed=True)

    @cached_property
    def condition_number(self) -> float:
        """That of the whole matrix."""
        return math.prod(float(np.linalg.cond(factor.matrix)) for factor in self.factors)

    def replica(self, rng: Rng) -> Readout:
        """Another calibration with as many shots."""
        return Readout([factor.replica(rng) for factor in self.factors])

    def read(self, shots: bits.Bits, rng: Rng) -> bits.Bits:
        """What is read of each row of true bits."""
        read = np.empty_like(shots)
        for factor in self.factors:
            true, size = bits.to_indices(shots, factor.bits), len(factor.matrix)
            # Column k's cumulative sums run from k to k + 1, so one search serves all columns.
            cumulative = (np.cumsum(factor.matrix, axis=0) + np.arange(size)).ravel(order="F")
            found = np.searchsorted(cumulative, true + rng.random(len(true)), side="right")
            outcomes = np.clip(found - true * size, 0, size - 1)
            read[:, list(factor.bits)] = bits.from_indices(outcomes, len(factor.bits))
        return read

    def read_counts(self, true: bits.BitCounts, rng: Rng) -> bits.BitCounts:
        """What is read of whole numbers of true shots."""
        shots = np.repeat(true.bits, true.counts.astype(np.intp), axis=0)
        return bits.tally(self.read(shots, rng))

    def modes(self) -> Iterator[Readout]:
        """Independent one-sigma shifts dR, each of which is a product too."""
        matrices = [factor.matrix for factor in self.factors]
        for place, factor in enumerate(self.factors):
            for shift in factor.modes():
                yield self.mapped([*matrices[:place], shift, *matrices[place + 1 :]])

    def shifted(self, step: float) -> Iterator[Readout]:
        """The readout moved by `step` standard deviations along each of those shifts in turn."""
        matrices = [factor.matrix for factor in self.factors]
        for place, factor in enumerate(self.factors):
            for shift in factor.modes():
                moved = factor.matrix + step * shift
                yield self.mapped([*matrices[:place], moved, *matrices[place + 1 :]])

    @property
    def mode_count(self) -> int:
        """How many shifts `modes` gives, at most."""
        return sum(factor.matrix.size for factor in self.factors if factor.shots is not None)
