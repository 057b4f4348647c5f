"""Bit strings of any length, held as rows of bits. Column i is bit i."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qunfold.core.arrays import Array, Indices, whole_number
from qunfold.core.errors import QunfoldError

Bits: TypeAlias = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class BitCounts:
    """Distinct strings and how often each was seen."""

    bits: Bits
    counts: Array

    @classmethod
    def of_vector(cls, vector: Array) -> BitCounts:
        """The filled entries of a vector over all states."""
        filled = np.flatnonzero(vector)
        return cls(from_indices(filled, len(vector).bit_length() - 1), vector[filled])

    @property
    def width(self) -> int:
        """The number of bits in a string."""
        return int(self.bits.shape[1])

    def dense(self) -> Array:
        """The counts of all 2^width strings."""
        vector = np.zeros(2**self.width)
        vector[to_indices(self.bits)] = self.counts
        return vector

    def at(self, strings: Bits) -> Array:
        """The counts of some strings; zero for those that are not here."""
        places = distinct(np.concatenate([self.bits, strings]))[1]
        held, wanted = places[: len(self.bits)], places[len(self.bits) :]
        return np.bincount(held, self.counts, len(places))[wanted].astype(np.float64)

    def marginal(self, positions: Sequence[int]) -> BitCounts:
        """The counts of some bits, summed over all others."""
        return tally(self.bits[:, list(positions)], self.counts)

    def to_dict(self) -> dict[str, float]:
        """{bit string: count}."""
        return dict(zip(to_strings(self.bits), self.counts.tolist(), strict=True))


def to_indices(bits: Bits, columns: Sequence[int] | None = None) -> Indices:
    """The number that some columns of each row spell, the first being the lowest bit."""
    chosen = bits if columns is None else bits[:, list(columns)]
    indices: Indices = chosen @ (1 << np.arange(chosen.shape[1], dtype=np.intp))
    return indices


def from_indices(indices: Indices, width: int) -> Bits:
    """The rows of bits of some numbers."""
    octets = indices.astype("<u8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(octets, axis=1, count=width, bitorder="little")


def all_states(width: int) -> Bits:
    """All 2^width strings, in numerical order."""
    return from_indices(np.arange(2**width), width)


def to_strings(bits: Bits) -> list[str]:
    """Each row as text, bit 0 rightmost."""
    text, width = (bits[:, ::-1] + np.uint8(48)).tobytes().decode(), bits.shape[1]
    return [text[start : start + width] for start in range(0, len(text), width)]


def to_words(bits: Bits) -> NDArray[np.uint64]:
    """Each row packed into 64-bit words, the lowest first."""
    octets = np.zeros((len(bits), -(-bits.shape[1] // 64) * 8), dtype=np.uint8)
    packed = np.packbits(bits, axis=1, bitorder="little")
    octets[:, : packed.shape[1]] = packed
    return octets.view("<u8")


def from_words(words: NDArray[np.uint64], width: int) -> Bits:
    """The inverse of `to_words`."""
    octets = np.ascontiguousarray(words, dtype="<u8").view(np.uint8)
    return np.unpackbits(octets, axis=1, count=width, bitorder="little")


def distinct(bits: Bits) -> tuple[Bits, Indices]:
    """The distinct rows in numerical order, and the place of each given row among them."""
    words = to_words(bits)
    order = np.lexsort(words.T)
    is_new = np.ones(len(bits), dtype=bool)
    is_new[1:] = (words[order[1:]] != words[order[:-1]]).any(axis=1)
    places = np.empty(len(bits), dtype=np.intp)
    places[order] = np.cumsum(is_new) - 1
    return bits[order[is_new]], places


def tally(bits: Bits, weights: Array | None = None) -> BitCounts:
    """Count equal rows together."""
    rows, places = distinct(bits)
    return BitCounts(rows, np.bincount(places, weights, len(rows)).astype(np.float64))


def marginal_bins(width: int, positions: Sequence[int]) -> Indices:
    """For each state, its bin in the distribution of only some bits."""
    kept = [whole_number(bit, "A bit", 0, width - 1) for bit in positions]
    if not kept or len(set(kept)) < len(kept):
        raise QunfoldError("Name each bit to keep once, and at least one.")
    return to_indices(all_states(width), kept)
