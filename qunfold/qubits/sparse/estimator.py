"""What the sparse estimators share. Each has its data, and its values, on a list of strings."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from qunfold.checks.bins import significance_among
from qunfold.checks.summary import Checks
from qunfold.core import limits
from qunfold.core.arrays import SMALL_STEP, Array, Indices, Rng, divide, falling
from qunfold.core.doubts import Doubt
from qunfold.core.linalg import excess_over
from qunfold.histograms.binning import Binning
from qunfold.histograms.spectrum import Spectrum
from qunfold.measured import on_strings
from qunfold.methods.ibu import clipping_note
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.qubits.sector_share import SectorShare
from qunfold.qubits.sparse.around_inverse import AroundInverse
from qunfold.qubits.sparse.neighbours import folded_values, response_rows
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.response.product import readout_of
from qunfold.uncertainty.closure_tests import ClosureTest, checked_truth
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.sampling_noise import steadied
from qunfold.uncertainty.smearing import Smearing

# Covariances cover this many leading strings, besides the requested ones. With the default toys
# such a matrix still has full rank.
LEADING = 64
# Values below this many shots are rounding, and are not reported.
NEGLIGIBLE = 1e-9
# The resolution folds back at most this many strings of the result, which takes a second or so.
_FOLDED_STRINGS = 4096


@dataclass(frozen=True, eq=False)
class SparseProblem:
    """A dataset whose measured bins are a list of strings.

    Attributes:
        strings: those of the data and the backgrounds, by falling count after the subtraction.
        requested: strings that the result must list, and give a covariance.
        others: the results of the methods that the closure test compares with.
    """

    dataset: Dataset
    strings: bits.Bits
    requested: bits.Bits
    others: Sequence[bits.BitCounts]
    propagation: str
    seed: int
    varied: Varied
    sector: SectorShare | None = None

    @cached_property
    def readout(self) -> Readout:
        """That of the dataset."""
        return readout_of(self.dataset.response)

    @cached_property
    def ensemble(self) -> AroundInverse:
        """The truths that describe the data."""
        return AroundInverse(self.dataset, self.strings, self.varied)

    @cached_property
    def signal(self) -> bits.BitCounts:
        """The counts less backgrounds."""
        return bits.BitCounts(self.strings, self.dataset.subtract(self.dataset.measured.values))


class SparseEstimator(Estimator):
    """An estimator that never holds a matrix over all states."""

    # A hundred toys give an error to 7 %. A chunk of them holds every reported value of each.
    default_toys = 100
    toys_per_chunk = 20

    def __init__(self, problem: SparseProblem) -> None:
        self.problem, self.dataset, self.readout = problem, problem.dataset, problem.readout

    def _report(self, values: Array, strings: bits.Bits | None, requested: Indices) -> None:
        """Set the values; `strings` is None where they are those of all states in order."""
        self.values = values
        leading = np.union1d(falling(values)[:LEADING], requested)
        is_free = bool(self.dataset.backgrounds) or not self.dataset.measured.fixed_total
        states, named = Binning.of_bits(self.readout.width), tuple(requested.tolist())
        self.bins = ReportedBins(states, strings, leading, is_free, requested=named)

    @abstractmethod
    def unfold_counts(self, counts: Array) -> Array:
        """The values for other subtracted counts of the measured strings, a set in each column."""

    @abstractmethod
    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        """The values under another readout."""

    def unfold_replica(self, readout: Readout) -> Array:
        """The same for a replica of the readout, of which only the spread matters."""
        return self.unfold_with(readout, self.problem.signal.counts)

    @abstractmethod
    def unfold_fold_of(self, truth: bits.BitCounts) -> Array:
        """Unfolded less true, for the fold of a truth."""

    def with_measured(self, values: Array, variances: Array | None = None) -> Array:
        return self.unfold_counts(self.dataset.subtract(values))

    def with_dataset(self, dataset: Dataset) -> Array:
        counts = dataset.subtract(dataset.measured.values)
        return self.unfold_with(readout_of(dataset.response), counts)

    def with_replica(self, rng: Rng) -> Array:
        return self.unfold_replica(self.readout.replica(rng))

    @property
    def propagates_data(self) -> bool:
        # Derivatives take two unfoldings for each measured string, so toys are the cheaper.
        return self.problem.propagation == "exact"

    @property
    def propagates_response(self) -> bool:
        return self.propagates_data

    def moved_by(self, shifts: Array) -> Array:
        counts = self.problem.signal.counts[:, None]
        above = self.unfold_counts(counts + SMALL_STEP * shifts)
        return (above - self.unfold_counts(counts - SMALL_STEP * shifts)) / (2 * SMALL_STEP)

    def propagate(self, noise: Spectrum) -> Uncertainty:
        batches = map(self.moved_by, noise.modes(self.toys_per_chunk))
        slopes = (slope for batch in batches for slope in batch.T)
        return replace(self.bins.of_shifts(slopes), propagation="exact")

    def inverse(self) -> tuple[Array, Array]:
        """The exact inverse of each reported string, and its variance from the data."""
        return self.problem.ensemble.each(self.bins.rows, self.values)

    def bias(self) -> Array:
        """The distance from it: what the support, the prior and stopping early all cost."""
        return self.values - self.inverse()[0]

    def covered_inverse(self) -> tuple[Array, Array]:
        """The same for the covered strings, with its covariance from all sources."""
        return self.problem.ensemble.covariance(self.bins.rows[self.bins.covered])

    def mean_square_error(self) -> Uncertainty:
        (exact, variances), (leading, covariance) = self.inverse(), self.covered_inverse()
        bias = self.values[self.bins.covered] - leading
        return Uncertainty(
            variances + (self.values - exact) ** 2, covariance + np.outer(bias, bias)
        )

    def propagate_response(self) -> Uncertainty:
        steps = zip(
            self.readout.shifted(SMALL_STEP), self.readout.shifted(-SMALL_STEP), strict=True
        )
        slopes = (
            (self.unfold_replica(above) - self.unfold_replica(below)) / (2 * SMALL_STEP)
            for above, below in steps
        )
        return replace(self.bins.of_shifts(slopes), propagation="exact")

    def completed(self, sampled: Uncertainty, toys: int) -> Uncertainty:
        covered = self.bins.covered
        if self.problem.propagation == "auto":
            leading = np.abs(self.values[covered])
            multinomial = np.diag(leading) - np.outer(leading, leading) / np.abs(self.values).sum()
            sampled = steadied(sampled, multinomial, toys, has_fixed_total=False)
        return sampled

    def smearing(self, modelled: Mapping[str, Uncertainty]) -> Callable[[], Smearing]:
        return partial(self._find_smearing, modelled)

    def _find_smearing(self, modelled: Mapping[str, Uncertainty]) -> Smearing:
        covered = self.bins.covered
        step = self.toys_per_chunk
        pieces = (covered[start : start + step] for start in range(0, len(covered), step))
        resolution = np.hstack([self._resolution_of(piece)[covered] for piece in pieces])
        values = self.values[covered]
        # The result less a smeared truth is the resolution times the result less that truth.
        inverse, covariance = self.covered_inverse()
        error = (
            resolution @ (covariance + np.outer(values - inverse, values - inverse)) @ resolution.T
        )
        quoted = sum((own.covariance for own in modelled.values()), np.zeros(error.shape))
        return Smearing(resolution, values - resolution @ values, excess_over(error, quoted))

    def _resolution_of(self, places: Indices) -> Array:
        """How the values move with one more true shot of some strings.

        Most strings that such a shot can be read as were never seen. The seen ones stand in for
        them, each in the measure in which it was seen more often than expected.
        """
        strings, counts = self.problem.strings, self.problem.signal.counts.clip(0)
        filled = falling(self.values)[: min(np.count_nonzero(self.values > 1e-3), _FOLDED_STRINGS)]
        truth = bits.BitCounts(self.bins.rows[filled], self.values[filled])
        seen_over_expected = divide(counts, folded_values(self.readout, truth, strings))
        shifts = response_rows(self.readout, self.bins.rows[places], strings) * seen_over_expected
        return self.moved_by((shifts * divide(1.0, np.maximum(shifts.sum(axis=1), 1.0))[:, None]).T)

    def closure_shift(self, test: ClosureTest) -> Array:
        if test.name == "published":
            return self.unfold_fold_of(bits.BitCounts(self.bins.rows, self.values))
        width = self.readout.width
        if test.truth is None:
            limits.check_vector_qubits(width, "A reweighting", "Give the truth as counts.")
            truth = bits.BitCounts.of_vector(test.shape(self.bins.binning, np.ones(2**width)))
        else:
            truth = on_strings(test.truth, width, "The alternative truth")
        scale = self.problem.signal.counts.sum() / checked_truth(truth.counts).sum()
        return self.unfold_fold_of(bits.BitCounts(truth.bits, scale * truth.counts))

    def other_methods(self) -> list[Array]:
        return [other.at(self.bins.rows) for other in self.problem.others]

    def notes(self) -> list[str]:
        """Reasons for doubt that only this kind of estimator knows of."""
        return []

    def _is_negative_beyond_errors(self, budget: Mapping[str, Uncertainty]) -> bool:
        negative = np.flatnonzero(self.values < -1e-12 * self.problem.signal.counts.sum())
        if not len(negative):
            return False
        # A string that was never seen has no variance of its own, yet is expected to be seen.
        depth = -self.values[negative]
        variances = sum((own.variances[negative] for own in budget.values()), depth)
        if "stat" not in budget:
            seen = self.problem.signal.at(self.bins.rows[negative]).clip(0)
            weight = 1 / self.readout.chance_of_no_flip
            variances = variances + weight**2 * seen + weight * depth
        return bool((depth > significance_among(len(self.values)) * np.sqrt(variances)).any())

    def check(self, budget: Mapping[str, Uncertainty]) -> tuple[Checks, list[str]]:
        notes, counts = self.notes(), self.problem.signal.counts
        if self.method.is_bounded and counts.min() < 0:
            notes.append(clipping_note(counts, "marginal() with Invert() keeps them."))
        if self._is_negative_beyond_errors(budget):
            notes.append(
                Doubt(
                    "negative_result",
                    "The result has negative entries. Nothing was clipped; see "
                    "nearest_distribution().",
                )
            )
        return Checks(condition_number=self.readout.condition_number if budget else None), notes
