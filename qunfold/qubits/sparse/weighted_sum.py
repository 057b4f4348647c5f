"""One weighted sum of a sparse result, as an estimator with a budget of its own."""

import numpy as np

from qunfold.core.arrays import Array
from qunfold.histograms.binning import Binning
from qunfold.qubits.means.clusters import through_clusters
from qunfold.qubits.sparse.estimator import SparseEstimator
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.shots import Shots
from qunfold.uncertainty.closure_tests import ClosureTest
from qunfold.uncertainty.regularisation.target import Target
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty


class WeightedSum(SparseEstimator):
    """The target of a scan, where that is a Z string or has a weight for each state."""

    def __init__(self, whole: SparseEstimator, target: Target) -> None:
        super().__init__(whole.problem)
        weights = target.weights_on(whole.bins, whole.problem.signal.counts.sum())
        assert weights is not None
        self._whole, self._target, self._row = whole, target, weights[None, :]
        self.method, self.bins = whole.method, ReportedBins(Binning(1))
        self.values = self._row @ whole.values

    def unfold_counts(self, counts: Array) -> Array:
        return self._row @ self._whole.unfold_counts(counts)

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        return self._row @ self._whole.unfold_with(readout, counts)

    def unfold_replica(self, readout: Readout) -> Array:
        return self._row @ self._whole.unfold_replica(readout)

    def unfold_fold_of(self, truth: bits.BitCounts) -> Array:
        return self._row @ self._whole.unfold_fold_of(truth)

    def closure_shift(self, test: ClosureTest) -> Array:
        return self._row @ self._whole.closure_shift(test)

    def other_methods(self) -> list[Array]:
        return [self._row @ values for values in self._whole.other_methods()]

    def mean_square_error(self) -> Uncertainty:
        return self.bins.of_shifts([self.bias()])

    def bias(self) -> Array:
        """The distance from the same sum of the exact inverse, over all states."""
        signal, target = self.problem.signal, self._target
        if self.problem.sector is not None:
            return self._row @ self._whole.bias()
        if target.weights is not None:
            exact = self.readout.inverse().fold(signal.dense())
            return np.asarray(self.values - target.weights @ exact)
        shots = Shots.of_counts(signal)
        estimates = through_clusters(shots, self.readout, [target.terms])[0]
        return np.asarray(self.values - estimates @ shots.shares)
