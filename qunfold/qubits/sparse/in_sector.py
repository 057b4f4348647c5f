"""The part of a sparse result that lies in a sector, as an estimator with a budget of its own."""

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.core.errors import QunfoldError, listing
from qunfold.qubits.sector_share import SectorShare
from qunfold.qubits.sparse.estimator import SparseEstimator
from qunfold.readout import bits
from qunfold.readout.model import Readout


class InSector(SparseEstimator):
    """The distribution given the sector, for as many shots as were taken."""

    def __init__(self, whole: SparseEstimator, sector: SectorShare) -> None:
        super().__init__(whole.problem)
        self._whole, self._sector, self.method = whole, sector, whole.method
        self._shots, requested = self.problem.signal.counts.sum(), self.problem.requested
        if not (is_allowed := sector.allowed.holds(requested)).all():
            named = listing(bits.to_strings(requested[~is_allowed]))
            raise QunfoldError(f"The strings {named} are outside {sector.allowed.name}.")
        self._inside = np.flatnonzero(sector.allowed.holds(whole.bins.rows))
        if whole.values[self._inside].sum() <= 0:
            raise QunfoldError(
                f"No shot was read inside {sector.allowed.name}, so its distribution is unknown. "
                "Use expectations()."
            )
        rows = whole.bins.rows[self._inside]
        wanted = np.flatnonzero(bits.BitCounts(requested, np.ones(len(requested))).at(rows))
        self._report(self._given(whole.values), rows, wanted)

    def _given(self, values: Array) -> Array:
        inside = values[self._inside]
        return np.asarray(inside * divide(self._shots, inside.sum(axis=0)))

    def unfold_counts(self, counts: Array) -> Array:
        return self._given(self._whole.unfold_counts(counts))

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        return self._given(self._whole.unfold_with(readout, counts))

    def unfold_replica(self, readout: Readout) -> Array:
        return self._given(self._whole.unfold_replica(readout))

    def unfold_fold_of(self, truth: bits.BitCounts) -> Array:
        true = truth.at(self._whole.bins.rows)
        share = truth.counts @ self._sector.allowed.holds(truth.bits) / self._shots
        unfolded = self._given(true + self._whole.unfold_fold_of(truth))
        return unfolded - divide(true[self._inside], share)

    def inverse(self) -> tuple[Array, Array]:
        share, (exact, variances) = 1 - self._sector.outside, self._whole.inverse()
        return exact[self._inside] / share, variances[self._inside] / share**2

    def covered_inverse(self) -> tuple[Array, Array]:
        share, (exact, covariance) = 1 - self._sector.outside, super().covered_inverse()
        # The share's own error scales all strings alike, and dividing by it takes that out.
        scaling = exact * self._sector.error / share
        return exact / share, (covariance - np.outer(scaling, scaling)) / share**2

    def notes(self) -> list[str]:
        return self._whole.notes()
