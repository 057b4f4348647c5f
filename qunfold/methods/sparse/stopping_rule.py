"""How far to unfold many qubits: as far as the peaks still agree with the exact inverse.

The inverse is unbiased, and precise in the peaks. Unfolding moves shots towards them, and once it
strays from the inverse there, it has begun to erase strings that are real.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, takewhile
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.neighbours import inverse_rows
from qunfold.methods.sparse.solution import LEADING
from qunfold.readout import bits
from qunfold.readout.model import Readout

if TYPE_CHECKING:
    from qunfold.methods.ibu import IBU

# A peak's inverse is this many errors above zero, and a result agrees with it within this many.
_PEAK, _AGREEMENT = 2.0, 3.0
# n iterations at a sparsity s remove about n²s misread shots from an empty string. The steps keep
# that in proportion to the shots that a neighbour gets from the fullest string, about this share.
_MISREAD_SHARE, _LEAST_MISREAD = 1 / 64, 16.0
# Beyond this, strings of nine standard deviations would be erased.
_MOST_SPARSITY = 20.0
# A sector takes most misread shots back itself, and more precisely than the inverse can check.
_MOST_IN_SECTOR = 1.0


def _iterations() -> Iterator[int]:
    yield 1
    for power in count():
        yield from (2 << power, 3 << power)


def schedule(method: IBU, problem: Problem) -> list[IBU]:
    """The settings to choose from, the mildest first. Those that the user fixed stay."""
    support = method.support
    if support == "auto":
        is_listed = problem.readout.width <= limits.LISTED_QUBITS and problem.sector is None
        support = "listed" if is_listed else "observed"
    misread = max(_MISREAD_SHARE * problem.counts.counts.max(), _LEAST_MISREAD)
    most = _MOST_SPARSITY if problem.sector is None else _MOST_IN_SECTOR
    steps = ((n, float(f"{(n - 1) ** 2 / misread:.2g}")) for n in _iterations())
    settings = dict.fromkeys(
        (
            iterations if isinstance(method.iterations, str) else method.iterations,
            sparsity if isinstance(method.sparsity, str) else method.sparsity,
        )
        for iterations, sparsity in takewhile(lambda step: step[1] <= most, steps)
    )
    return [replace(method, iterations=n, sparsity=s, support=support) for n, s in settings]


class StoppingRule:
    """The inverse of each peak and of their sum, with their errors.

    Attributes:
        significant: the places of the leading strings whose inverse lies clearly above zero.
    """

    def __init__(self, readout: Readout, measured: bits.BitCounts) -> None:
        """`measured` must come by falling count. As in the unfolding, a negative one is zero."""
        counts = np.maximum(measured.counts, 0.0)
        rows = inverse_rows(readout, measured.bits[:LEADING], measured.bits)
        is_peak = rows @ counts > _PEAK * np.sqrt(rows**2 @ counts)
        self.significant = np.flatnonzero(is_peak)
        self._peaks = max(int(np.cumprod(is_peak).sum()), 1)
        rows = self._with_sum(rows)
        self._exact = rows @ counts
        # The unfolding sees the same true shots, so only the noise of their readout tells.
        self._errors = np.sqrt(np.maximum(rows**2 @ counts - self._exact, 1.0))

    def _with_sum(self, rows: Array) -> Array:
        peaks = rows[: self._peaks]
        return np.concatenate([peaks, peaks.sum(axis=0, keepdims=True)])

    def _largest_pull(self, values: Array) -> float:
        return float((np.abs(self._with_sum(values) - self._exact) / self._errors).max())

    def refuses(self, before: Array, after: Array) -> bool:
        """Whether a step leaves the inverse, or strays further from it."""
        pull = self._largest_pull(after)
        return pull > _AGREEMENT and pull > self._largest_pull(before)
