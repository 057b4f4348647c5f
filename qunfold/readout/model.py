"""Readout as a product of small clusters of qubits, at any width and never as one matrix."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import TINY, Array, Indices, Rng, finite_array
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.matrix_checks import check_probabilities, shots_per_column
from qunfold.readout import bits
from qunfold.readout.keys import QubitsLike, qubit_list

# Four or five bits a pass balance memory traffic against arithmetic.
_FOLD_BLOCK_BITS = 4

# Contrast is 1 - P(1|0) - P(0|1), and a qubit's errors grow by its inverse. Below a half they
# more than double, which earns a warning.
_POOR_CONTRAST = 0.5
# A qubit is dead if its contrast is rounding, or within three standard deviations of zero. So that
# a calibration of very few shots does not declare every qubit dead, that bound has a cap.
_NO_CONTRAST = 1e-6
_MOST_DEAD_CONTRAST = 0.2


@dataclass(frozen=True, eq=False)
class Factor:
    """The response of one cluster. `bits[0]` is the lowest bit of the matrix's indices.

    Attributes:
        copy_of: the bits of another factor, if this is a further reading of the same qubits.
    """

    bits: tuple[int, ...]
    matrix: Array
    shots: Array | None = None
    copy_of: tuple[int, ...] | None = None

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

    @property
    def mode_count(self) -> int:
        """How many shifts `modes` gives, at most."""
        return 0 if self.shots is None else self.matrix.size


def _merge_factors(factors: Sequence[Factor], most_bits: int) -> list[Factor]:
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
        self._merged: dict[int, list[Factor]] = {}

    def mapped(self, matrices: Sequence[Array]) -> Readout:
        """The product of other matrices on the same clusters."""
        return Readout([Factor(f.bits, m) for f, m in zip(self.factors, matrices, strict=True)])

    def inverse(self) -> Readout:
        """The inverse, which is the product of the inverses."""
        return self._inverse

    @cached_property
    def _inverse(self) -> Readout:
        return self.mapped([factor.inverse for factor in self.factors])

    @cached_property
    def has_inverse(self) -> bool:
        """Whether there is one that rounding has not ruined."""
        try:
            pairs = [(factor.matrix, factor.inverse) for factor in self.factors]
        except QunfoldError:
            return False
        return all(np.linalg.norm(a, 1) * np.linalg.norm(b, 1) < 1e6 for a, b in pairs)

    @cached_property
    def squared(self) -> Readout:
        """The square of each entry."""
        return self.mapped([factor.matrix**2 for factor in self.factors])

    def merged(self, most_bits: int) -> list[Factor]:
        """Neighbouring factors multiplied out into blocks of up to so many bits."""
        if most_bits not in self._merged:
            self._merged[most_bits] = _merge_factors(self.factors, most_bits)
        return self._merged[most_bits]

    @cached_property
    def chance_of_no_flip(self) -> float:
        """For the average string."""
        return math.prod(float(np.trace(f.matrix)) / len(f.matrix) for f in self.factors)

    @cached_property
    def dominance(self) -> tuple[float, float]:
        """Over all states, the least chance of a right reading, and its least odds to one other."""
        share, odds = 1.0, math.inf
        for factor in self.factors:
            right = np.diagonal(factor.matrix)
            wrong = (factor.matrix - np.diag(right)).max(axis=0)
            share, odds = share * right.min(), min(odds, (right / (wrong + TINY)).min())
        return share, odds

    def select(self, positions: Sequence[int]) -> Readout:
        """The response of counts whose bit i is this response's bit `positions[i]`.

        A bit that is listed again is read again, with flips of its own and the same calibration.
        The last readings of all bits count as simultaneous, then those before, and so on.
        """
        rounds: list[dict[int, int]] = []
        for index, bit in reversed(list(enumerate(positions))):
            if all(bit in place for place in rounds):
                rounds.append({})
            next(place for place in rounds if bit not in place)[bit] = index
        factors = []
        for group in self.groups:
            alike = defaultdict(list)
            for factor, place in product((self.factors[member] for member in group), rounds):
                kept = sorted(place.keys() & set(factor.bits), key=place.__getitem__)
                if kept:
                    selected = factor.marginal(kept, [place[bit] for bit in kept])
                    alike[tuple(map(factor.bits.index, kept))].append(selected)
            for first, *others in alike.values():
                factors += [first, *(replace(other, copy_of=first.bits) for other in others)]
        return Readout(factors)

    @cached_property
    def groups(self) -> list[list[int]]:
        """The places of the factors that share one calibration. Most stand alone."""
        groups = defaultdict(list)
        for place, factor in enumerate(self.factors):
            groups[factor.copy_of or factor.bits].append(place)
        return list(groups.values())

    @cached_property
    def positions(self) -> dict[int, tuple[int, int]]:
        """For each bit, the place of its factor, and its own place in that."""
        factors = enumerate(self.factors)
        return {bit: (place, local) for place, f in factors for local, bit in enumerate(f.bits)}

    def _with(self, matrices: Mapping[int, Array]) -> Readout:
        return self.mapped([matrices.get(place, f.matrix) for place, f in enumerate(self.factors)])

    @cached_property
    def _blocks(self) -> list[Factor]:
        return self.merged(_FOLD_BLOCK_BITS + (self.width <= 10))

    @cached_property
    def _grouping(self) -> tuple[list[int], bool]:
        """The order of dimensions that puts each block's bits side by side, and if they are so."""
        order = [bit for block in self._blocks for bit in block.bits]
        # Array dimension d is bit width - 1 - d.
        return [self.width - 1 - bit for bit in reversed(order)], order == sorted(order)

    def _apply(self, vectors: Array, transposed: bool) -> Array:
        grouped, in_order = self._grouping
        if in_order and vectors.ndim == 1 and len(self._blocks) == 2:
            low, high = self._blocks[0].matrix, self._blocks[1].matrix
            square = vectors.reshape(len(high), len(low))
            both: Array = high.T.dot(square).dot(low) if transposed else high.dot(square).dot(low.T)
            return both.ravel()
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
        if self._stacked is not None:
            shots, chances = self._stacked
            drawn = (rng.multinomial(shots, chances) / shots[:, :, None]).transpose(0, 2, 1)
            return Readout(
                [Factor(f.bits, m, f.shots) for f, m in zip(self.factors, drawn, strict=True)]
            )
        factors = []
        for group in self.groups:
            matrix = self.factors[group[0]].replica(rng).matrix
            factors += [replace(self.factors[place], matrix=matrix) for place in group]
        return Readout(factors)

    @cached_property
    def _stacked(self) -> tuple[Indices, Array] | None:
        """The shots and columns of all factors, if they can be drawn in one call."""
        size = len(self.factors[0].matrix)
        is_plain = all(type(f) is Factor and len(f.matrix) == size for f in self.factors)
        shots = [f.shots for f in self.factors if f.shots is not None and f.copy_of is None]
        if not is_plain or len(shots) < len(self.factors):
            return None
        whole = np.maximum(np.rint(shots), 1).astype(np.intp)
        return whole, np.array([factor.matrix.T for factor in self.factors])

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

    def modes(self) -> Iterator[Mode]:
        """Independent one-sigma shifts dR."""
        for group in self.groups:
            for shift in self.factors[group[0]].modes():
                yield Mode([self._with({place: shift}) for place in group])

    def shifted(self, step: float) -> Iterator[Readout]:
        """The readout moved by `step` standard deviations along each of those shifts in turn."""
        for group in self.groups:
            factor = self.factors[group[0]]
            for shift in factor.modes():
                yield self._with(dict.fromkeys(group, factor.matrix + step * shift))

    @property
    def mode_count(self) -> int:
        """How many shifts `modes` gives, at most."""
        return sum(factor.mode_count for factor in self.factors)


@dataclass(frozen=True, eq=False)
class Mode:
    """One shift of a readout: a product for each time that the shifted cluster is read."""

    terms: Sequence[Readout]

    def fold(self, truth: Array) -> Array:
        """dR @ truth."""
        return reduce(np.add, (term.fold(truth) for term in self.terms))

    def backfold(self, measured: Array) -> Array:
        """dR.T @ measured."""
        return reduce(np.add, (term.backfold(measured) for term in self.terms))


def readout_of_qubits(
    matrices: ArrayLike, shots: ArrayLike | None, qubits: QubitsLike | None
) -> Readout:
    """`shots` is one number, one a qubit, or a pair a qubit (prepared 0, prepared 1)."""
    stack = finite_array(matrices, "The qubits' matrices")
    if stack.ndim != 3 or stack.shape[1:] != (2, 2) or not len(stack):
        raise QunfoldError(f"Give a list of one 2 x 2 matrix a qubit; got shape {stack.shape}.")
    names = range(len(stack)) if qubits is None else qubit_list(qubits, len(stack))
    each = _shots_of_each(shots, len(stack))
    factors = [
        _factor((bit,), stack[bit], each[bit], f"qubit {name}") for bit, name in enumerate(names)
    ]
    return Readout(factors)


def _shots_of_each(shots: ArrayLike | None, qubits: int) -> list[ArrayLike | None]:
    given = np.asarray(shots, dtype=object)
    if given.ndim == 0:
        return [shots] * qubits
    if len(given) != qubits:
        raise QunfoldError(f"shots has {len(given)} entries, but there are {qubits} qubits.")
    return list(given)


def readout_of_clusters(
    matrices: Mapping[tuple[int, ...], ArrayLike], shots: ArrayLike | None
) -> tuple[Readout, list[int] | None]:
    """The readout, and its qubits unless they are simply 0 to n - 1."""
    if not isinstance(matrices, Mapping):
        raise QunfoldError("Give the clusters as a dict, such as {(0, 1): matrix, (2,): matrix}.")
    qubits = sorted(qubit_list([qubit for cluster in matrices for qubit in qubit_list(cluster)]))
    factors = [
        _factor(tuple(map(qubits.index, cluster)), matrix, shots, f"qubits {list(cluster)}")
        for cluster, matrix in matrices.items()
    ]
    ordered = Readout(factors).select(range(len(qubits)))
    return ordered, None if qubits[-1] == len(qubits) - 1 else qubits


def _factor(
    positions: tuple[int, ...], source: ArrayLike, shots: ArrayLike | None, owner: str
) -> Factor:
    what, size = f"The matrix of {owner}", 2 ** len(positions)
    limits.check_matrix_qubits(len(positions), "A cluster")
    matrix = finite_array(source, what)
    if matrix.shape != (size, size):
        raise QunfoldError(f"{what} must be {size} x {size}; got the shape {matrix.shape}.")
    check_probabilities(matrix, what, lossless=True)
    # Saved calibrations are rounded to single precision; folding must keep totals.
    return Factor(
        positions,
        matrix / matrix.sum(axis=0),
        None if shots is None else shots_per_column(shots, size),
    )


def flip_rates(readout: Readout) -> Array:
    """For each bit: P(1|0), P(0|1) and the uncertainty of their sum, at most."""
    rates = np.empty((readout.width, 3))
    for factor in readout.factors:
        is_one = bits.from_indices(np.arange(len(factor.matrix)), len(factor.bits)).T
        reads_one, half = is_one @ factor.matrix, len(factor.matrix) / 2
        rows = list(factor.bits)
        rates[rows, 0] = (reads_one * (1 - is_one)).sum(axis=1) / half
        rates[rows, 1] = 1 - (reads_one * is_one).sum(axis=1) / half
        rates[rows, 2] = 0.0 if factor.shots is None else factor.shots.sum() ** -0.5
    return rates


def poor_bits(rates: Array) -> list[int]:
    """Those whose readout tells little or nothing."""
    return list(np.flatnonzero(np.abs(1 - rates[:, 0] - rates[:, 1]) < _POOR_CONTRAST).tolist())


def poor_qubit_note(qubit: int, up: float, down: float, noise: float) -> str:
    """Refuse a qubit whose readout tells nothing, and name one that tells little."""
    contrast = abs(1 - up - down)
    rates = f"P(1|0) = {up:.3f}, P(0|1) = {down:.3f}"
    if contrast < max(_NO_CONTRAST, min(3 * noise, _MOST_DEAD_CONTRAST)):
        raise QunfoldError(
            f"The readout of qubit {qubit} says nothing of its state ({rates}). "
            "Leave it out of the counts, and select() the others."
        )
    return Doubt(
        "poor_qubit",
        f"The readout of qubit {qubit} is nearly dead ({rates}). Leave it out if you can.",
    )
