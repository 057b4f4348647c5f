"""The part of the non-closure for strings that may be nothing but rare flips of a fuller one."""

from collections.abc import Iterator

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.histograms.counting import EXPECTED_SHARE
from qunfold.readout.rare_flips import RareFlips
from qunfold.uncertainty.estimator import Estimator


def false_peak_shifts(estimator: Estimator, flips: RareFlips | None) -> Iterator[Array]:
    """Shifts of the values, whose outer products add up to what the response's error lacks.

    Each flip's count is given the variance that it would have if its fullest target were empty.
    """
    if flips is None:
        return
    for start in range(0, len(flips.entries), estimator.toys_per_chunk):
        chunk = slice(start, start + estimator.toys_per_chunk)
        moved, entries = estimator.moved_by(flips.shifts[:, chunk]), flips.entries[chunk]
        missing = divide(estimator.values[moved.argmax(axis=0)].clip(0), moved.max(axis=0).clip(0))
        may_be_false = missing < flips.most_missing[chunk]
        # Beside a real peak, a count of none is still no better known than a count of one.
        lacking = np.where(may_be_false, EXPECTED_SHARE * missing, 1 - entries)
        yield from (moved * np.sqrt(lacking.clip(0))).T
