"""IBU between two lists of strings."""

import numpy as np
from scipy.sparse import csr_array

from qunfold.core.arrays import Array
from qunfold.qubits.sparse.kernels import iterate_pairs


def competing_weights(values: Array, sparsity: float) -> Array:
    """The next prior: a true string holding n shots competes with n exp(-sparsity / n)."""
    if not sparsity:
        return values
    # The floor lets a string that nothing else explains keep its shots.
    return np.asarray(values * np.exp(np.maximum(-sparsity / (values + 1e-60), -60.0)))


def sparse_ibu(
    matrix: csr_array, data: Array, prior: Array, iterations: int, sparsity: float
) -> Array:
    """IBU on a sparse matrix, for one set of counts or for one in each column.

    Columns of `matrix` are not renormalised: a string that was not observed is evidence too.
    """
    columns = data.reshape(len(data), -1).T
    priors = np.broadcast_to(prior.reshape(len(prior), -1).T, (len(columns), len(prior)))
    # Unsigned places spare the compiled loop its test for negative ones.
    pointers, trues = (own.view(f"u{own.itemsize}") for own in (matrix.indptr, matrix.indices))
    counts, start = (np.array(own, dtype=np.float64, order="C") for own in (columns, priors))
    values = iterate_pairs(pointers, trues, matrix.data, counts, start, iterations, float(sparsity))
    return values.T.reshape(len(prior), *data.shape[1:])
