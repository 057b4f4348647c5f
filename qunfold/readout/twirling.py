"""Twirled readout (van den Berg, Minev and Temme, arXiv:2012.09738).

X gates on a random mask before the measurement, undone in the counts, turn any readout into one
distribution q of error strings: R[measured, true] = q(measured XOR true).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qunfold.core.arrays import Array, Rng, divide
from qunfold.core.errors import Doubt, QunfoldError, located
from qunfold.readout import bits
from qunfold.readout.counts import Counts, CountsLike, to_counts
from qunfold.readout.keys import key_width, parse_keys
from qunfold.readout.model import Factor, Readout
from qunfold.readout.model_fitting import FALSE_ALARM
from qunfold.readout.shots import Shots

# Up to here q is kept whole, as far as a result has the covariance of all its bins.
WHOLE_QUBITS = 10
# Beyond, it is a product of clusters of at most this many, which have 63 free chances.
_LARGEST_CLUSTER = 6
# With fewer batches than this, the spread between them is known to worse than a quarter.
_FEW_BATCHES = 8
# A variance that is too small by this factor makes an error bar a fifth too short.
_DISPERSED = 1.5


def walsh_transform(values: Array) -> Array:
    """Along the last axis: for each s, the sum of values[x] (-1)^(the ones in x AND s)."""
    size = values.shape[-1]
    rows = values.reshape(-1, size)
    for _ in range(size.bit_length() - 1):
        even, odd = rows[:, 0::2], rows[:, 1::2]
        rows = np.hstack([even + odd, even - odd])
    return rows.reshape(values.shape)


def _matrix_of(chances: Array) -> Array:
    states = np.arange(len(chances))
    return np.asarray(chances[states[:, None] ^ states])


@dataclass(frozen=True, eq=False)
class TwirledFactor(Factor):
    """A cluster whose columns all hold the same chances, from the same shots."""

    def replica(self, rng: Rng) -> Factor:
        assert self.shots is not None
        shots = max(round(self.shots[0]), 1)
        return replace(self, matrix=_matrix_of(rng.multinomial(shots, self.matrix[:, 0]) / shots))

    def modes(self) -> Iterator[Array]:
        assert self.shots is not None
        chances = self.matrix[:, 0]
        for error in np.flatnonzero(chances):
            shift = (np.arange(len(chances)) == error) - chances
            yield _matrix_of(shift * np.sqrt(chances[error] / self.shots[0]))

    @property
    def mode_count(self) -> int:
        return int(np.count_nonzero(self.matrix[:, 0]))


def _correlated_pairs(errors: Shots) -> list[tuple[int, int]]:
    """The pairs of bits whose errors fail a G test of independence, the most significant first."""
    from scipy.special import chdtri, xlogy

    flipped, shots = errors.rows.astype(np.float64), errors.counts.sum()
    both = (flipped.T * errors.counts) @ flipped
    first, second = np.diagonal(both)[:, None], np.diagonal(both)[None, :]
    seen = np.array([both, first - both, second - both, shots - first - second + both]).clip(0)
    expected = np.array([a * b for b in (second, shots - second) for a in (first, shots - first)])
    statistic = 2 * xlogy(seen, divide(seen * shots, expected[[0, 2, 1, 3]])).sum(axis=0)
    limit = chdtri(1, FALSE_ALARM / (errors.width * (errors.width - 1) / 2))
    pairs = np.argwhere(np.triu(statistic, 1) > limit).tolist()
    return sorted(((a, b) for a, b in pairs), key=lambda pair: -statistic[pair])


def error_clusters(errors: Shots) -> tuple[list[tuple[int, ...]], list[tuple[int, int]]]:
    """The groups of bits that are modelled together, and the correlated pairs that are not."""
    if errors.width <= WHOLE_QUBITS:
        return [tuple(range(errors.width))], []
    cluster_of: dict[int, tuple[int, ...]] = {bit: (bit,) for bit in range(errors.width)}
    left_out = []
    for first, second in _correlated_pairs(errors):
        joined = tuple(sorted({*cluster_of[first], *cluster_of[second]}))
        if len(joined) <= _LARGEST_CLUSTER:
            cluster_of |= dict.fromkeys(joined, joined)
        else:
            left_out.append((first, second))
    return sorted(set(cluster_of.values())), left_out


def twirled_readout(errors: Shots, clusters: Sequence[tuple[int, ...]]) -> Readout:
    """The readout that some error strings describe."""
    factors = []
    for cluster in clusters:
        size = 2 ** len(cluster)
        chances = np.bincount(bits.to_indices(errors.rows, cluster), errors.shares, size)
        shots = np.full(size, errors.counts.sum())
        factors.append(TwirledFactor(cluster, _matrix_of(chances.astype(np.float64)), shots))
    return Readout(factors)


def few_masks_notes(shots: Shots | None) -> list[str]:
    """A warning if the masks are too few to tell how far they are from a whole twirl."""
    if shots is None or not 0 < shots.batches < _FEW_BATCHES:
        return []
    return [
        Doubt(
            "twirl_spread",
            f"The shots were twirled in only {shots.batches} independent batches of masks, whose "
            "spread gives no reliable error. Take 32 masks or more.",
        )
    ]


def dispersion_notes(shots: Shots | None) -> list[str]:
    """A warning for distributions, whose errors take all shots as independent."""
    if shots is None or shots.batches < 2:
        return []
    from scipy.special import chdtri

    # The bits may all fluctuate together, so they count as one.
    by_chance = chdtri(shots.batches - 1, FALSE_ALARM) / (shots.batches - 1)
    dispersion = shots.dispersion()
    if dispersion < max(_DISPERSED, by_chance):
        return []
    return [
        Doubt(
            "twirl_spread",
            f"The twirling masks differ by {dispersion:.1f} times the variance of their shots, "
            "and a distribution's errors leave that out. Take more masks, or use expectations().",
        )
    ]


def untwirl(counts: Iterable[CountsLike], masks: Sequence[str]) -> dict[str, float]:
    """Give the counts of a twirled circuit, from those read under each mask.

    Args:
        counts: a list, with what was read under each mask.
        masks: for each, a bit string with a 1 wherever an X gate came before the measurement.

    Returns:
        The counts with those bits flipped back. The dict remembers each mask's shots, so that
        errors cover their spread.
    """
    given = [to_counts(given_counts) for given_counts in counts]
    each = [found for found in given if found is not None]
    if isinstance(masks, str) or not len(masks) == len(given) == len(each) > 0:
        raise QunfoldError("Give a list of counts, and a list with the mask of each.")
    with located("The masks"):
        width, is_stated = key_width(list(masks))
        if not is_stated:
            raise QunfoldError("Write each as a bit string of the full width.")
        rows = parse_keys(list(masks), width)
    batches = []
    for number, (outcome, mask) in enumerate(zip(each, rows, strict=True)):
        with located(f"The counts of mask {number}"):
            read = outcome.on_qubits(each[0].qubits or outcome.qubits or ()).at_width(width)
        batches.append(bits.BitCounts(read.bits ^ mask, read.counts))
    shots = Shots.of_batches(batches)
    if len(rows) == len(bits.distinct(rows)[0]) == 2**width:
        # Every mask was taken once, so none was drawn at random.
        shots = replace(shots, batch=None)
    return Counts.of_twirled(shots, each[0].qubits).to_dict()
