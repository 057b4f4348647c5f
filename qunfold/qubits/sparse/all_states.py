"""What the estimators over all 2^n states share: vectors of them, and which to report."""

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, falling
from qunfold.core.doubts import Doubt
from qunfold.qubits.sparse.estimator import NEGLIGIBLE, SparseEstimator, SparseProblem
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.pseudo_counts import pseudo_counts
from qunfold.uncertainty.reported_bins import LISTED_QUBITS

# Past LISTED_QUBITS a result lists at most this many, which keeps it within a gigabyte.
_MOST_REPORTED = 2**20


class AllStates(SparseEstimator):
    """An exact result over all states, of which those that hold anything are reported."""

    def __init__(self, problem: SparseProblem, what: str) -> None:
        limits.check_vector_qubits(problem.readout.width, what)
        super().__init__(problem)
        self.observed = bits.to_indices(problem.strings)

    def _report_vector(self, vector: Array) -> None:
        wanted, strings = bits.to_indices(self.problem.requested), None
        if self.readout.width <= LISTED_QUBITS:
            kept = np.arange(len(vector))
        else:
            kept = np.flatnonzero(np.abs(vector) > NEGLIGIBLE)
            if len(kept) > _MOST_REPORTED:
                largest = np.argpartition(-np.abs(vector[kept]), _MOST_REPORTED)
                kept = kept[largest[:_MOST_REPORTED]]
            kept = np.concatenate([kept[falling(vector[kept])], np.setdiff1d(wanted, kept)])
            strings = bits.from_indices(kept, self.readout.width)
        self.kept = kept
        self._report(vector[kept], strings, np.flatnonzero(np.isin(kept, wanted)))

    def as_vector(self, counts: Array) -> Array:
        """Counts of the measured strings as a vector over all states."""
        vector = np.zeros(2**self.readout.width)
        vector[self.observed] = counts
        return vector

    def inverted(self, readout: Readout, counts: Array) -> Array:
        """The exact inverse over all states."""
        return readout.inverse().fold(self.as_vector(counts))

    def inverse(self) -> tuple[Array, Array]:
        data = self.dataset.measured
        added = pseudo_counts(self.as_vector(data.values / data.mean_weight)) * data.mean_weight**2
        variances = self.readout.inverse().squared.fold(self.as_vector(data.variances) + added)
        exact = self.inverted(self.readout, self.problem.signal.counts)
        return exact[self.kept], variances[self.kept]

    def notes(self) -> list[str]:
        shots = self.problem.signal.counts.sum()
        if len(self.values) < _MOST_REPORTED or abs(shots - self.values.sum()) <= 1e-6 * shots:
            return []
        return [
            Doubt(
                "states_left_out",
                f"Only the largest {_MOST_REPORTED} states are reported; the others hold "
                f"{shots - self.values.sum():.4g} shots.",
            )
        ]
