"""IBU between the measured strings and the true strings that may have caused them."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from qunfold.core.arrays import Array
from qunfold.methods import IBU
from qunfold.qubits.sparse.iterations import sparse_ibu
from qunfold.qubits.sparse.neighbours import Neighbours
from qunfold.readout import bits
from qunfold.readout.model import Readout


class Pairs:
    """The true strings are the measured ones, which must come by falling count.

    Attributes:
        true: the strings that get a value. They start with the measured ones, in their order.
    """

    def __init__(self, readout: Readout, measured: bits.BitCounts) -> None:
        self.true = measured.bits
        self._neighbours = Neighbours(readout, measured.bits, measured.counts, measured.bits)

    def _matrix(self, replica: Readout | None) -> csr_array:
        return self._neighbours.matrix if replica is None else self._neighbours.replica(replica)

    def run(self, method: IBU, counts: Array, replica: Readout | None = None) -> Array:
        """The values for one set of counts, or for one in each column."""
        counts = np.maximum(counts, 0.0)
        prior = counts if method.prior is None else np.ones(counts.shape)
        iterations, sparsity = int(method.iterations), float(method.sparsity)
        return sparse_ibu(self._matrix(replica), counts, prior, iterations, sparsity)
