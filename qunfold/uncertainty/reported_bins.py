"""The bins that a result reports, and an uncertainty on them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, located
from qunfold.core.histogram import is_uhi
from qunfold.core.linalg import sample_covariance
from qunfold.methods.base import Solution
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.solution import SparseSolution
from qunfold.readout import bits
from qunfold.readout.counts import to_counts
from qunfold.response.measured import MeasuredLike, on_bins, on_strings


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """One source: the variance of every value, and the covariance of the covered ones.

    Attributes:
        propagation: for statistics, how they were found: exactly, or by bootstrap.
        with_total: the covariance of every value with the sum of all, where the covariance alone
            does not give it and that sum is not fixed.
        shifts: [side or member, value], where the source is a few signed changes of the result.
        is_ensemble: those are an ensemble's members, and not up and down.
        is_group: it is the sum of several sources, whose shifts are lost.
        origin: in a derived result, the covariance that this one came from, and the derivative.
    """

    variances: Array
    covariance: Array
    propagation: str | None = None
    with_total: Array | None = None
    shifts: Array | None = None
    is_ensemble: bool = False
    is_group: bool = False
    origin: tuple[Array, Array] | None = None

    @classmethod
    def of_covariance(cls, covariance: Array, propagation: str | None = None) -> Uncertainty:
        """From a covariance that covers every value."""
        return cls(covariance.diagonal().clip(0), covariance, propagation)


@dataclass(frozen=True, eq=False)
class ReportedBins:
    """Which bins have a value, and which of those also have a covariance.

    Attributes:
        binning: all bins that there are.
        strings: the bit strings that are reported, if not all states are.
        leading: the places of the values with a covariance, if there are too many to give all one.
        has_free_total: whether the sum of the values fluctuates, though they are bit strings.
        qubits: the qubit of each bit, if that was said.
        requested: the places among `leading` of the strings that the user named.
    """

    binning: Binning
    strings: bits.Bits | None = None
    leading: Indices | None = None
    has_free_total: bool = False
    qubits: tuple[int, ...] | None = None
    requested: tuple[int, ...] = ()

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> ReportedBins:
        """Those on which a solution has its values."""
        if not isinstance(solution, SparseSolution):
            return cls(problem.binning)
        is_free = bool(problem.backgrounds) or not problem.measured.fixed_total
        named = tuple(solution.named.tolist())
        return cls(problem.binning, solution.strings, solution.covered, is_free, requested=named)

    @property
    def size(self) -> int:
        """The number of values."""
        return self.binning.size if self.strings is None else len(self.strings)

    @property
    def is_fully_covered(self) -> bool:
        """Whether covariances are over all bins."""
        return self.leading is None

    @property
    def covered(self) -> Indices:
        """The places of the values that covariances cover."""
        return np.arange(self.size) if self.leading is None else self.leading

    @property
    def width(self) -> int:
        """The number of qubits. It is an error for a spectrum."""
        if self.binning.width is None:
            raise QunfoldError(
                "This is for bit strings, and the result is a spectrum; see .values."
            )
        return self.binning.width

    @property
    def rows(self) -> bits.Bits:
        """The bit string of every value."""
        return bits.all_states(self.width) if self.strings is None else self.strings

    def labels(self, places: Indices) -> list[str]:
        """The names of some values."""
        if self.strings is not None:
            return bits.to_strings(self.strings[places])
        return [self.binning.label(index) for index in places.tolist()]

    def labelled(self, places: Indices) -> Binning:
        """Some of the bins, as categories."""
        return Binning(len(places), categories=tuple(self.labels(places)))

    def aligned(self, source: MeasuredLike, what: str) -> MeasuredLike:
        """A truth or a prediction that names its qubits, in the order of these bits."""
        given = None if self.binning.width is None or is_uhi(source) else to_counts(source)
        if given is None:
            return source
        with located(what):
            return given.on_qubits(self.qubits or range(self.width))

    def contents(self, source: MeasuredLike, what: str) -> Array:
        """What a truth or a prediction holds in the reported bins."""
        source = self.aligned(source, what)
        if self.is_fully_covered:
            return on_bins(source, self.binning, what).values
        return on_strings(source, self.width, what).at(self.rows)

    def of_shifts(self, shifts: Iterable[Array], divisor: float = 1.0) -> Uncertainty:
        """The sum of the shifts' outer products, over a divisor. No shift is kept whole."""
        variances, covered = np.zeros(self.size), self.covered
        with_total, parts = np.zeros(self.size) if self.has_free_total else None, []
        for shift in shifts:
            variances += shift**2
            if with_total is not None:
                with_total += shift * (shift.sum() / divisor)
            parts.append(shift[covered])
        block = np.array(parts).reshape(len(parts), len(covered))
        covariance = block.T @ block / divisor
        if self.is_fully_covered:
            return Uncertainty.of_covariance(covariance)
        return Uncertainty(variances / divisor, covariance, with_total=with_total)

    def of_sides(
        self, shifts: Iterable[Array], count: int, is_ensemble: bool = False
    ) -> Uncertainty:
        """The mean outer product of so many signed shifts, which are kept."""
        if is_ensemble and not self.is_fully_covered:
            return self.of_shifts(shifts, count)
        kept = np.array(list(shifts))
        return replace(self.of_shifts(kept, count), shifts=kept, is_ensemble=is_ensemble)

    def of_toys(self, batches: Iterable[Array], nominal: Array) -> Uncertainty:
        """The spread of toys that stand in columns. `nominal` only keeps the sums precise."""
        sums, squares = np.zeros(self.size), np.zeros(self.size)
        with_total, parts = np.zeros(self.size) if self.has_free_total else None, []
        for batch in batches:
            parts.append(batch[self.covered])
            for toy in batch.T:
                shift = toy - nominal
                sums += shift
                squares += shift**2
                if with_total is not None:
                    with_total += shift * shift.sum()
        toys = np.concatenate(parts, axis=1)
        count = toys.shape[1]
        covariance, how = sample_covariance(toys), f"bootstrap ({count} toys)"
        if self.is_fully_covered:
            return Uncertainty.of_covariance(covariance, how)
        variances = np.maximum(squares - sums**2 / count, 0.0) / (count - 1)
        if with_total is not None:
            with_total = (with_total - sums * sums.sum() / count) / (count - 1)
        return Uncertainty(variances, covariance, how, with_total)
