"""HEPData's tables in YAML: one by itself, or those of a submission's archive."""

from __future__ import annotations

import re
import tarfile
from collections.abc import Callable
from typing import Any

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.binning import Binning
from qunfold.core.errors import Doubt, QunfoldError, listing, suggest
from qunfold.core.files import decode
from qunfold.core.histogram import Histogram
from qunfold.io.entry import Content, Entry
from qunfold.io.points import total_errors, with_band

_OF_A_VALUE = {"value", "errors", "low", "high"}


def recognises(entry: Entry) -> bool:
    """By its lists of variables, or as an archive."""
    is_table = entry.is_text and re.search(
        r"^\W*(independent_variables|data_file)\W*:", entry.text, re.M
    )
    return entry.is_tar or bool(is_table)


def _documents(text: str) -> list[Any]:
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    try:
        return [one for one in YAML(typ="safe").load_all(text) if isinstance(one, dict)]
    except (YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"line {mark.line + 1}: " if mark else ""
        raise QunfoldError(f"{place}HEPData's YAML is damaged. Copy it again.") from None


def tables(entry: Entry) -> dict[str, Callable[[], Any]]:
    """By name, what loads each table."""
    if not entry.is_tar:
        found = [one for one in _documents(entry.text) if "dependent_variables" in one]
        if not found:
            raise QunfoldError(
                "This only lists HEPData's tables. Name a table's file, or the archive."
            )
        return {str(one.get("name", "")): one.copy for one in found}
    try:
        with tarfile.open(fileobj=entry.open()) as archive:
            streams = (
                (member.name, archive.extractfile(member)) for member in archive if member.isreg()
            )
            files = {
                name.rpartition("/")[2]: data.read(limits.TEXT_BYTES)
                for name, data in streams
                if data
            }
        listed = (one for one in _documents(decode(files["submission.yaml"])) if "data_file" in one)
        texts = {str(one["name"]): files[one["data_file"]] for one in listed}
    except (tarfile.TarError, KeyError) as error:
        raise QunfoldError(f"This archive is no whole HEPData submission ({error}).") from None
    return {name: lambda t=text: _documents(decode(t))[0] for name, text in texts.items()}  # type: ignore[misc]


def read(entry: Entry) -> Content:
    """The column at TABLE/COLUMN, by its name or number. Either may be left out if it is alone."""
    found, key = tables(entry), entry.key
    name = max((name for name in found if f"{key}/".startswith(f"{name}/")), key=len, default=None)
    if name is None and len(found) != 1:
        raise QunfoldError(f"Name a table of HEPData, as FILE:NAME. {suggest(key, found)}")
    try:
        table = found[next(iter(found)) if name is None else name]()
        return _column(
            table, key.removeprefix(name or "").strip("/"), entry, f"{name}/" if name else ""
        )
    except QunfoldError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise QunfoldError(f"This HEPData table is incomplete ({error!r}).") from None


def _column(table: Any, key: str, entry: Entry, before: str) -> Histogram:
    columns, axes = table["dependent_variables"], table["independent_variables"]
    names = [str(column["header"]["name"]) for column in columns]
    # Our own export has a likelihood's intervals beside its values.
    main = [place for place, name in enumerate(names) if not name.startswith("68 % interval")]
    matching = [n for n, name in enumerate(names) if key in (name, str(n))] if key else main
    if len(matching) != 1:
        numbered = listing(f"{place} ({name})" for place, name in enumerate(names))
        raise QunfoldError(f"Name one of the table's columns, as FILE:{before}NUMBER: {numbered}.")
    rows = columns[matching[0]]["values"]
    if any(len(axis["values"]) != len(rows) for axis in axes):
        raise QunfoldError("The table's columns differ in length.")
    cells = [*rows, *(cell for axis in axes for cell in axis["values"])]
    if unknown := sorted({str(name) for cell in cells for name in cell} - _OF_A_VALUE):
        entry.notes.append(Doubt("unused_input", f"The keys {listing(unknown)} are not used."))
    # HEPData marks with a dash the bins that a column does not have.
    kept = [place for place, row in enumerate(rows) if row["value"] != "-"] or range(len(rows))
    axes = [axis | {"values": [axis["values"][place] for place in kept]} for axis in axes]
    values = np.array([_number(rows[place]["value"], place) for place in kept])
    errors = np.array([_errors(rows[place], place) for place in kept]).T
    if axes and all("low" in cell for axis in axes for cell in axis["values"]):
        ranges = [[(cell["low"], cell["high"]) for cell in axis["values"]] for axis in axes]
        titles = [str(axis["header"]["name"]) for axis in axes]
        return with_band(np.array(ranges, dtype=float).swapaxes(0, 1), values, errors, titles)
    return _by_label(axes, values, (errors**2).mean(axis=0))


def _by_label(axes: list[Any], values: Array, variances: Array) -> Histogram:
    labels = [[str(cell.get("value", cell)) for cell in axis["values"]] for axis in axes]
    distinct = [{label: n for n, label in enumerate(dict.fromkeys(some))} for some in labels]
    if not len(values) == np.prod(list(map(len, distinct))) == len(set(zip(*labels, strict=True))):
        raise QunfoldError("The table's rows must give each combination of its labels once.")
    contents = np.zeros((2, *map(len, distinct)))
    pairs = zip(distinct, labels, strict=True)
    places = tuple(np.array([known[label] for label in some]) for known, some in pairs)
    contents[0][places], contents[1][places] = values, variances
    sides = tuple(Binning(len(known), categories=tuple(known)) for known in distinct)
    return Histogram(contents[0], contents[1], sides)


def _number(cell: object, place: int, whole: float = 0.0) -> float:
    text = str(cell).strip()
    try:
        number = float(text.removesuffix("%")) * (abs(whole) / 100 if text.endswith("%") else 1)
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise QunfoldError(f"Row {place + 1} of the table has {text[:20]!r}, which is no number.")
    return number


def _errors(row: Any, place: int) -> Array:
    """The total below and above: as it is stated, or else from all sources."""
    listed, shifts = row.get("errors", ()), []
    totals = [error for error in listed if str(error.get("label")).lower() == "total"]
    for error in totals or listed:
        sides = [error["symerror"]] if "symerror" in error else error["asymerror"].values()
        sizes = [_number(side or 0, place, float(row["value"])) for side in sides]
        shifts.append([sizes[0], -sizes[0]] if "symerror" in error else sizes)
    return total_errors(np.reshape(shifts, (-1, 2)))
