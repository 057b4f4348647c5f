"""The exact inverse of single strings, at any width, with its covariance from all sources."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qunfold.core.arrays import Array, divide, falling
from qunfold.core.spectrum import PSEUDO_COUNT, pseudo_count
from qunfold.methods.problem import Problem, variation_shifts
from qunfold.methods.sparse.neighbours import inverse_diagonal, inverse_rows
from qunfold.readout import bits
from qunfold.readout.pseudo_counts import with_pseudo_counts

# Pairs of strings for which the exact inverse is worked out; about a second.
_INVERSE_PAIRS = 2e8


class ExactInverse:
    """For a problem whose measured bins are a list of strings."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.readout, data = problem, problem.readout, problem.measured
        self.strings, self.signal = problem.counts.bits, problem.counts.counts
        added = pseudo_count(data.values / data.mean_weight) * (data.values > 0)
        self.of_data = data.variances + added * data.mean_weight**2
        scaled = (background.scaled.variances for background in problem.backgrounds)
        self.of_backgrounds = sum(scaled, np.zeros(len(self.strings)))

    def each(self, true: bits.Bits, order: Array) -> tuple[Array, Array]:
        """The inverse of some strings, and its variance from the data.

        Beyond what is affordable, those last in `order` get the term of their own shots alone.
        """
        diagonal = inverse_diagonal(self.readout, true)
        values = diagonal * bits.BitCounts(self.strings, self.signal).at(true)
        variances = diagonal**2 * bits.BitCounts(self.strings, self.of_data).at(true)
        exact, step = (
            falling(order)[: int(_INVERSE_PAIRS / len(self.strings)) + 1],
            1 + 2**22 // len(self.strings),
        )
        for piece in np.array_split(exact, 1 + len(exact) // step):
            rows = inverse_rows(self.readout, true[piece], self.strings)
            values[piece], variances[piece] = (
                rows @ self.signal,
                np.square(rows, out=rows) @ self.of_data,
            )
        return values, variances

    def covariance(self, true: bits.Bits) -> tuple[Array, Array]:
        """The inverse of a few strings, and its covariance from all sources."""
        rows, data = inverse_rows(self.readout, true, self.strings), self.problem.measured
        values = rows @ self.signal
        if data.covariance is not None:
            of_data = rows @ data.covariance @ rows.T
        else:
            centred = rows - (rows @ self.of_data / self.of_data.sum())[:, None]
            of_data = (centred * self.of_data) @ centred.T
            # A string that was asked for and never read has only its pseudo-count.
            is_unread = bits.BitCounts(self.strings, data.values).at(true) == 0
            of_data += np.diag(PSEUDO_COUNT * is_unread * inverse_diagonal(self.readout, true) ** 2)
        shifts = np.column_stack(
            [0 * values, *self._calibration_shifts(true), *self._shifts(true, rows)]
        )
        return values, of_data + (rows * self.of_backgrounds) @ rows.T + shifts @ shifts.T

    def _calibration_shifts(self, true: bits.Bits) -> Iterator[Array]:
        """Each entry of the inverse is a product, of which a shift changes one cluster's factor."""
        if self.readout.is_exact:
            return
        readout = with_pseudo_counts(
            self.readout, bits.BitCounts(self.strings, self.signal.clip(0))
        )
        terms = inverse_rows(readout, true, self.strings) * self.signal
        for group in readout.groups:
            first, sums = readout.factors[group[0]], []
            for factor in (readout.factors[place] for place in group):
                read, prepared = (
                    bits.to_indices(rows, factor.bits) for rows in (self.strings, true)
                )
                sums.append((prepared, terms @ (read[:, None] == np.arange(len(first.matrix)))))
            for shift in first.modes():
                relative = divide(-first.inverse @ shift @ first.inverse, first.inverse)
                yield np.sum(
                    [np.vecdot(relative[states], by_state) for states, by_state in sums], axis=0
                )

    def _shifts(self, true: bits.Bits, rows: Array) -> Iterator[Array]:
        for background in self.problem.backgrounds:
            yield rows @ background.normalisation_shift
        for sides in self.problem.variations.values():
            varied = [
                inverse_rows(side.readout, true, self.strings) @ side.counts.counts
                for side in sides
            ]
            yield variation_shifts(np.array(varied) - rows @ self.signal)
