"""A response given cell by cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, Indices, Rng, divide, read_only
from qunfold.core.binning import Binning
from qunfold.core.spectrum import Spectrum, draw_weighted
from qunfold.response import mc_statistics
from qunfold.response.model import Derivative, Model

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# These pick the faster of two ways to compute the same thing; `make bench` shows their effect.
# A matrix of up to a megabyte stays in the cache, and is always multiplied whole.
_CACHED_CELLS = 2**17
# Variances are kept as a full array if a quarter of the cells are filled, or there are few.
_DENSE_SHARE = 0.25
_FEW_CELLS = 2**12


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums of weights and of their squares."""

    values: Array
    variances: Array

    @classmethod
    def empty(cls, size: int) -> Tally:
        """No entries in any of `size` bins."""
        return cls(np.zeros(size), np.zeros(size))

    def halves(self, rng: Rng) -> tuple[Tally, Tally]:
        """Each effective entry goes into one of two at random."""
        entries = np.rint(divide(self.values**2, self.variances)).clip(1, 1e15).astype(np.int64)
        share = np.where(self.variances > 0, rng.binomial(entries, 0.5) / entries, 0.5)
        first, second = (
            Tally(part * self.values, part * self.variances) for part in (share, 1 - share)
        )
        return first, second

    def draw(self, rng: Rng) -> Tally:
        """Another sample of the same size."""
        return Tally(draw_weighted(self.values, self.variances, rng, 1)[0][:, 0], self.variances)


@dataclass(frozen=True, eq=False)
class MatrixModel(Model):
    """Filled cells, misses and fakes, all independent; truth = column sums + misses.

    Without misses this is, to first order, the same as columns with a fixed number of shots.
    """

    rows: Indices
    columns: Indices
    cells: Tally
    misses: Tally
    unmatched: Tally
    fixed_shots: bool = False

    @classmethod
    def of_arrays(
        cls,
        counts: Array,
        variances: Array,
        misses: Tally | None = None,
        fakes: Tally | None = None,
        fixed_shots: bool = False,
    ) -> MatrixModel:
        """From full arrays [measured, true], of which only the filled cells are kept."""
        rows, columns = np.nonzero((counts != 0) | (variances != 0))
        cells = Tally(counts[rows, columns], variances[rows, columns])
        misses, fakes = misses or Tally.empty(counts.shape[1]), fakes or Tally.empty(len(counts))
        return cls(rows, columns, cells, misses, fakes, fixed_shots)

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", (len(self.unmatched.values), len(self.misses.values)))
        tallies = (self.cells, self.misses, self.unmatched)
        object.__setattr__(self, "is_exact", not any(t.variances.any() for t in tallies))

    def spread(self, cells: Array) -> Array:
        """One number a filled cell, as a full array."""
        array = np.zeros(self.shape)
        array[self.rows, self.columns] = cells
        return array

    def column_sums(self, cells: Array) -> Array:
        """One number a filled cell, summed over measured bins."""
        return np.bincount(self.columns, cells, self.shape[1]).astype(np.float64)

    def row_sums(self, cells: Array) -> Array:
        """One number a filled cell, summed over true bins."""
        return np.bincount(self.rows, cells, self.shape[0]).astype(np.float64)

    @cached_property
    def truth(self) -> Array:
        return read_only(self.column_sums(self.cells.values) + self.misses.values)

    @property
    def fakes(self) -> Array:
        return self.unmatched.values

    @cached_property
    def probabilities(self) -> Array:
        """That of each filled cell."""
        return self.cells.values * divide(1.0, self.truth)[self.columns]

    @cached_property
    def matrix(self) -> Array:
        return read_only(self.spread(self.probabilities))

    @cached_property
    def _sparse(self) -> csr_array:
        from scipy.sparse import csr_array

        return csr_array((self.probabilities, (self.rows, self.columns)), shape=self.shape)

    @cached_property
    def _sparse_transposed(self) -> csr_array:
        return self._sparse.T.tocsr()

    def _is_sparser(self, vectors: Array) -> bool:
        """Whether the sparse product is the faster; BLAS gains more from a batch than it does."""
        cells = self.shape[0] * self.shape[1]
        if cells <= _CACHED_CELLS:
            return False
        batch = vectors.size // len(vectors)
        # Rough times: a fixed cost for each cell, and another for each cell and vector.
        sparse_time = len(self.rows) * (0.6 + 0.45 * batch)
        dense_time = cells * (0.25 if batch == 1 else 1 + 0.03 * batch)
        return sparse_time < dense_time

    def fold(self, truth: Array) -> Array:
        folded: Array = (self._sparse if self._is_sparser(truth) else self.matrix).dot(truth)
        return folded

    def backfold(self, measured: Array) -> Array:
        operator = self._sparse_transposed if self._is_sparser(measured) else self.matrix.T
        backfolded: Array = operator.dot(measured)
        return backfolded

    def _row(self, measured: int) -> tuple[Indices, Array]:
        cells = slice(*self._sparse.indptr[measured : measured + 2])
        return self._sparse.indices[cells], self._sparse.data[cells]

    def halves(self, rng: Rng) -> tuple[MatrixModel, MatrixModel]:
        """Two independent samples, as a random split of the simulated events gives them."""
        first, second = zip(
            *(t.halves(rng) for t in (self.cells, self.misses, self.unmatched)), strict=True
        )
        return MatrixModel(self.rows, self.columns, *first), MatrixModel(
            self.rows, self.columns, *second
        )

    def without_statistics(self) -> MatrixModel:
        """The same, as if it were known exactly."""
        tallies = (
            Tally(t.values, 0 * t.variances) for t in (self.cells, self.misses, self.unmatched)
        )
        cells, misses, fakes = tallies
        return MatrixModel(self.rows, self.columns, cells, misses, fakes, self.fixed_shots)

    def with_fakes_bin(self) -> MatrixModel:
        """The response with one more true bin, into which the fakes have moved."""
        filled = np.flatnonzero((self.fakes != 0) | (self.unmatched.variances != 0))
        return MatrixModel(
            np.append(self.rows, filled),
            np.append(self.columns, np.full(len(filled), self.shape[1])),
            Tally(
                np.append(self.cells.values, self.fakes[filled]),
                np.append(self.cells.variances, self.unmatched.variances[filled]),
            ),
            Tally(np.append(self.misses.values, 0.0), np.append(self.misses.variances, 0.0)),
            Tally.empty(self.shape[0]),
        )

    def merged(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> MatrixModel:
        """Each measured and true bin added into a new one. Those sent to -1 are cut off."""
        # What is cut off collects in one more row and column: the misses and the fakes.
        sums = np.zeros((2, shape[0] + 1, shape[1] + 1))
        for total, part in zip(sums, ("values", "variances"), strict=True):
            np.add.at(total, (rows[self.rows], columns[self.columns]), getattr(self.cells, part))
            np.add.at(total[-1], columns, getattr(self.misses, part))
            np.add.at(total[:, -1], rows, getattr(self.unmatched, part))
        misses, fakes = Tally(*sums[:, -1, :-1]), Tally(*sums[:, :-1, -1])
        return MatrixModel.of_arrays(sums[0, :-1, :-1], sums[1, :-1, :-1], misses, fakes)

    def replica(self, rng: Rng) -> MatrixModel:
        if self.is_exact:
            return self
        if not self.fixed_shots:
            tallies = (self.cells.draw(rng), self.misses.draw(rng), self.unmatched.draw(rng))
            return MatrixModel(self.rows, self.columns, *tallies)
        shots = np.maximum(np.rint(self.truth), 1).astype(np.int64)
        slots, table = self._packed_columns
        drawn = rng.multinomial(shots, table)[self.columns, slots].astype(np.float64)
        return replace(self, cells=Tally(drawn, drawn))

    @cached_property
    def _packed_columns(self) -> tuple[Indices, Array]:
        """Each column's probabilities without its empty cells, and where each cell went."""
        order = np.argsort(self.columns, kind="stable")
        ends = np.cumsum(np.bincount(self.columns, minlength=self.shape[1]))
        slots = np.empty(len(order), dtype=np.intp)
        slots[order] = np.arange(len(order)) - ends[self.columns[order]]
        # Slots count from the end, because numpy gives any remainder to the last one.
        table = np.zeros((self.shape[1], -slots.min()))
        table[self.columns, slots] = self.probabilities
        return slots, table

    def covariance(self, derivative: Derivative) -> Array:
        return mc_statistics.of_result(self, derivative)

    def sample_variances(self, truth: Array) -> Array:
        """The sum of the squared weights in each measured bin, once reweighted to a truth."""
        return self.row_sums(divide(truth, self.truth)[self.columns] ** 2 * self.cells.variances)

    def fold_covariance(self, truth: Array) -> Array:
        return mc_statistics.of_fold(self, truth)

    @cached_property
    def _variance_operator(self) -> Array | csr_array:
        from scipy.sparse import csr_array

        chance, variances = self.probabilities, self.cells.variances
        generated = (self.column_sums(variances) + self.misses.variances)[self.columns]
        cells = variances * (1 - 2 * chance) + chance**2 * generated
        cells *= divide(1.0, self.truth**2)[self.columns]
        if len(cells) > _DENSE_SHARE * self.shape[0] * self.shape[1] or len(cells) < _FEW_CELLS:
            return self.spread(cells)
        return csr_array((cells, (self.rows, self.columns)), shape=self.shape)

    def fold_variance(self, truth: Array) -> Array:
        if self.is_exact:
            return np.zeros(self.shape[0])
        return np.asarray(np.maximum(self._variance_operator.dot(truth * truth), 0.0))


def simulated_truth(response: Model) -> Spectrum:
    """A response's truth, with the statistics of its simulation if it has one."""
    truth, variances = np.array(response.truth), np.zeros(response.shape[1])
    if isinstance(response, MatrixModel) and not response.fixed_shots:
        variances = response.column_sums(response.cells.variances) + response.misses.variances
    return Spectrum(truth, variances, Binning(len(truth)))
