"""Results as a HEPData submission: tables of the values, the covariance and the resolution.

The YAML is written here, since hepdata_lib and its validator take a minute for 200 bins.
"""

from __future__ import annotations

import gzip
import io
import json
import re
import tarfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.core.binning import Grid
from qunfold.core.errors import QunfoldError, check_choice, located
from qunfold.core.progress import track
from qunfold.core.text import split_units, to_latex
from qunfold.io.exports.tables import blocks_of, signed_errors
from qunfold.io.root_files.layout import safe_names
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.result.table import QUANTITIES

# HEPData allows so many bytes for a table, which a matrix of more entries may pass.
_MOST_BYTES = 10 * 2**20
_MOST_ENTRIES = 256**2
# So would one with more characters than this in either column of labels.
_MOST_LABEL_TEXT = 1_500_000
# A covariance of more tables nears the limit for a submission.
_MOST_TABLES = 5
# The validator takes text such as 1-2 for a bin whose edges were forgotten; a dash passes.
_RANGE = re.compile(r"^([-+]?[\d.]+(?:[eE][-+]?\d+)?\s*)-(?=\s*[-+]?[\d.])")
KEYWORDS = ("reactions", "observables", "cmenergies", "phrases")
_OF_A_TABLE = ("description", "location", "quantity", "units", "qualifiers", "keywords")
_LICENCE = {"name": "CC0", "url": "https://creativecommons.org/publicdomain/zero/1.0/"}


@dataclass(frozen=True)
class Description:
    """What the user says of a result. Titles may have their units in brackets."""

    description: str = ""
    location: str = ""
    quantity: str = ""
    units: str = ""
    qualifiers: Mapping[str, object] = field(default_factory=dict)
    keywords: Mapping[str, object] = field(default_factory=dict)


def _as_number(value: object) -> object:
    try:
        return float(str(value)) if np.isfinite(float(str(value))) else value
    except ValueError:
        return value


def _checked(given: object, keys: tuple[str, ...], what: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise QunfoldError(f"The {what}s must be a dict, with some of {', '.join(keys)}.")
    for key in given:
        check_choice(what, key, keys)
    return dict(given)


def _description(shared: Mapping[str, Any], given: object) -> Description:
    """What is said of one result, with the keywords and qualifiers of all."""
    checked = _checked(given, _OF_A_TABLE, "key")
    for key in ("keywords", "qualifiers"):
        checked[key] = {**shared.get(key, {}), **checked.get(key, {})}
    _checked(checked["keywords"], KEYWORDS, "keyword")
    return Description(**checked)


def _yaml(item: object) -> str:
    """In flow style, with all digits. Unlike JSON, YAML 1.1 needs a point before an exponent."""
    if isinstance(item, float):
        return re.sub(r"^(-?\d+)e", r"\1.0e", repr(item)).replace("inf", ".inf")
    if isinstance(item, Mapping):
        return "{" + ", ".join(f"{key}: {_yaml(value)}" for key, value in item.items()) + "}"
    if isinstance(item, list):
        return "[" + ", ".join(map(_yaml, item)) + "]"
    return re.sub(r"[\x7f-\x9f\u2028\u2029]", " ", json.dumps(item, ensure_ascii=False))


class _Variable(NamedTuple):
    """A column, with each of its cells as YAML."""

    name: str
    units: str
    cells: Sequence[str]

    def text(self, qualifiers: list[dict[str, object]]) -> str:
        header = {"name": self.name} | ({"units": self.units} if self.units else {})
        more = f"  qualifiers: {_yaml(qualifiers)}\n" * bool(qualifiers)
        return (
            f"- header: {_yaml(header)}\n{more}  values:\n  - " + "\n  - ".join(self.cells) + "\n"
        )


def _numbers(values: Array) -> list[str]:
    return [f"{{value: {_yaml(value)}}}" for value in values.tolist()]


def _labels(labels: Sequence[str]) -> list[str]:
    return [_yaml({"value": _RANGE.sub(r"\1–", label)}) for label in labels]


def _axes(grid: Grid) -> list[_Variable]:
    variables = []
    for axis, letter, ends in zip(grid.axes, "xyzuvw", grid.bounds().swapaxes(0, 1), strict=False):
        cells = [_yaml({"low": low, "high": high}) for low, high in ends.tolist()]
        variables.append(_Variable(*split_units(to_latex(axis.title or letter)), cells))
    return variables


class _Table(NamedTuple):
    """What submission.yaml says of a table, and its files."""

    entry: dict[str, Any]
    files: dict[str, bytes]


class Tables:
    """Those of one result."""

    def __init__(self, result: Result, described: Description) -> None:
        self._result, self._described = result, described
        quantity = described.quantity or QUANTITIES[result._quantity]
        self._quantity, units = split_units(to_latex(quantity))
        self._units = to_latex(described.units) or units

    def _table(
        self, name: str, description: str, axes: list[_Variable], columns: list[_Variable]
    ) -> _Table:
        qualifiers, keywords = [], []
        for title, value in self._described.qualifiers.items():
            quantity, units = split_units(to_latex(title))
            qualifier = {"name": quantity, "value": _as_number(to_latex(str(value)))}
            qualifiers.append(qualifier | ({"units": units} if units else {}))
        for key, given in self._described.keywords.items():
            listed = given if isinstance(given, list | tuple) else [given]
            keywords.append(
                {
                    "name": key,
                    "values": list(map(_as_number if key == "cmenergies" else str, listed)),
                }
            )
        text = "independent_variables:\n" + "".join(axis.text([]) for axis in axes)
        text += "dependent_variables:\n" + "".join(column.text(qualifiers) for column in columns)
        if len(data := text.encode()) > _MOST_BYTES:
            raise QunfoldError(f"{name!r} is over HEPData's 10 MiB. Merge bins, or group sources.")
        file = name.lower().replace(" ", "_") + ".yaml"
        entry = {
            "name": name,
            "description": description,
            "location": str(self._described.location),
        }
        return _Table(entry | {"keywords": keywords, "data_file": file}, {file: data})

    def _values(self, places: Indices) -> list[_Variable]:
        """HEPData takes the sign of a symmetric error as the direction of its up side."""
        result, errors, cells = self._result, signed_errors(self._result), []
        for place in places:
            listed = [
                {"label": name, "symerror": float(up[place])}
                if down is None
                else {
                    "label": name,
                    "asymerror": {"plus": float(up[place]), "minus": float(down[place])},
                }
                for name, (up, down) in errors.items()
                if up[place] or (down is not None and down[place])
            ]
            cells.append(
                _yaml(
                    {"value": float(result.values[place])} | ({"errors": listed} if listed else {})
                )
            )
        columns = [_Variable(self._quantity, self._units, cells)]
        for side, end in (
            zip(("lower", "upper"), result.intervals, strict=True) if result._find_asymmetry else ()
        ):
            columns.append(
                _Variable(f"68 % interval, {side} end", self._units, _numbers(end[places]))
            )
        return columns

    def named(self, name: str) -> list[_Table]:
        """All of them, with names that start with this one."""
        result, tables, blocks = self._result, [], blocks_of(self._result)
        description = self._described.description or f"Unfolded with {result.method!r}."
        for number, (title, places, grid) in enumerate(blocks, 1):
            kind = "state" if result._binning.width else "bin"
            axes = (
                _axes(grid) if grid else [_Variable(kind, "", _labels(result._bins.labels(places)))]
            )
            ending, more = (f" slice {number}", f" {to_latex(title)}.") if title else ("", "")
            tables.append(
                self._table(name + ending, description + more, axes, self._values(places))
            )
        return [*tables, *self._matrices(name, tables[0])] if result.covariances else tables

    def _side(self, name: str) -> tuple[_Variable, str]:
        """The bins of a matrix, and what has to be said of them."""
        result, covered = self._result, self._result.covariance_bins
        if len(result._binning.axes) == 1:
            return _axes(result._binning.grids[0])[0], ""
        labels = result._bins.labels(covered)
        if min(len(labels) ** 2, _MOST_ENTRIES) * max(map(len, labels)) <= _MOST_LABEL_TEXT:
            return _Variable("", "", _labels(labels)), ""
        numbering = f" Bins are the rows of {name}, counted from 0."
        return _Variable("", "", _labels([str(place) for place in covered])), numbering

    def _matrices(self, name: str, first: _Table) -> Iterator[_Table]:
        result, (side, numbering) = self._result, self._side(name)
        squared, size = f"({self._units})$^2$" * bool(self._units), len(side.cells)
        total = f"The total covariance of {name}.{numbering}"
        wanted = [("covariance", "covariance", squared, total, result.covariance, _MOST_TABLES)]
        if "stat" in result.covariances:
            of_data = f"The covariance of {name} from the data's statistics.{numbering}"
            wanted.append(
                ("stat cov", "covariance", squared, of_data, result.covariances["stat"], 1)
            )
        use = (
            f"To compare a prediction with {name} free of the non-closure, multiply it by the "
            "resolution (first bin: unfolded, second bin: true), add the offset, and use the "
            f"smeared covariance.{numbering}"
        )
        if result._find_smearing is not None:
            wanted.append(("resolution", "resolution", "", use, result.resolution, 1))
            wanted.append(("smeared cov", "covariance", squared, use, result.smeared_covariance, 1))
        titles = [
            f"{side.name} ({n} bin)" if side.name else f"{n} bin" for n in ("first", "second")
        ]
        for ending, quantity, units, description, matrix, most in track(
            wanted, len(wanted), "HEPData"
        ):
            pieces = -(-size // max(_MOST_ENTRIES // size, 1))
            if pieces > most:
                _attach(first, f"{name} {ending}", description, matrix)
                continue
            for number, rows in enumerate(np.array_split(np.arange(size), pieces), 1):
                cells = (
                    [side.cells[row] for row in rows for _ in range(size)],
                    [*side.cells] * len(rows),
                )
                axes = [
                    _Variable(title, side.units, along)
                    for title, along in zip(titles, cells, strict=True)
                ]
                column = _Variable(quantity, units, _numbers(matrix[rows].ravel()))
                piece, part = f" {number}" * (pieces > 1), f" This is part {number} of {pieces}."
                yield self._table(
                    f"{name} {ending}{piece}", description + part * (pieces > 1), axes, [column]
                )
        if result._find_smearing is not None:
            offset = _Variable("offset", self._units, _numbers(result._smearing.offset))
            yield self._table(
                f"{name} offset", use, [side._replace(name=side.name or "bin")], [offset]
            )


def _attach(table: _Table, title: str, description: str, matrix: Array) -> None:
    file, text = title.replace(" ", "_") + ".csv.gz", io.BytesIO()
    np.savetxt(text, matrix, fmt="%.17g", delimiter=",")
    table.files[file] = gzip.compress(text.getvalue(), 1)
    resource = {"description": f"{description} One row a first bin.", "location": file}
    table.entry.setdefault("additional_resources", []).append(resource)


def _submission(results: Mapping[str, Result], given: object) -> dict[str, bytes]:
    """The files, by name."""
    stated = _checked(given, ("comment", "keywords", "qualifiers", "tables"), "key")
    described = _checked(stated.get("tables", {}), tuple(results), "result")
    comment = str(stated.get("comment") or "Unfolded with qunfold.")
    entries, files = [{"comment": comment, "data_license": _LICENCE}], {"submission.yaml": b""}
    # HEPData allows 64 characters, and the covariance's table adds to the name.
    for name, safe in safe_names(list(results), longest=45).items():
        with located(f"The table {name!r}"):
            maker = Tables(results[name], _description(stated, described.get(name, {})))
            tables = maker.named(safe)
            while any(table.files.keys() & files.keys() for table in tables):
                tables = maker.named(safe := safe + "_")
        for table in tables:
            entries.append(table.entry)
            files |= table.files
    lines = ("".join(f"{key}: {_yaml(value)}\n" for key, value in one.items()) for one in entries)
    return files | {"submission.yaml": "".join(f"---\n{text}" for text in lines).encode()}


def write_hepdata(path: Path, results: Mapping[str, Result], described: object) -> None:
    """A submission archive."""
    with located("hepdata"):
        files = _submission(results, described)
    with tarfile.open(path, "w:gz", compresslevel=3) as archive:
        for name, data in sorted(files.items()):
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
