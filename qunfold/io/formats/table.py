"""Text tables: counts, a spectrum, a calibration or a matrix, told apart by their columns."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.binning import to_axis
from qunfold.core.errors import Doubt, QunfoldError, listing
from qunfold.core.histogram import Histogram
from qunfold.core.plausibility import PER_WIDTH
from qunfold.io.columns import (
    is_plain_error,
    named_roles,
    relative_scale,
    role_of,
    unit_of,
    with_error,
)
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.cells import Table, is_key, parse_table
from qunfold.readout.keys import is_tuple_key

K = TypeVar("K")
# Counts, one string a shot, a histogram or plain numbers; a calibration or plain numbers.
_Measurement: TypeAlias = dict[str, float] | list[str] | Histogram | Array
_Matrix: TypeAlias = dict[str, dict[str, float]] | Array

_BIT = re.compile(r"[01]([.,]0*)?([eE][-+]?0+)?")


def recognises(entry: Entry) -> bool:
    """Any text that is not JSON."""
    return entry.container == "text" and not entry.is_json


def read(entry: Entry) -> Content:
    """A measurement where one is wanted, and else a matrix or a calibration."""
    if entry.key:
        raise QunfoldError(f"A text table has no keys. Leave out ':{entry.key}'.")
    table = parse_table(entry.text, lambda name: role_of(name) is not None)
    as_wanted = _as_measured if entry.wanted.role == "measured" else _as_matrix
    return entry.typed(as_wanted(table, entry))


def _take(table: Table, entry: Entry, used: Collection[int]) -> None:
    names = table.header or [""] * len(table.rows[0])
    # pandas numbers the rows in a first column without a name.
    is_numbering = not names[0] and table.column(0) == list(map(str, range(len(table.rows))))
    entry.take_columns(names, {*used, 0} if is_numbering else used)


def _take_all(table: Table, entry: Entry, first: int, meaning: str) -> None:
    """All columns are of one kind. One whose name is unlike the others may not be."""
    _take(table, entry, range(len(table.rows[0])))
    names = table.header[first:]
    odd = [name for name in names if not re.search(r"\d", name)]
    if odd and 2 * len(odd) < len(names):
        text = f"The column {listing(map(repr, odd))} is taken as {meaning}. If not, remove it."
        entry.notes.append(Doubt("ambiguous_input", text))


def _values(table: Table, place: int) -> Array:
    return table.numbers(slice(place, place + 1))[:, 0]


def _keys(table: Table, place: int) -> list[str]:
    keys = table.column(place)
    for key, line in zip(keys, table.lines, strict=True):
        if not is_key(key) and not key.isdigit() and not is_tuple_key(key):
            cause = " A spreadsheet has turned it into a number; save that column as text."
            raise QunfoldError(
                f"line {line}: {key[:40]!r} is not a bit string."
                + cause * bool(re.search(r"\d[.,e]", key, re.I))
            )
    return keys


def _distinct(table: Table, keys: list[K], values: Array) -> dict[K, float]:
    lines: dict[K, int] = {}
    for key, line in zip(keys, table.lines, strict=True):
        if lines.setdefault(key, line) != line:
            raise QunfoldError(
                f"The key {key!r} stands twice, on lines {lines[key]} and {line}. Keep one, or "
                "add them up."
            )
    return dict(zip(keys, values.tolist(), strict=True))


def _columns_by_position(table: Table, named: dict[str, int]) -> dict[str, int]:
    """The roles that the header leaves open. Only a column without a name is taken as errors."""
    width, first = len(table.rows[0]), table.column(0)
    is_numbering = len(first) > 2 and first == [str(number) for number in range(len(first))]
    has_keys = 2 * sum(map(is_key, first)) > len(first) + (len(first) > 2) and not is_numbering
    order: tuple[str, ...] = ()
    if width == 1:
        order = ("value",)
    elif width == 2 and has_keys:
        order = "key", "value"
    elif width == 2 and first[0] in ("0", "1") and (np.diff(_values(table, 0)) == 1).all():
        order = "index", "value"
    elif width in (3, 4) and len(first) > 1 and first[1:] == table.column(1)[:-1]:
        order = ("low", "high", "value", "error")[: 3 if table.header else width]
    roles = {role: place for place, role in enumerate(order)} | named
    if "value" not in roles or list(roles.values()).count(roles["value"]) > 1 or not order:
        raise QunfoldError(
            f"It is not clear what the {width} columns hold. Add a header: 'state, count', or "
            "'low, high, value' with 'error' or 'variance'."
        )
    return roles


def _holds_shots(table: Table) -> bool:
    """Whether there is a row for each shot, and a column for each bit."""
    if len(table.rows) <= 2 or len(table.rows[0]) < 2 or any(map(role_of, table.header)):
        return False
    return all(_BIT.fullmatch(cell) for row in table.rows for cell in set(row))


def _column_order(header: list[str], width: int) -> list[int]:
    """From bit 0 up: by the numbers in names such as q2, q1, q0, and else as they stand."""
    numbers = [re.findall(r"\d+", name) for name in header]
    if not header or any(len(found) != 1 for found in numbers):
        return list(range(width))
    return sorted(range(width), key=lambda place: int(numbers[place][0]))


def _as_measured(table: Table, entry: Entry) -> _Measurement | _Matrix:
    """Counts by bit string, a histogram, or a bare array."""
    width = len(table.rows[0])
    if _holds_shots(table):
        _take_all(table, entry, 0, "a further bit")
        return table.numbers(slice(None))[:, _column_order(table.header, width)]
    roles = named_roles(table.header)
    if "prepared" in roles and "key" in roles:
        return _as_matrix(table, entry)
    if "value" not in roles:
        if len(table.rows) == 1 and not (width == 2 and is_key(table.rows[0][0])):
            _take_all(table, entry, 0, "a further bin")
            return table.numbers(slice(None)).ravel()
        if width == 1 and _is_memory(table.column(0)):
            return table.column(0)
        roles = _columns_by_position(table, roles)
    roles = with_error(table.header, roles)
    # An unknown column beside nothing but values may be what tells the bins apart.
    if len(roles) < width and not roles.keys() & {"key", "low", "index"}:
        roles = _columns_by_position(table, roles)
    values = _values(table, roles["value"])
    if "index" in roles and len(values) > 2 and all(map(is_key, table.column(roles["index"]))):
        roles.setdefault("key", roles["index"])
    if "key" in roles:
        _take(table, entry, (roles["key"], roles["value"]))
        return _distinct(table, _keys(table, roles["key"]), values)
    is_counted = "index" in roles and "low" not in roles
    if is_counted and (np.diff(_values(table, roles["index"])) != 1).any():
        raise QunfoldError("The bin numbers must rise in steps of 1. List every bin, in order.")
    spread = "variance" if "variance" in roles else "error"
    used = {
        role: roles[role] for role in ("index", "low", "high", "value", spread) if role in roles
    }
    _take(table, entry, used.values())
    names = {role: table.header[place] for role, place in used.items() if table.header}
    entry.notes += _unit_notes(names, entry.wanted.per_width)
    return _spectrum(table, used, values, entry.wanted.role == "covariance")


def _is_memory(cells: list[str]) -> bool:
    """Whether a lone column has the bit string of one shot in each row."""
    is_padded = len(set(map(len, cells))) == 1 and any(s[0] == "0" and len(s) > 1 for s in cells)
    if not is_padded or not all(map(is_key, cells)):
        return False
    if len(set(cells)) == len(cells):
        raise QunfoldError("There are bit strings, each once, but no column of counts. Add it.")
    return True


def _unit_notes(names: dict[str, str], is_per_width: bool) -> list[str]:
    """No unit is converted, so those of the columns must agree, and be those of bin contents."""
    notes: list[str] = []
    if "error" in names and not is_plain_error(names["error"], names["value"]):
        text = (
            f"The column {names['error']!r} is taken as one standard deviation of the statistics "
            f"of {names['value']!r}, in the same units. If it is something else, convert it."
        )
        notes.append(Doubt("units", text))
    if len({unit_of(names.get(edge, "")) for edge in ("low", "high")} - {""}) > 1:
        text = f"The columns {names['low']!r} and {names['high']!r} are taken in one unit."
        notes.append(Doubt("units", f"{text} Convert one of them."))
    per = r"(/ ?|per )(d[\w(]|[kMGT]?eV|rad)|eV\W*-1"
    if not is_per_width and re.search(per, names.get("value", "")):
        text = f"The column {names['value']!r} seems to be divided by the bin width. {PER_WIDTH}"
        notes.append(Doubt("per_width", text))
    return notes


def _variances(table: Table, roles: dict[str, int], values: Array) -> Array | None:
    place = roles.get("variance", roles.get("error"))
    if place is None:
        return None
    spread = _values(table, place)
    if (spread < 0).any():
        raise QunfoldError(f"line {table.lines[int(spread.argmin())]}: the error is negative.")
    header = table.header
    scale = relative_scale(header[place], header[roles["value"]]) if header else None
    if "variance" in roles and scale:
        raise QunfoldError(f"The column {header[place]!r} is relative. Give it as an error.")
    return spread if "variance" in roles else (spread * (scale * values if scale else 1)) ** 2


def _spectrum(
    table: Table, roles: dict[str, int], values: Array, is_signed: bool
) -> Histogram | Array:
    variances = _variances(table, roles, values)
    if not roles.keys() & {"low", "high"}:
        return values if variances is None else Histogram.of_array(values).with_variances(variances)
    if not roles.keys() >= {"low", "high"}:
        raise QunfoldError("Bin edges need both columns, 'low' and 'high'.")
    order = np.argsort(_values(table, roles["low"]))
    low, high = (_values(table, roles[side])[order] for side in ("low", "high"))
    gaps = np.flatnonzero(~np.isclose(low[1:], high[:-1], rtol=1e-9, atol=0))
    if len(gaps):
        raise QunfoldError(
            f"line {table.lines[order[gaps[0] + 1]]}: the bin does not start where the last ends."
        )
    if variances is None and (values < 0).any() and not is_signed:
        raise QunfoldError(
            f"line {table.lines[int(values.argmin())]}: a negative content needs an 'error' column."
        )
    spread = np.abs(values) if variances is None else variances
    made = Histogram.on_axis(to_axis([*low, high[-1]]), values[order], spread[order])
    return replace(made, guesses_variances=variances is None)


def _as_matrix(table: Table, entry: Entry) -> _Matrix | _Measurement:
    """A calibration {prepared: {measured: count}}, or an array [measured, true]."""
    header = table.header
    if len(header) > 2 and all(map(is_key, header[1:])):
        rows, cells = _keys(table, 0), table.numbers(slice(1, None))
        if len(set(header[1:])) < len(header) - 1:
            raise QunfoldError("A prepared state stands twice in the header. Keep one.")
        return {key: _distinct(table, rows, cells[:, i]) for i, key in enumerate(header[1:])}
    roles = named_roles(header)
    if roles.keys() >= {"prepared", "key", "value"}:
        _take(table, entry, [roles[role] for role in ("prepared", "key", "value")])
        pairs = list(zip(_keys(table, roles["prepared"]), _keys(table, roles["key"]), strict=True))
        nested: dict[str, dict[str, float]] = {}
        for (prepared, measured), count in _distinct(
            table, pairs, _values(table, roles["value"])
        ).items():
            nested.setdefault(prepared, {})[measured] = count
        return nested
    if roles.keys() >= {"prepared", "key"}:
        raise QunfoldError("There are prepared and measured states, but no column 'count'. Add it.")
    is_long = len(table.rows) > len(table.rows[0]) == 3
    if is_long and all(is_key(cell) for row in table.rows for cell in row[:2]):
        raise QunfoldError("Say which state is which with the header 'prepared, measured, count'.")
    has_index = bool(header) and (not header[0] or roles.get("index") == 0)
    if entry.wanted.role != "response" and "value" in roles:
        # One number for each bin, such as an efficiency or a variance, is laid out as a spectrum.
        return _as_measured(table, entry)
    _take_all(table, entry, int(has_index), "a further bin")
    return table.numbers(slice(int(has_index), None))
