"""What each operator and function of an expression does, to one value an event or to lists.

An expression has a plain reading, and most also have one in ROOT's TTree::Draw. Each operation
follows the `Reading` that it is given, and notes there where the other one might differ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qunfold.core.errors import QunfoldError

# A number, a numpy array with one entry an event, or an awkward array with a list for each.
Value: TypeAlias = Any


class Term(NamedTuple):
    """A value, and where it is missing because a list was too short for its index."""

    value: Value
    is_missing: Value = False


@dataclass
class Reading:
    """One evaluation. `other_may_differ` is set as it goes."""

    is_roots: bool
    other_may_differ: bool = False


Operation: TypeAlias = Callable[..., Term]


def typed(value: Value, dtype: type) -> Value:
    """The same numbers in another type."""
    import awkward as ak

    return (
        ak.values_astype(value, dtype) if isinstance(value, ak.Array) else np.asarray(value, dtype)
    )


def _real(value: Value) -> Value:
    """As in ROOT, arithmetic is in double precision, so unsigned branches do not wrap."""
    return typed(value, np.float64)


def is_boolean(value: Value) -> bool:
    """Whether the values are of the type true or false."""
    import awkward as ak

    flat = ak.to_numpy(ak.ravel(value[:0])) if isinstance(value, ak.Array) else np.asarray(value)
    return bool(flat.dtype == np.bool_)


def anywhere(mask: Value) -> bool:
    """Whether any event or object is true."""
    return bool(np.any(mask))


def choose(condition: Value, chosen: Value, other: Value) -> Value:
    """numpy's `where`, for lists too."""
    import awkward as ak

    is_jagged = any(isinstance(value, ak.Array) for value in (condition, chosen, other))
    return (ak.where if is_jagged else np.where)(condition, chosen, other)


def _any_missing(*terms: Term) -> Value:
    masks = [term.is_missing for term in terms if term.is_missing is not False]
    return reduce(np.logical_or, masks) if masks else False


def elementwise(function: Callable[..., Value]) -> Operation:
    """A function of real numbers, on which both readings agree."""
    return lambda _, *terms: Term(
        function(*(_real(term.value) for term in terms)), _any_missing(*terms)
    )


def guarded(
    function: Callable[..., Value], is_outside: Callable[..., Value], roots: Callable[..., Value]
) -> Operation:
    """A function for which ROOT gives a finite number outside its domain."""

    def operation(reading: Reading, *terms: Term) -> Term:
        arguments = [_real(term.value) for term in terms]
        value, outside = function(*arguments), is_outside(*arguments)
        if anywhere(outside):
            reading.other_may_differ = True
            value = choose(outside, roots(*arguments), value) if reading.is_roots else value
        return Term(value, _any_missing(*terms))

    return operation


def _remainder(dividend: Value, divisor: Value) -> Value:
    """With the sign of the dividend, as in C. That of a negative fraction is left undefined."""
    return choose((dividend < 0) & (dividend % 1 != 0), np.nan, np.fmod(dividend, divisor))


divide = guarded(np.divide, lambda _, divisor: divisor == 0, lambda *_: 0.0)
remainder = guarded(
    _remainder,
    lambda dividend, divisor: (dividend % 1 != 0) | (divisor % 1 != 0),
    lambda dividend, divisor: np.fmod(np.trunc(dividend), np.trunc(divisor)),
)


def tower(reading: Reading, *terms: Term) -> Term:
    """a**b**c, which ROOT works out from the left."""
    reading.other_may_differ = True
    values = [_real(term.value) for term in terms]
    if reading.is_roots:
        return Term(reduce(np.power, values), _any_missing(*terms))
    return Term(reduce(lambda power, base: base**power, values[::-1]), _any_missing(*terms))


def comparison(tests: list[np.ufunc]) -> Operation:
    """One comparison, or a range such as 1 < x < 5."""

    def chain(*sides: Value) -> Value:
        pairs = zip(tests, sides, sides[1:], strict=False)
        return reduce(np.logical_and, (test(left, right) for test, left, right in pairs))

    return elementwise(chain)


def logic(join: np.ufunc) -> Operation:
    """`and` or `or`. A missing term does not matter if another decides, though in ROOT it does."""
    deciding = join is np.logical_or

    def operation(reading: Reading, *terms: Term) -> Term:
        truths, is_missing = [term.value != 0 for term in terms], _any_missing(*terms)
        if anywhere(is_missing):
            reading.other_may_differ = True
            if not reading.is_roots:
                decides = (
                    np.logical_and(truth == deciding, np.logical_not(term.is_missing))
                    for truth, term in zip(truths, terms, strict=True)
                )
                is_missing = is_missing & np.logical_not(reduce(np.logical_or, decides))
        return Term(reduce(join, truths), is_missing)

    return operation


def bitwise(on_bits: np.ufunc, on_truths: np.ufunc) -> Operation:
    """& or |."""

    def operation(reading: Reading, *terms: Term) -> Term:
        if all(is_boolean(term.value) for term in terms):
            return logic(on_truths)(reading, *terms)
        if any(anywhere(~(np.abs(_real(term.value)) <= 2.0**64)) for term in terms):
            raise QunfoldError("& or | meets NaN, or a number of over 64 bits. Write && or ||.")
        value = on_bits(*(typed(term.value, np.int64) for term in terms))
        if anywhere(value < 0):
            reading.other_may_differ = True
            if reading.is_roots:
                raise QunfoldError(
                    "& or | gives a negative number, which ROOT takes as one near 2**64. Mask the "
                    "bits that are meant, as in (flags & 0xff)."
                )
        return Term(value, _any_missing(*terms))

    return operation


def negation(_: Reading, term: Term) -> Term:
    """`not` and !."""
    return Term(term.value == 0, term.is_missing)


def complement(reading: Reading, term: Term) -> Term:
    """~ on a mask beside &, as in flags & ~4."""
    if is_boolean(term.value):
        return negation(reading, term)
    return Term(~typed(term.value, np.int64), term.is_missing)


def flag_negation(reading: Reading, term: Term) -> Term:
    """~ anywhere else, where it can only mean `not`."""
    if anywhere((term.value != 0) & (term.value != 1)):
        raise QunfoldError(
            "~ of a number other than 0 and 1 may mean `not` or flip its bits. Write `not` or "
            "`== 0`, or use it as a mask, as in flags & ~4."
        )
    return negation(reading, term)


def _check_list(term: Term, what: str) -> None:
    if getattr(term.value, "ndim", 0) != 2:
        raise QunfoldError(f"{what} needs a list of objects in each event.")


def element(place: int) -> Operation:
    """One object of each event."""

    def operation(_: Reading, term: Term) -> Term:
        import awkward as ak

        if getattr(term.value, "ndim", 0) > 2:
            # A row of a matrix, which is empty where the event has too few.
            return Term(ak.flatten(term.value[:, place : place + 1], axis=2), term.is_missing)
        _check_list(term, "An index")
        first = ak.to_numpy(ak.firsts(term.value[:, place : place + 1]), allow_missing=True)
        is_missing, was_missing = np.ma.getmaskarray(first), term.is_missing
        if getattr(was_missing, "ndim", 0) == 2:
            was_missing = ak.to_numpy(ak.any(was_missing[:, place : place + 1], axis=1))
        return Term(np.ma.filled(first, 0), is_missing | was_missing)

    return operation


def _over_objects(name: str) -> Operation:
    def operation(_: Reading, term: Term) -> Term:
        import awkward as ak

        _check_list(term, f"{name}()")
        counts_passing = name == "count" and is_boolean(term.value)
        reduced = getattr(ak, "sum" if counts_passing else name)(_real(term.value), axis=1)
        is_missing = term.is_missing
        if getattr(is_missing, "ndim", 0) == 2:
            is_missing = ak.to_numpy(ak.any(is_missing, axis=1))
        return Term(ak.to_numpy(reduced), is_missing)

    return operation


def _where(_: Reading, condition: Term, chosen: Term, other: Term) -> Term:
    holds = condition.value != 0
    is_missing = choose(holds, chosen.is_missing, other.is_missing)
    value = choose(holds, _real(chosen.value), _real(other.value))
    return Term(value, np.logical_or(condition.is_missing, is_missing))


class Function(NamedTuple):
    """A function that expressions may call, and whether TTree::Draw knows it by that name."""

    operation: Operation
    arguments: int
    is_in_root: bool


def _of_numpy(names: str, *, is_in_root: bool) -> dict[str, Function]:
    ufuncs = {name: getattr(np, name) for name in names.split()}
    return {name: Function(elementwise(f), f.nin, is_in_root) for name, f in ufuncs.items()}


def _extreme(function: np.ufunc) -> Operation:
    """min or max. Beside a NaN, ROOT gives its first argument."""
    return guarded(function, lambda a, b: np.isnan(b), lambda a, b: a + 0 * np.isnan(b))


def _logarithm(function: np.ufunc) -> Function:
    return Function(guarded(function, lambda x: x <= 0, lambda _: 0.0), 1, True)


FUNCTIONS = {
    **_of_numpy("abs fabs exp sin cos tan sinh cosh tanh floor ceil hypot", is_in_root=True),
    **_of_numpy("arcsin arccos arctan arcsinh arctan2 minimum maximum mod", is_in_root=False),
    "sqrt": Function(guarded(np.sqrt, lambda x: x < 0, lambda x: np.sqrt(np.abs(x))), 1, True),
    "log": _logarithm(np.log),
    "log10": _logarithm(np.log10),
    "pow": Function(elementwise(np.power), 2, True),
    "min": Function(_extreme(np.minimum), 2, True),
    "max": Function(_extreme(np.maximum), 2, True),
    "where": Function(_where, 3, False),
    **{name: Function(_over_objects(name), 1, False) for name in ("count", "sum", "any", "all")},
}
