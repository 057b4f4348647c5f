"""Z strings and their weighted sums."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from qunfold.core.arrays import Array, real_number
from qunfold.core.errors import QunfoldError
from qunfold.readout import bits

if TYPE_CHECKING:
    from qiskit.quantum_info import Pauli, SparsePauliOp

ObservableLike: TypeAlias = Union[
    str, Mapping[str, float], Sequence[tuple[str, float]], "Pauli", "SparsePauliOp"
]
# A coefficient, and the bits under a Z.
ZTerm: TypeAlias = tuple[float, list[int]]


def z_terms(observable: Any, width: int) -> list[ZTerm]:
    """The terms of "ZIZ", {"ZIZ": 0.5}, such pairs, or a SparsePauliOp."""
    if hasattr(observable, "to_list"):
        observable = observable.to_list()
    elif hasattr(observable, "to_label"):
        observable = observable.to_label()
    if isinstance(observable, str):
        observable = {observable: 1.0}
    try:
        pairs = [
            (a, b)
            for a, b in (observable.items() if isinstance(observable, Mapping) else observable)
        ]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise QunfoldError("An observable is a string such as 'ZIZ', or {string: coefficient}.")
    terms = []
    for letters, coefficient in pairs:
        if not isinstance(letters, str) or set(letters) - set("IZ"):
            raise QunfoldError(
                f"The observable {letters!r} must hold only I and Z. To measure X or Y, rotate "
                "that qubit in the circuit, and write Z."
            )
        if len(letters) != width:
            raise QunfoldError(
                f"The observable {letters!r} has {len(letters)} letters, but there are {width} "
                "qubits."
            )
        real = (
            coefficient.real
            if isinstance(coefficient, complex) and not coefficient.imag
            else coefficient
        )
        under_z = [bit for bit, letter in enumerate(reversed(letters)) if letter == "Z"]
        terms.append((real_number(real, f"The coefficient of {letters}", -np.inf), under_z))
    return terms


def signs(rows: bits.Bits, under_z: list[int]) -> Array:
    """The eigenvalue of a Z string on each row."""
    return np.asarray(1.0 - 2.0 * (rows[:, under_z].sum(axis=1) % 2))


def eigenvalues(terms: Sequence[ZTerm], rows: bits.Bits) -> Array:
    """Those of a sum of Z strings, on each row."""
    return sum((weight * signs(rows, under_z) for weight, under_z in terms), np.zeros(len(rows)))
