"""Text tables: counts, a spectrum, a calibration or a matrix, told apart by their columns."""

import re
from typing import TypeAlias, TypeVar

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.binning import to_axis
from qunfold.core.errors import QunfoldError
from qunfold.core.histogram import Histogram
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.cells import Table, is_key, parse_table
from qunfold.readout.keys import is_tuple_key

K = TypeVar("K")
# Counts, one string a shot, a histogram or plain numbers; a calibration or plain numbers.
_Measurement: TypeAlias = dict[str, float] | list[str] | Histogram | Array
_Matrix: TypeAlias = dict[str, dict[str, float]] | Array

_ROLES = {
    "prepared": "prepared prep true truth preparedstate input",
    "key": "state states bitstring bitstrings bits key outcome measured measuredstate label string",
    "value": "count counts value values content contents entries events n shots frequency data y",
    "error": "error errors err sigma uncertainty yerr",
    "variance": "variance variances var sumw2",
    "low": "low lo xlow xmin min lower lowedge loweredge binlow left from",
    "high": "high hi xhigh xmax max upper upedge highedge upperedge binhigh right to",
    "index": "bin index i binnumber",
}
_BIT = re.compile(r"[01]([.,]0*)?([eE][-+]?0+)?")
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}


def _role(name: str) -> str | None:
    return _ROLE_OF.get(re.sub(r"\[.*\]|\(.*\)|[^a-z0-9]", "", name.lower()))


def recognises(entry: Entry) -> bool:
    """Any text that is not JSON."""
    return entry.container == "text" and not entry.is_json


def read(entry: Entry) -> Content:
    """A measurement where one is wanted, and else a matrix or a calibration."""
    if entry.key:
        raise QunfoldError(f"A text table has no keys. Leave out ':{entry.key}'.")
    return entry.typed(read_table(entry.text, entry.wanted.role))


def read_table(text: str, role: str) -> _Measurement | _Matrix:
    """What the cells say."""
    table = parse_table(text, lambda name: _role(name) is not None)
    return _as_measured(table) if role == "measured" else _as_matrix(table)


def _named_columns(table: Table) -> dict[str, int]:
    roles: dict[str, int] = {}
    for place, name in enumerate(table.header):
        role = _role(name)
        if role in roles:
            raise QunfoldError(
                f"The columns {table.header[roles[role]]!r} and {name!r} both hold the {role}. "
                "Keep one."
            )
        if role:
            roles[role] = place
    return roles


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


def _columns_by_position(table: Table) -> dict[str, int]:
    width, first = len(table.rows[0]), table.column(0)
    if width == 1:
        return {"value": 0}
    is_numbering = len(first) > 2 and first == [str(number) for number in range(len(first))]
    if (
        width == 2
        and 2 * sum(map(is_key, first)) > len(first) + (len(first) > 2)
        and not is_numbering
    ):
        return {"key": 0, "value": 1}
    if width == 2 and first[0] in ("0", "1") and (np.diff(_values(table, 0)) == 1).all():
        return {"index": 0, "value": 1}
    if width in (3, 4) and len(first) > 1 and first[1:] == table.column(1)[:-1]:
        return dict(zip(("low", "high", "value", "error"), range(width), strict=False))
    raise QunfoldError(
        f"It is not clear what the {width} columns hold. Add a header: 'state, count', or "
        "'low, high, value' with 'error' or 'variance'."
    )


def _holds_shots(table: Table) -> bool:
    """Whether there is a row for each shot, and a column for each bit."""
    if len(table.rows) <= 2 or len(table.rows[0]) < 2 or any(map(_role, table.header)):
        return False
    return all(_BIT.fullmatch(cell) for row in table.rows for cell in set(row))


def _column_order(header: list[str], width: int) -> list[int]:
    """From bit 0 up: by the numbers in names such as q2, q1, q0, and else as they stand."""
    numbers = [re.findall(r"\d+", name) for name in header]
    if not header or any(len(found) != 1 for found in numbers):
        return list(range(width))
    return sorted(range(width), key=lambda place: int(numbers[place][0]))


def _as_measured(table: Table) -> _Measurement | _Matrix:
    """Counts by bit string, a histogram, or a bare array."""
    if _holds_shots(table):
        return table.numbers(slice(None))[:, _column_order(table.header, len(table.rows[0]))]
    roles = _named_columns(table)
    if "prepared" in roles and "key" in roles:
        return _as_matrix(table)
    if (
        "value" in roles
        and len(roles) < len(table.header)
        and not roles.keys() & {"key", "low", "index"}
    ):
        roles = {}
    if "value" not in roles:
        if len(table.rows) == 1 and not (len(table.rows[0]) == 2 and is_key(table.rows[0][0])):
            return table.numbers(slice(None)).ravel()
        shots = table.column(0)
        is_memory = len(set(map(len, shots))) == 1 and any(
            s[0] == "0" and len(s) > 1 for s in shots
        )
        if len(table.rows[0]) == 1 and is_memory and all(map(is_key, shots)):
            if len(set(shots)) == len(shots):
                raise QunfoldError(
                    "There are bit strings, each once, but no column of counts. Add it."
                )
            return shots
        roles = _columns_by_position(table) | roles
    values = _values(table, roles["value"])
    if "index" in roles and len(values) > 2 and all(map(is_key, table.column(roles["index"]))):
        roles.setdefault("key", roles["index"])
    if "key" in roles:
        return _distinct(table, _keys(table, roles["key"]), values)
    if (
        "index" in roles
        and "low" not in roles
        and (np.diff(_values(table, roles["index"])) != 1).any()
    ):
        raise QunfoldError("The bin numbers must rise in steps of 1. List every bin, in order.")
    return _spectrum(table, roles, values)


def _spectrum(table: Table, roles: dict[str, int], values: Array) -> Histogram | Array:
    variances = None
    if "variance" in roles or "error" in roles:
        is_error = "variance" not in roles
        variances = _values(table, roles["error" if is_error else "variance"])
        if (variances < 0).any():
            raise QunfoldError(
                f"line {table.lines[int(variances.argmin())]}: the error is negative."
            )
        variances = variances**2 if is_error else variances
    if not roles.keys() & {"low", "high"}:
        if variances is None:
            return values
        return Histogram.on_axis(to_axis(np.arange(len(values) + 1), "bin"), values, variances)
    if not roles.keys() >= {"low", "high"}:
        raise QunfoldError("Bin edges need both columns, 'low' and 'high'.")
    order = np.argsort(_values(table, roles["low"]))
    low, high = (_values(table, roles[side])[order] for side in ("low", "high"))
    gaps = np.flatnonzero(~np.isclose(low[1:], high[:-1], rtol=1e-9, atol=0))
    if len(gaps):
        raise QunfoldError(
            f"line {table.lines[order[gaps[0] + 1]]}: the bin does not start where the last ends."
        )
    if variances is None and (values < 0).any():
        raise QunfoldError(
            f"line {table.lines[int(values.argmin())]}: a negative content needs an 'error' column."
        )
    variances = values if variances is None else variances
    return Histogram.on_axis(to_axis([*low, high[-1]]), values[order], variances[order])


def _as_matrix(table: Table) -> _Matrix:
    """A calibration {prepared: {measured: count}}, or an array [measured, true]."""
    header = table.header
    if len(header) > 2 and all(map(is_key, header[1:])):
        rows, cells = _keys(table, 0), table.numbers(slice(1, None))
        if len(set(header[1:])) < len(header) - 1:
            raise QunfoldError("A prepared state stands twice in the header. Keep one.")
        return {key: _distinct(table, rows, cells[:, i]) for i, key in enumerate(header[1:])}
    roles = _named_columns(table)
    if roles.keys() >= {"prepared", "key", "value"}:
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
    return table.numbers(slice(int(has_index), None))
