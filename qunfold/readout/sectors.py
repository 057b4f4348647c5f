"""The strings that a conserved charge allows."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qunfold.core.arrays import Array, Mask, along_rows, divide, whole_number
from qunfold.core.errors import QunfoldError, listing, located
from qunfold.readout import bits
from qunfold.readout.keys import key_width, parse_keys


class Charge(NamedTuple):
    """The number of ones among some bits is `value`; or, for a parity, is that modulo 2."""

    positions: tuple[int, ...]
    value: int
    is_parity: bool


@dataclass(frozen=True, eq=False)
class Allowed:
    """A sector of a given width. A string in it has all its charges, and is on its list if any."""

    width: int
    charges: tuple[Charge, ...]
    strings: bits.Bits | None
    name: str

    def holds(self, rows: bits.Bits) -> Mask:
        """Whether each row is inside."""
        is_inside = np.ones(len(rows), dtype=bool)
        for positions, value, is_parity in self.charges:
            ones = rows[:, list(positions)].sum(axis=1)
            is_inside &= (ones % 2 if is_parity else ones) == value
        if self.strings is not None:
            is_inside &= bits.BitCounts(self.strings, np.ones(len(self.strings))).at(rows) > 0
        return is_inside


def _charges(given: object, what: str, *, is_parity: bool) -> list[Charge]:
    """No positions stand for all bits."""
    if given is None:
        return []
    if not isinstance(given, Mapping):
        return [Charge((), whole_number(given, what, 0, 1 if is_parity else np.inf), is_parity)]
    charges = []
    for key, value in given.items():
        listed = key if isinstance(key, Iterable) and not isinstance(key, str) else [key]
        positions = tuple(whole_number(bit, f"A bit in {what}", 0) for bit in listed)
        if not positions or len(set(positions)) < len(positions):
            raise QunfoldError(f"{what} must list each bit once, and at least one; got {key!r}.")
        most = 1 if is_parity else len(positions)
        number = whole_number(value, f"{what} of bits {listing(positions)}", 0, most)
        charges.append(Charge(positions, number, is_parity))
    return charges


class Sector:
    """The strings in which a circuit's conserved charges have their values. All must hold.

    Args:
        ones: the number of ones, or {bits: number} for subsets, as in {(0, 2, 4): 1, (1, 3, 5): 2}.
        parity: 0 for an even number of ones and 1 for an odd one, or {bits: parity} for subsets.
        strings: a list of all the strings that are allowed.

    Bits are counted in the measured string, from 0 on the right.
    """

    def __init__(
        self,
        ones: int | Mapping[Sequence[int], int] | None = None,
        *,
        parity: int | Mapping[Sequence[int], int] | None = None,
        strings: Iterable[str] | None = None,
    ) -> None:
        self._charges = _charges(ones, "ones", is_parity=False)
        self._charges += _charges(parity, "parity", is_parity=True)
        self._strings = None
        if strings is not None:
            self._strings = [strings] if isinstance(strings, str) else list(strings)
            if not self._strings or not key_width(self._strings)[1]:
                raise QunfoldError("A sector's strings must be bit strings of the full width.")
        if not self._charges and strings is None:
            raise QunfoldError("A sector needs `ones`, `parity` or `strings`.")
        stated = {"ones": ones, "parity": parity}
        parts = [f"{key}={value}" for key, value in stated.items() if value is not None]
        parts += [f"strings=[{listing(self._strings, 3)}]"] if self._strings else []
        self._name = f"Sector({', '.join(parts)})"

    def __repr__(self) -> str:
        return self._name

    def _at_width(self, width: int) -> Allowed:
        charges = [
            charge._replace(positions=charge.positions or tuple(range(width)))
            for charge in self._charges
        ]
        for positions, value, _ in charges:
            if max(positions) >= width or value > width:
                raise QunfoldError(f"It does not fit the {width} bits, numbered from 0.")
        if self._strings is None:
            return Allowed(width, tuple(charges), None, _shortened(self))
        if (written := key_width(self._strings)[0]) != width:
            raise QunfoldError(f"Its strings have {written} bits, but there are {width} qubits.")
        rows = bits.distinct(parse_keys(self._strings, width))[0]
        return Allowed(width, tuple(charges), rows, _shortened(self))


def _shortened(sector: Sector) -> str:
    """Its name for a message. Gauss's law on a lattice would fill a screen."""
    return textwrap.shorten(repr(sector), 80, placeholder=" ...)")


def to_allowed(sector: object, width: int) -> Allowed | None:
    """The one way in for the `sector` argument."""
    if sector is None:
        return None
    if not isinstance(sector, Sector):
        raise QunfoldError(f"The sector must be an object such as Sector(ones=2); got {sector!r}.")
    with located(_shortened(sector)):
        return sector._at_width(width)  # noqa: SLF001 (the class is of this module)


# No string gets a prior of zero, so that a shot which nothing inside explains has a place to go.
_LEAST_OUTSIDE = 1e-6


@dataclass(frozen=True, eq=False)
class SectorShare:
    """`outside` is from the exact inverse, so it is unbiased, and may be below zero."""

    allowed: Allowed
    outside: float
    error: float
    notes: tuple[str, ...]

    def reweighting(self, prior: Array, is_inside: Mask) -> Array:
        """The factors that give a prior this share outside, and keep its sum."""
        outside = max(self.outside, _LEAST_OUTSIDE)
        wanted = np.where(is_inside, 1 - outside, outside) * prior.sum()
        return divide(wanted, np.where(is_inside, prior @ is_inside, prior @ ~is_inside))


def given_inside(values: Array, is_inside: Mask) -> Array:
    """The values inside, scaled to the sum of all. There may be a set of them in each column."""
    inside = values * along_rows(is_inside.astype(np.float64), values)
    return np.asarray(inside * divide(values.sum(axis=0), inside.sum(axis=0)))
