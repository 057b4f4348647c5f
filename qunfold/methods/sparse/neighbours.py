"""A readout, and its inverse, between two lists of bit strings.

The compiled loops are imported late, since they load numba.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qunfold.core.arrays import Array
from qunfold.core.parallel import in_threads
from qunfold.readout import bits
from qunfold.readout.model import Factor, Readout
from qunfold.response.model import Operator

# Clusters are multiplied out into tables of this many bits: 128 kB each, which stay in the cache.
_BLOCK_BITS = 7
# For fewer strings than this, making such tables would take longer than using them.
_FEW_STRINGS, _SMALL_BLOCK_BITS = 1500, 5
# Pairs of strings between which fewer shots than this are expected to move are left out. The
# tests hold the result to within 0.5 % of that with all pairs.
_LEAST_FLOW = 0.003


class Lookup:
    """The entries of a product between some true and some read strings."""

    def __init__(self, readout: Readout, true: bits.Bits, read: bits.Bits) -> None:
        self._bits = _SMALL_BLOCK_BITS if len(read) < _FEW_STRINGS else _BLOCK_BITS
        blocks = readout.merged(self._bits)
        sizes = np.array([len(block.matrix) for block in blocks])
        self.codes, true_codes = _codes(blocks, read), _codes(blocks, true)
        self.starts = (np.cumsum(sizes**2) - sizes**2 + true_codes * sizes).astype(np.uint32)
        self.staying = self.starts + true_codes

    def tables(self, readout: Readout, transposed: bool = False) -> Array:
        """The blocks' matrices, column after column."""
        blocks = readout.merged(self._bits)
        return np.concatenate([block.matrix.ravel("C" if transposed else "F") for block in blocks])


def _codes(blocks: list[Factor], strings: bits.Bits) -> NDArray[np.uint16]:
    # Single precision holds these small whole numbers exactly, and lets BLAS add them up.
    weights = np.zeros((strings.shape[1], len(blocks)), dtype=np.float32)
    for place, block in enumerate(blocks):
        weights[block.bits, place] = 2.0 ** np.arange(len(block.bits))
    pieces = np.array_split(strings, 1 + strings.size // 2**22)
    return np.concatenate(
        [(piece.astype(np.float32) @ weights).astype(np.uint16) for piece in pieces]
    )


@lru_cache(maxsize=2)
def _flip_odds(readout: Readout) -> Array:
    """For each distance, a bound on the odds of one such string against a correct reading."""
    per_bit = []
    for factor in readout.factors:
        states = np.arange(len(factor.matrix))
        distance = np.maximum(np.bitwise_count(states[:, None] ^ states), 1)
        odds = factor.matrix / np.maximum(np.diagonal(factor.matrix), 1e-6)
        np.fill_diagonal(odds, 0.0)
        per_bit += [(odds ** (1.0 / distance)).max()] * len(factor.bits)
    products = np.cumprod([1.0, *sorted(per_bit, reverse=True)])
    return np.maximum.accumulate(products[::-1])[::-1].copy()


class Folds(NamedTuple):
    """The products with a response, and with its transpose."""

    fold: Operator
    backfold: Operator


class Neighbours:
    """R[read, true] for the pairs that matter, as a sparse matrix.

    `true` must come by falling `seen`, the shots in which each is expected to be read rightly.
    """

    def __init__(self, readout: Readout, true: bits.Bits, seen: Array, read: bits.Bits) -> None:
        from qunfold.methods.sparse import compiled_loops

        self.lookup = lookup = Lookup(readout, true, read)
        tables, words, odds = lookup.tables(readout), bits.to_words(read), _flip_odds(readout)
        staying = tables[lookup.staying].prod(axis=1)
        weights = seen / np.maximum(staying, 1e-300)
        padded = np.pad(
            bits.to_words(true), [(0, -len(true) % compiled_loops.CHUNK), (0, 0)], "edge"
        )
        chunked = padded.reshape(-1, compiled_loops.CHUNK, words.shape[1]).transpose(0, 2, 1).copy()
        shared = np.bitwise_and.reduce(chunked, axis=2).T.copy()
        fixed = ~(np.bitwise_or.reduce(chunked, axis=2).T.copy() ^ shared)
        truths = (chunked, shared, fixed, lookup.starts, tables, seen, weights, odds, _LEAST_FLOW)

        def search(rows: slice) -> tuple[compiled_loops.Integers, compiled_loops.Integers]:
            return compiled_loops.find_pairs(words[rows], lookup.codes[rows], *truths)

        lengths, trues = zip(*in_threads(search, len(read), 1024), strict=True)
        # Unsigned indices spare numba its check for negative ones.
        self.pointers = np.cumsum(np.concatenate([[0], *lengths])).astype(np.uint32)
        self.trues, self.size = np.concatenate(trues).view(np.uint32), len(true)
        self.folds = self._filled(tables)

    def _filled(self, tables: Array) -> Folds:
        from qunfold.methods.sparse.compiled_loops import backfold, fold, pair_chances

        pairs = self.pointers, self.trues
        chances = pair_chances(tables, self.lookup.starts, self.lookup.codes, *pairs)
        return Folds(partial(fold, chances, *pairs), partial(backfold, chances, *pairs, self.size))

    def replica(self, readout: Readout) -> Folds:
        """The same pairs under other matrices on the same clusters."""
        return self._filled(self.lookup.tables(readout))


def _entries(lookup: Lookup, tables: Array) -> Array:
    from qunfold.methods.sparse import compiled_loops

    def rows(chosen: slice) -> Array:
        return compiled_loops.table_rows(tables, lookup.starts[chosen], lookup.codes)

    piece = 1 + 2**19 // len(lookup.codes)
    return np.concatenate(in_threads(rows, len(lookup.starts), piece))


def inverse_rows(readout: Readout, true: bits.Bits, read: bits.Bits) -> Array:
    """The entries [true, read] of the response's inverse."""
    lookup = Lookup(readout, true, read)
    return _entries(lookup, lookup.tables(readout.inverse(), transposed=True))


def inverse_diagonal(readout: Readout, strings: bits.Bits) -> Array:
    """What one shot of each string adds to the inverse of that same string."""
    lookup = Lookup(readout, strings, strings)
    return np.asarray(lookup.tables(readout.inverse())[lookup.staying].prod(axis=1))


def response_rows(readout: Readout, true: bits.Bits, read: bits.Bits) -> Array:
    """The entries P(read | true), as [true, read]."""
    lookup = Lookup(readout, true, read)
    return _entries(lookup, lookup.tables(readout))


def folded_values(readout: Readout, truth: bits.BitCounts, read: bits.Bits) -> Array:
    """What a truth is expected to give in some strings. Its rows are held 128 MB at a time."""
    step, folded = 1 + 2**24 // len(read), np.zeros(len(read))
    for start in range(0, len(truth.counts), step):
        piece = slice(start, start + step)
        folded += truth.counts[piece] @ response_rows(readout, truth.bits[piece], read)
    return folded
