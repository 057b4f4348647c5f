"""Compiled loops over pairs of bit strings.

A string comes twice: packed into words, for distances, and as one code a block of clusters.
P(read | true) is the product over blocks of tables[starts[block, true code] + read code].
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qunfold.core.arrays import Array
from qunfold.core.compiling import compiled

Packed: TypeAlias = NDArray[np.uint64]
Integers: TypeAlias = NDArray[np.integer[Any]]

# True strings are passed over this many at a time, which fills a few vector registers.
CHUNK = 32
# A string that explains a shot this much less well than another does is no candidate for it.
_RIVAL = 0.03
# Nor is one that moves fewer shots than this, which is rounding beside a single shot.
_HOPELESS = 1e-14


@compiled
def _ones(word: np.uint64) -> np.int64:
    """The number of set bits; LLVM turns this into one instruction."""
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@compiled
def _chance(tables: Array, starts: Integers, true: int, codes: Integers, read: int) -> float:
    chance = 1.0
    for block in range(codes.shape[1]):
        chance *= tables[starts[true, block] + codes[read, block]]
    return chance


@compiled
def _distances(words: Packed, read: int, chunked: Packed, chunk: int, out: Integers) -> None:
    out[:] = 0
    for word in range(words.shape[1]):
        of_read = words[read, word]
        for place in range(CHUNK):
            out[place] += _ones(of_read ^ chunked[chunk, word, place])


@compiled
def _least_distances(
    words: Packed, read: int, shared: Packed, fixed: Packed, out: Integers
) -> None:
    """For each chunk, the differing bits among those on which all its strings agree."""
    out[:] = 0
    for word in range(words.shape[1]):
        of_read = words[read, word]
        for chunk in range(len(out)):
            out[chunk] += _ones((of_read ^ shared[word, chunk]) & fixed[word, chunk])


@compiled
def find_pairs(
    words: Packed,
    codes: Integers,
    chunked: Packed,
    shared: Packed,
    fixed: Packed,
    starts: Integers,
    tables: Array,
    seen: Array,
    weights: Array,
    odds: Array,
    least_flow: float,
) -> tuple[Integers, Integers]:
    """For each read string, the true strings that matter to it: (how many, which).

    True strings come by falling `seen`; `weights` is that over their chance to be read rightly,
    and `odds[d]` bounds the odds of d flips. A pair matters if it moves `least_flow` shots, or
    if a string seen more than once rivals the best other explanation of the read one.
    """
    lengths, found = np.zeros(len(words), np.int64), np.empty(1024, np.int32)
    flows, candidates = np.empty(len(seen)), np.empty(len(seen), np.int32)
    distances, nearest = np.empty(CHUNK, np.int64), np.empty(len(chunked), np.int64)
    used = 0
    for read in range(len(words)):
        count, rival = 0, _HOPELESS
        _least_distances(words, read, shared, fixed, nearest)
        for chunk in range(len(chunked)):
            first = chunk * CHUNK
            cut = min(rival, least_flow) if seen[first] > 1.5 else least_flow
            if nearest[chunk] > 0 and seen[first] * odds[nearest[chunk]] < cut:
                continue
            _distances(words, read, chunked, chunk, distances)
            for true in range(first, min(first + CHUNK, len(seen))):
                distance = distances[true - first]
                if distance > 0 and seen[true] * odds[distance] < cut:
                    continue
                flow = weights[true] * _chance(tables, starts, true, codes, read)
                if distance == 0:
                    flow = np.inf
                elif seen[true] > 1.5:
                    rival = max(rival, _RIVAL * flow)
                    cut = min(rival, least_flow)
                elif flow < least_flow:
                    continue
                flows[count], candidates[count] = flow, true
                count += 1
        if used + count > len(found):
            found = np.concatenate((found, np.empty(len(found) + count, np.int32)))
        for place in range(count):
            if flows[place] >= min(rival, least_flow):
                found[used] = candidates[place]
                used += 1
                lengths[read] += 1
    return lengths, found[:used]


@compiled
def pair_chances(
    tables: Array, starts: Integers, codes: Integers, pointers: Integers, trues: Integers
) -> Array:
    """P(read | true) of each pair, given in compressed rows."""
    chances = np.empty(len(trues))
    for read in range(len(codes)):
        for pair in range(pointers[read], pointers[read + 1]):
            chances[pair] = _chance(tables, starts, trues[pair], codes, read)
    return chances


@compiled
def fold(chances: Array, pointers: Integers, trues: Integers, truth: Array) -> Array:
    """Those rows times a vector or columns. For few strings, scipy's checks take longer."""
    folded = np.zeros((len(pointers) - 1, *truth.shape[1:]))
    for read in range(len(folded)):
        pairs = range(pointers[read], pointers[read + 1])
        if truth.ndim == 1:
            total = 0.0
            for pair in pairs:
                total += chances[pair] * truth[trues[pair]]
            folded[read] = total
        else:
            for pair in pairs:
                chance, true = chances[pair], trues[pair]
                for column in range(truth.shape[1]):
                    folded[read, column] += chance * truth[true, column]
    return folded


@compiled
def backfold(chances: Array, pointers: Integers, trues: Integers, size: int, data: Array) -> Array:
    """The same with their transpose, which has `size` rows."""
    sums = np.zeros((size, *data.shape[1:]))
    for read in range(len(pointers) - 1):
        for pair in range(pointers[read], pointers[read + 1]):
            chance, true = chances[pair], trues[pair]
            if data.ndim == 1:
                sums[true] += chance * data[read]
            else:
                for column in range(data.shape[1]):
                    sums[true, column] += chance * data[read, column]
    return sums


@compiled
def table_rows(tables: Array, starts: Integers, codes: Integers) -> Array:
    """The products of table entries for all pairs, as [true, read]."""
    rows = np.empty((len(starts), len(codes)))
    for true in range(len(starts)):
        for read in range(len(codes)):
            rows[true, read] = _chance(tables, starts, true, codes, read)
    return rows
