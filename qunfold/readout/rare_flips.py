"""Misreadings that a calibration saw only a few times, or never.

The variance of such a count is taken from the count itself, so it is too small whenever that has
fluctuated down. The data then hold more misread shots than expected, which look like a peak.
"""

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array, divide, falling
from qunfold.readout import bits
from qunfold.readout.model import Factor, Readout

# From so many entries on, a count is as good as normal.
FEW_ENTRIES = 25
# Where one entry stands for fewer shots of a string than this, the data's own noise hides it.
_NOTICED = 0.1
# Only so many of the most frequent strings are followed, since rarer ones misread too few shots.
_STRINGS = 1024
# A variance of 1/3 observed and 2/3 expected follows the Poisson likelihood far into the tails.
EXPECTED_SHARE = 2 / 3


@dataclass(frozen=True, eq=False)
class RareFlips:
    """One for each state of a cluster that the calibration rarely read by mistake.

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


def _of_factor(factor: Factor, measured: bits.BitCounts) -> RareFlips:
    assert factor.shots is not None
    states, counts = bits.to_indices(measured.bits, factor.bits), measured.counts
    held = np.bincount(states, counts, len(factor.matrix))
    elsewhere, squares = held.sum() - held, held**2 / factor.shots
    # What one entry is worth, if it comes from any other state in the measure that the data hold.
    worth = divide(squares.sum() - squares, elsewhere)
    entries = divide(factor.matrix @ held - np.diagonal(factor.matrix) * held, worth)
    rare = np.flatnonzero((entries < FEW_ENTRIES) & (worth > _NOTICED) & (held > 0))
    if not len(rare):
        return RareFlips(np.zeros((len(counts), 0)), np.zeros(0))
    rest = measured.bits.copy()
    rest[:, list(factor.bits)] = 0
    group = bits.distinct(rest)[1]
    gained = np.bincount(group, counts)[group, None] * (states[:, None] == rare)
    shifts = (gained - counts[:, None]) * (worth[rare] / elsewhere[rare])
    is_noticed = shifts.max(axis=0) > _NOTICED
    return RareFlips(shifts[:, is_noticed], entries[rare][is_noticed].clip(0))


def rare_flips(readout: Readout, strings: bits.Bits, counts: Array) -> RareFlips | None:
    """Those that matter to some data. A calibration without any flip is a noiseless simulator's."""
    thin = [
        own for own in readout.factors if own.shots is not None and own.counts.min() < FEW_ENTRIES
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
