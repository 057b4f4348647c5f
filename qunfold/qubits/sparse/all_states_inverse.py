"""Inversion over all states, one cluster at a time."""

from dataclasses import replace

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.base import Method
from qunfold.qubits.sparse.all_states import AllStates
from qunfold.qubits.sparse.estimator import SparseProblem
from qunfold.qubits.sparse.neighbours import inverse_rows
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.uncertainty.reported_bins import Uncertainty


class AllStatesInverse(AllStates):
    """It is linear, so its statistics have closed forms."""

    def __init__(self, problem: SparseProblem, method: Method) -> None:
        super().__init__(problem, "Invert")
        self.method = method
        self._report_vector(self.inverted(self.readout, problem.signal.counts))

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        return self.inverted(readout, counts)[self.kept]

    def unfold_counts(self, counts: Array) -> Array:
        return np.column_stack([self.unfold_with(self.readout, column) for column in counts.T])

    def unfold_fold_of(self, truth: bits.BitCounts) -> Array:
        vector = truth.dense()
        return (self.readout.inverse().fold(self.readout.fold(vector)) - vector)[self.kept]

    def _resolution_of(self, places: Indices) -> Array:
        return np.asarray(np.arange(len(self.values))[:, None] == places, dtype=np.float64)

    @property
    def propagates_data(self) -> bool:
        return self.problem.propagation != "bootstrap"

    def propagate(self, noise: Spectrum) -> Uncertainty:
        if noise.covariance is not None:
            return super().propagate(noise)
        readout, covered = self.readout, self.bins.covered
        squared = readout.inverse().squared
        variances = squared.fold(self.as_vector(noise.variances))[self.kept]
        if noise.fixed_total:
            mean = self.unfold_with(readout, noise.values)
            variances = np.maximum(variances - mean**2 / noise.values.sum(), 0.0)
        rows = inverse_rows(readout, self.bins.rows[covered], self.problem.strings)
        with_total = None
        if not noise.fixed_total:
            # Each column of the inverse sums to 1, so the total moves as that of the data does.
            with_total = self.unfold_with(readout, noise.variances)
        return Uncertainty(variances, noise.propagate(rows), "exact", with_total)

    def propagate_response(self) -> Uncertainty:
        inverse = self.readout.inverse()
        vector = inverse.fold(self.as_vector(self.problem.signal.counts))
        shifts = (inverse.fold(mode.fold(vector))[self.kept] for mode in self.readout.modes())
        return replace(self.bins.of_shifts(shifts), propagation="exact")
