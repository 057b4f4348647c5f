"""Observables as sums of products of one letter a qubit, and the one way in for all their forms."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Complex, Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, finite_array, real_number
from qunfold.core.errors import Doubt, QunfoldError, listing, located
from qunfold.readout import bits
from qunfold.readout.twirling import walsh_transform

if TYPE_CHECKING:
    from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

ObservableLike: TypeAlias = Union[
    str,
    Mapping[str, float],
    Sequence[tuple[str, float]],
    Callable[[str], float],
    "Operator",
    "Pauli",
    "SparseObservable",
    "SparsePauliOp",
]
# Pairs of a bit and its letter, by rising bit. Bits under an I are left out.
Letters: TypeAlias = tuple[tuple[int, str], ...]

# What each letter that counts can tell gives for a bit that is 0, and for one that is 1.
EIGENVALUES = {"Z": (1.0, -1.0), "0": (1.0, 0.0), "1": (0.0, 1.0)}
# Parts of a coefficient below this share of the largest are rounding.
_ROUNDING = 1e-10
# A name spells out every letter up to this width, and lists terms up to this length.
_SPELT_OUT, _LONGEST_NAME = 12, 40

# For each letter, the basis that it is measured in, and the letter that it becomes there.
_ROTATED = {
    letter: (basis, diagonal)
    for basis, letters in {"Z": "Z01", "X": "X+-", "Y": "Yrl"}.items()
    for letter, diagonal in zip(letters, "Z01", strict=True)
}
ALL_LETTERS = "I" + "".join(_ROTATED)


class Term(NamedTuple):
    """One product of letters, with its coefficient."""

    coefficient: float
    letters: Letters


Terms: TypeAlias = Sequence[Term]


@dataclass(frozen=True, eq=False)
class Table:
    """A function of the bit string, as its value in every state."""

    values: Array
    name: str

    @classmethod
    def of_function(cls, function: Callable[[str], object], width: int) -> Table:
        """It is called once with each string."""
        if width > limits.FUNCTION_QUBITS:
            raise QunfoldError(
                f"A function of the bit string may have {limits.FUNCTION_QUBITS} qubits; these "
                f"counts have {width}. Write it as a sum of strings such as 'ZIZ'."
            )
        given = [function(string) for string in bits.to_strings(bits.all_states(width))]
        with located("The observable's function"):
            if not all(issubclass(kind, Real | np.bool_) for kind in set(map(type, given))):
                raise QunfoldError("It must give one real number for each string.")
            values = finite_array(np.array(given, dtype=np.float64), "Its values")
        return cls(values, getattr(function, "__name__", "function").strip("<>"))


Quantity: TypeAlias = Terms | Table


def _dense(term: tuple[str, Sequence[int], complex], width: int) -> tuple[str, complex]:
    letters, qubits, coefficient = term
    placed = dict(zip(qubits, letters, strict=True))
    return "".join(placed.get(qubit, "I") for qubit in reversed(range(width))), coefficient


def _made_real(pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Without the rounding that products of operators leave: imaginary parts, and terms of none."""
    sizes = [
        abs(complex(value)) for _, value in pairs if isinstance(value, complex | np.complexfloating)
    ]
    if not sizes or not all(isinstance(a, str) and isinstance(b, Complex) for a, b in pairs):
        return pairs
    summed: dict[Any, complex] = defaultdict(complex)
    for letters, coefficient in pairs:
        summed[letters] += complex(coefficient)
    least = _ROUNDING * max(sizes)
    real = [(key, c.real if abs(c.imag) <= least else c) for key, c in summed.items()]
    return [(key, c) for key, c in real if abs(c) > least] or [("I" * len(pairs[0][0]), 0.0)]


def _of_matrix(matrix: Array) -> list[tuple[str, complex]]:
    diagonal, width = np.diagonal(matrix), len(matrix).bit_length() - 1
    if np.abs(matrix - np.diag(diagonal)).max() > _ROUNDING * np.abs(matrix).max():
        raise QunfoldError(
            "The operator is not diagonal, so counts of one circuit cannot give it. Use "
            "device.Estimator, with SparsePauliOp.from_operator."
        )
    strings = bits.to_strings(bits.all_states(width))
    letters = [string.replace("0", "I").replace("1", "Z") for string in strings]
    return list(zip(letters, walsh_transform(diagonal) / len(matrix), strict=True))


def _pairs(observable: Any) -> list[tuple[Any, Any]]:
    """(letters, coefficient). qiskit's operators are told by what they can do."""
    if hasattr(observable, "as_paulis"):
        is_rotated = any(set(term[0]) & set("+-rl") for term in observable.to_sparse_list())
        sparse = (observable.as_paulis() if is_rotated else observable).to_sparse_list()
        observable = [_dense(term, observable.num_qubits) for term in sparse or [("", [], 0.0)]]
    elif hasattr(observable, "to_list"):
        observable = observable.to_list()
    elif hasattr(observable, "to_label"):
        observable = observable.to_label()
    elif hasattr(observable, "is_unitary") and getattr(observable, "num_qubits", None):
        observable = _of_matrix(observable.to_matrix())
    if isinstance(observable, str):
        sign = -1.0 if observable.startswith("-") else 1.0
        observable = {re.sub("^[-+]", "", observable): sign}
    try:
        items = observable.items() if isinstance(observable, Mapping) else observable
        pairs = [(a, b) for a, b in items]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or any(isinstance(b, str) or hasattr(b, "to_label") for _, b in pairs):
        raise QunfoldError(
            "An observable is a string such as 'ZIZ', or {string: coefficient}. Pass a list of "
            "them to expectations()."
        )
    return _made_real(pairs)


def _letters(text: object, width: int, allowed: str) -> Letters:
    if not isinstance(text, str) or set(text) - set(allowed):
        mend = (
            " To measure X or Y, rotate that qubit and write Z, or use Bases or device.Estimator."
        )
        raise QunfoldError(
            f"The observable {text!r} must hold only {listing(allowed[:-1])} and {allowed[-1]}."
            + mend * ("X" not in allowed)
        )
    if len(text) != width:
        raise QunfoldError(
            f"The observable {text!r} has {len(text)} letters, but there are {width} qubits."
        )
    return tuple((bit, letter) for bit, letter in enumerate(reversed(text)) if letter != "I")


def to_terms(observable: object, width: int, allowed: str = "IZ01") -> list[Term]:
    """The terms of "ZI1", {"ZI1": 0.5}, such pairs, or one of qiskit's operators."""
    return [
        Term(
            real_number(coefficient, f"The coefficient of {text}", -np.inf),
            _letters(text, width, allowed),
        )
        for text, coefficient in _pairs(observable)
    ]


def terms_on_bits(
    observable: object, width: int, qubits: Sequence[int] | None, allowed: str = "IZ01"
) -> tuple[list[Term], list[str]]:
    """The same for counts whose bits were read on `qubits`, if those are known; and any doubt.

    One of qiskit's operators may be on all of the device's qubits, as after `apply_layout`.
    """
    stated = getattr(observable, "num_qubits", None)
    if qubits is None or stated is None or stated <= max(qubits):
        return to_terms(observable, width, allowed), []
    terms, bit_of = (
        to_terms(observable, stated, allowed),
        {qubit: bit for bit, qubit in enumerate(qubits)},
    )
    unread = sorted({qubit for term in terms for qubit, _ in term.letters} - bit_of.keys())
    if unread and stated != width:
        raise QunfoldError(
            f"The observable has {stated} letters for {width} bits, so it is taken to be on the "
            f"device's qubits. It acts on qubit {listing(unread)}, and the counts are of qubits "
            f"{listing(qubits, 30)}."
        )
    moved = [
        Term(weight, tuple(sorted((bit_of.get(qubit, -1), letter) for qubit, letter in letters)))
        for weight, letters in terms
    ]
    if stated != width:
        return moved, []
    is_unclear = not unread and set(moved) != set(terms)
    note = Doubt(
        "bit_order",
        f"The counts were read on qubits {listing(qubits, 30)}, and an operator of that width is "
        "taken to be on their bits. If it came from apply_layout, pass the one from before.",
    )
    return terms, [note] * is_unclear


def name_of(terms: Quantity, width: int) -> str:
    """A short name. Of many qubits it lists the letters with their bits, as in Z[3] 1[4]."""
    if isinstance(terms, Table):
        return terms.name

    def spelt(letters: Letters) -> str:
        if width > _SPELT_OUT:
            return " ".join(f"{letter}[{bit}]" for bit, letter in letters) or "I"
        return "".join(dict(letters).get(bit, "I") for bit in reversed(range(width)))

    parts = (
        f"{weight:g} " * (weight != 1) + spelt(letters) for weight, letters in terms[:_LONGEST_NAME]
    )
    name = " + ".join(parts).replace("+ -", "- ")
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."


def products(letters: Letters, rows: bits.Bits) -> Array:
    """The eigenvalue of a product of letters on each row."""
    values = np.ones(len(rows))
    for bit, letter in letters:
        values *= np.array(EIGENVALUES[letter])[rows[:, bit]]
    return values


def eigenvalues(terms: Quantity, rows: bits.Bits) -> Array:
    """Those of a sum of such products, or of a function."""
    if isinstance(terms, Table):
        return np.asarray(terms.values[bits.to_indices(rows)])
    return sum((weight * products(letters, rows) for weight, letters in terms), np.zeros(len(rows)))


def support(quantity: Quantity, width: int) -> set[int]:
    """The bits that it depends on."""
    if isinstance(quantity, Table):
        return set(range(width))
    return {bit for _, letters in quantity for bit, _ in letters}


def value_range(quantity: Quantity) -> tuple[float, float]:
    """A least and a largest value, which no state goes beyond."""
    if isinstance(quantity, Table):
        return float(quantity.values.min()), float(quantity.values.max())
    ends = np.zeros(2)
    for weight, letters in quantity:
        is_signed = any(letter in "XYZ" for _, letter in letters)
        ends += sorted([weight, -weight if is_signed else 0.0 if letters else weight])
    return float(ends[0]), float(ends[1])


def after_rotation(letters: Letters) -> tuple[dict[int, str], Letters]:
    """The basis in which each bit is to be measured, and the letters that they then become."""
    bases = {bit: _ROTATED[letter][0] for bit, letter in letters}
    return bases, tuple((bit, _ROTATED[letter][1]) for bit, letter in letters)


@dataclass
class Setting:
    """One circuit's worth of terms, which commute qubit by qubit.

    Attributes:
        bases: the basis of each bit that matters.
        terms: by the number of an observable, its terms as they are after the rotations.
    """

    bases: dict[int, str] = field(default_factory=dict)
    terms: dict[int, list[Term]] = field(default_factory=dict)

    @property
    def rotations(self) -> tuple[tuple[int, str], ...]:
        """The bits that are measured in X or Y, with that letter."""
        return tuple(sorted(pair for pair in self.bases.items() if pair[1] != "Z"))


def settings_for(observables: Sequence[Terms]) -> list[Setting]:
    """Few settings that measure every term once. The longest terms are placed first."""
    settings: list[Setting] = []
    listed = [(number, term) for number, terms in enumerate(observables) for term in terms]
    for number, (coefficient, letters) in sorted(listed, key=lambda pair: -len(pair[1].letters)):
        bases, diagonal = after_rotation(letters)
        fitting = (
            s for s in settings if all(s.bases.get(b, basis) == basis for b, basis in bases.items())
        )
        setting = next(fitting, None)
        if setting is None:
            settings.append(setting := Setting())
        setting.bases |= bases
        setting.terms.setdefault(number, []).append(Term(coefficient, diagonal))
    return settings
