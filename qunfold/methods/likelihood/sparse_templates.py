"""Many templates [measured bin, sample], of which only the filled cells are kept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qunfold.core.arrays import Array, Indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Template(NamedTuple):
    """Its cells, and the outer product of two vectors: fakes that follow the signal fill all."""

    rows: Indices
    columns: Indices
    cells: Array
    by_bin: Array
    by_sample: Array

    @classmethod
    def of_array(cls, array: Array) -> Template:
        """From [measured bin, sample]."""
        rows, columns = np.nonzero(array)
        return cls(rows, columns, array[rows, columns], *map(np.zeros, array.shape))


@dataclass(frozen=True, eq=False)
class Stack:
    """Templates of one shape.

    Attributes:
        cells: [template and measured bin, sample].
        by_bin, by_sample: [template, ...], the two vectors of each.
    """

    cells: csr_array
    by_bin: Array
    by_sample: Array

    @classmethod
    def of(cls, templates: Sequence[Template]) -> Stack:
        """From at least one."""
        from scipy.sparse import csr_array

        rows, columns, cells, by_bin, by_sample = zip(*templates, strict=True)
        bins, samples = len(by_bin[0]), len(by_sample[0])
        stacked = np.concatenate([number * bins + row for number, row in enumerate(rows)])
        places = stacked, np.concatenate(columns)
        matrix = csr_array((np.concatenate(cells), places), shape=(len(rows) * bins, samples))
        return cls(matrix, np.array(by_bin), np.array(by_sample))

    @cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """The template of each cell, and its flat place in that."""
        rows = np.repeat(np.arange(self.cells.shape[0]), np.diff(self.cells.indptr))
        numbers, rows = np.divmod(rows, self.by_bin.shape[1])
        return numbers, rows * self.cells.shape[1] + self.cells.indices

    def totals(self) -> Array:
        """[template, sample], summed over the measured bins."""
        size = self.by_sample.shape
        places = self._places[0] * size[1] + self.cells.indices
        of_cells = np.bincount(places, self.cells.data, self.by_sample.size).reshape(size)
        return np.asarray(of_cells + self.by_bin.sum(axis=1)[:, None] * self.by_sample)

    def over(self, factors: Array) -> Stack:
        """Each divided by its factors [template, sample]."""
        cells: Any = self.cells.copy()
        cells.data /= factors[self._places[0], cells.indices]
        return Stack(cells, self.by_bin, self.by_sample / factors)

    def times(self, amounts: Array, chosen: Indices | None = None) -> Array:
        """[template, measured bin], for these amounts of the samples: of all, or of some."""
        bins, kept = self.by_bin.shape[1], slice(None) if chosen is None else chosen
        cells = self.cells
        if chosen is not None:
            cells = cells[(chosen[:, None] * bins + np.arange(bins)).ravel()]
        outer = self.by_bin[kept] * (self.by_sample[kept] @ amounts)[:, None]
        return np.asarray((cells @ amounts).reshape(-1, bins) + outer)

    def summed(self, weights: Array) -> Array:
        """Their weighted sum, as an array."""
        (numbers, places), shape = self._places, (self.by_bin.shape[1], self.cells.shape[1])
        of_cells = np.bincount(places, self.cells.data * weights[numbers], shape[0] * shape[1])
        return np.asarray(of_cells.reshape(shape) + (self.by_bin.T * weights) @ self.by_sample)
