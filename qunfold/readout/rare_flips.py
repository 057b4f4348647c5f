"""Misreadings that a calibration saw only a few times, or never.

The variance of such a count is taken from the count itself, so it is too small whenever that has
fluctuated down. The data then hold more misread shots than expected, which look like a peak.
"""

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array, Indices, divide, falling
from qunfold.histograms.counting import WELL_FILLED
from qunfold.readout import bits
from qunfold.readout.model import Factor, Readout

# Where one entry stands for fewer shots of a string than this, the data's own noise hides it.
_NOTICED = 0.1
# Only so many of the most frequent strings are followed, since rarer ones misread too few shots.
_STRINGS = 1024
# Of one cluster, the flips that are worth most. This holds all those of four qubits.
_MOST_FLIPS = 256


@dataclass(frozen=True, eq=False)
class RareFlips:
    """The ways to misread a cluster that the calibration has few entries of.

    Attributes:
        shifts: [measured string, flip], the shots that one more entry of the calibration explains.
        entries: how many it has.
    """

    shifts: Array
    entries: Array

    @property
    def most_missing(self) -> Array:
        """By how many entries each count would be five sigma low, to within a tenth."""
        return np.asarray(12.5 + 4 * np.sqrt(self.entries))


def _by_cell(factor: Factor, held: Array) -> tuple[Indices, Array, Array]:
    """Each flip's read state, its entries, and the share of each state's shots that one moves."""
    assert factor.shots is not None
    worth = held / factor.shots
    is_rare = (factor.counts < WELL_FILLED) & ~np.eye(len(held), dtype=bool)
    read, true = np.nonzero(is_rare & np.outer(held > 0, worth > _NOTICED))
    kept = falling(worth[true])[:_MOST_FLIPS]
    read, true = read[kept], true[kept]
    return read, factor.counts[read, true], (true[:, None] == np.arange(len(held))) / factor.shots


def _by_row(factor: Factor, held: Array) -> tuple[Indices, Array, Array]:
    """The same where one cluster is the whole string, so that all flips into a state act alike."""
    assert factor.shots is not None
    elsewhere, squares = held.sum() - held, held**2 / factor.shots
    # What one entry is worth, if it comes from any other state in the measure that the data hold.
    worth = divide(squares.sum() - squares, elsewhere)
    entries = divide(factor.matrix @ held - np.diagonal(factor.matrix) * held, worth).clip(0)
    read = np.flatnonzero((entries < WELL_FILLED) & (worth > _NOTICED) & (held > 0))
    shares = (read[:, None] != np.arange(len(held))) * (worth[read] / elsewhere[read])[:, None]
    return read, entries[read], shares


def _of_factor(factor: Factor, measured: bits.BitCounts) -> RareFlips:
    states, counts = bits.to_indices(measured.bits, factor.bits), measured.counts
    held = np.bincount(states, counts, len(factor.matrix)).astype(np.float64)
    find = _by_row if len(factor.bits) == measured.width else _by_cell
    read, entries, shares = find(factor, held)
    if not len(read):
        return RareFlips(np.zeros((len(counts), 0)), entries)
    # A flip moves shots among the strings that agree in all other bits.
    others = measured.bits.copy()
    others[:, list(factor.bits)] = 0
    group, lost = bits.distinct(others)[1], counts[:, None] * shares.T[states]
    gained = np.zeros(lost.shape)
    np.add.at(gained, group, lost)
    shifts = gained[group] * (states[:, None] == read) - lost
    is_noticed = shifts.max(axis=0) > _NOTICED
    return RareFlips(shifts[:, is_noticed], entries[is_noticed])


def with_unseen_entries(readout: Readout) -> Readout | None:
    """The readout with one more entry in each empty cell of its calibration, if there is any."""
    factors = readout.factors
    if all(own.shots is None or own.matrix.all() for own in factors):
        return None
    shots = (np.inf if own.shots is None else own.shots for own in factors)
    return readout.mapped(
        [own.matrix + (own.matrix == 0) / n for own, n in zip(factors, shots, strict=True)]
    )


def rare_flips(readout: Readout, strings: bits.Bits, counts: Array) -> RareFlips | None:
    """Those that matter to some data. A calibration without any flip is a noiseless simulator's."""
    thin = [
        own for own in readout.factors if own.shots is not None and own.counts.min() < WELL_FILLED
    ]
    if not thin or readout.chance_of_no_flip == 1:
        return None
    places = falling(counts)[:_STRINGS]
    leading = bits.BitCounts(strings[places], counts[places].clip(0))
    parts = [_of_factor(factor, leading) for factor in thin]
    if not len(entries := np.concatenate([own.entries for own in parts])):
        return None
    shifts = np.zeros((len(counts), len(entries)))
    shifts[places] = np.hstack([own.shifts for own in parts])
    return RareFlips(shifts, entries)
