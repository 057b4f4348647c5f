"""Shots that may come in batches, and the covariance of means over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Indices, divide, root
from qunfold.readout import bits


@dataclass(frozen=True, eq=False)
class Shots:
    """Rows of bits with their counts. A row may stand more than once.

    Attributes:
        batch: for each row, the number of its batch, counted from 0. Shots under one twirling mask
            are not independent of each other, and batches are. None if all shots are independent.
    """

    rows: bits.Bits
    counts: Array
    batch: Indices | None = None

    @classmethod
    def of_counts(cls, counts: bits.BitCounts) -> Shots:
        """Independent shots."""
        return cls(counts.bits, counts.counts)

    @classmethod
    def of_batches(cls, batches: Sequence[bits.BitCounts]) -> Shots:
        """From the counts of each batch."""
        return cls(
            np.concatenate([batch.bits for batch in batches]),
            np.concatenate([batch.counts for batch in batches]),
            np.repeat(np.arange(len(batches)), [len(batch.counts) for batch in batches]),
        )

    @classmethod
    def in_blocks(cls, rows: bits.Bits, batches: int) -> Shots:
        """From single shots, of which each batch took a block in turn."""
        blocks = np.array_split(rows, min(batches, len(rows)))
        return cls.of_batches([bits.tally(block) for block in blocks])

    @classmethod
    def stacked(cls, parts: Sequence[Shots]) -> Shots:
        """Those of several circuits. Their batches are kept if all have some."""
        firsts = np.cumsum([0, *(part.batches for part in parts)])
        batches = [p.batch + n for p, n in zip(parts, firsts, strict=False) if p.batch is not None]
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.counts for part in parts]),
            np.concatenate(batches) if len(batches) == len(parts) else None,
        )

    @property
    def width(self) -> int:
        """The number of bits in a row."""
        return int(self.rows.shape[1])

    @property
    def batches(self) -> int:
        """Their number; 0 for independent shots."""
        return 0 if self.batch is None else int(self.batch.max()) + 1

    @cached_property
    def shares(self) -> Array:
        """Each row's share of all shots."""
        return np.asarray(self.counts / self.counts.sum())

    def pooled(self) -> bits.BitCounts:
        """The counts of all batches together."""
        return bits.tally(self.rows, self.counts)

    def of_bits(self, positions: Sequence[int]) -> Shots:
        """The same rows, with only some of their bits."""
        return replace(self, rows=self.rows[:, list(positions)])

    def joined(self, other: Shots, own_weight: float, other_weight: float) -> Shots:
        """These and further shots."""
        weighted = (self, own_weight), (other, other_weight)
        return Shots.stacked([replace(part, counts=w * part.counts) for part, w in weighted])

    def _spreads(self, per_shot: Array) -> tuple[Array, Array]:
        """Independent one-sigma shifts of the means: from each row, and from each batch."""
        centred = per_shot - (per_shot @ self.shares)[:, None]
        of_rows = centred * np.sqrt(self.shares / self.counts.sum())
        if self.batch is None or self.batches < 2:
            return of_rows, of_rows[:, :0]
        sums = np.array([np.bincount(self.batch, row * self.shares) for row in centred])
        return of_rows, sums * np.sqrt(self.batches / (self.batches - 1))

    def covariance(self, per_shot: Array) -> Array:
        """That of the means of some quantities, given as [quantity, row].

        Each variance is the larger of that of independent shots and that between batches. The
        batches alone would give a singular matrix wherever there are fewer of them than quantities.
        """
        of_rows, of_batches = self._spreads(per_shot)
        independent, between = (of_rows**2).sum(axis=1), (of_batches**2).sum(axis=1)
        excess = of_batches * root(divide(between - independent, between))[:, None]
        return np.asarray(of_rows @ of_rows.T + excess @ excess.T)

    def dispersion(self) -> float:
        """The variance between batches over that of independent shots, summed over single bits."""
        of_rows, of_batches = self._spreads(self.rows.T.astype(np.float64))
        return float(divide((of_batches**2).sum(), (of_rows**2).sum()))
