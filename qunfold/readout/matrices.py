"""A readout model from one matrix of probabilities for each qubit or cluster."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import finite_array
from qunfold.core.errors import QunfoldError
from qunfold.histograms.probabilities import check_probabilities, shots_per_column
from qunfold.readout.keys import qubit_list
from qunfold.readout.model import Factor, Readout


def readout_of_qubits(
    matrices: ArrayLike, shots: ArrayLike | None, qubits: Sequence[int] | None
) -> Readout:
    """`shots` is one number, one a qubit, or a pair a qubit (prepared 0, prepared 1)."""
    stack = finite_array(matrices, "The qubits' matrices")
    if stack.ndim != 3 or stack.shape[1:] != (2, 2) or not len(stack):
        raise QunfoldError(f"Give a list of one 2 x 2 matrix a qubit; got shape {stack.shape}.")
    names = range(len(stack)) if qubits is None else qubit_list(qubits, len(stack))
    each = _shots_of_each(shots, len(stack))
    factors = [
        _factor((bit,), stack[bit], each[bit], f"qubit {name}") for bit, name in enumerate(names)
    ]
    return Readout(factors)


def _shots_of_each(shots: ArrayLike | None, qubits: int) -> list[ArrayLike | None]:
    given = np.asarray(shots, dtype=object)
    if given.ndim == 0:
        return [shots] * qubits
    if len(given) != qubits:
        raise QunfoldError(f"shots has {len(given)} entries, but there are {qubits} qubits.")
    return list(given)


def readout_of_clusters(
    matrices: Mapping[tuple[int, ...], ArrayLike], shots: ArrayLike | None
) -> tuple[Readout, list[int] | None]:
    """The readout, and its qubits unless they are simply 0 to n - 1."""
    if not isinstance(matrices, Mapping):
        raise QunfoldError("Give the clusters as a dict, such as {(0, 1): matrix, (2,): matrix}.")
    qubits = sorted(qubit_list([qubit for cluster in matrices for qubit in qubit_list(cluster)]))
    factors = [
        _factor(tuple(map(qubits.index, cluster)), matrix, shots, f"qubits {list(cluster)}")
        for cluster, matrix in matrices.items()
    ]
    ordered = Readout(factors).select(range(len(qubits)))
    return ordered, None if qubits[-1] == len(qubits) - 1 else qubits


def _factor(
    positions: tuple[int, ...], source: ArrayLike, shots: ArrayLike | None, owner: str
) -> Factor:
    what, size = f"The matrix of {owner}", 2 ** len(positions)
    limits.check_matrix_qubits(len(positions), "A cluster")
    matrix = finite_array(source, what)
    if matrix.shape != (size, size):
        raise QunfoldError(f"{what} must be {size} x {size}; got the shape {matrix.shape}.")
    check_probabilities(matrix, what, lossless=True)
    # Saved calibrations are rounded to single precision; folding must keep totals.
    return Factor(
        positions,
        matrix / matrix.sum(axis=0),
        None if shots is None else shots_per_column(shots, size),
    )
