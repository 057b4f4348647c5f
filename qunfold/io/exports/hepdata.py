"""Results as a HEPData submission: tables of the values, the covariance and the resolution."""

from __future__ import annotations

import contextlib
import re
import tarfile
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from qunfold.core.arrays import Array, root
from qunfold.core.errors import QunfoldError, check_choice, import_extra, located
from qunfold.core.text import split_units, to_latex
from qunfold.io.exports.tables import bin_columns
from qunfold.io.root_files.layout import safe_names
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.result.table import QUANTITIES

# A table of more entries passes the 10 MiB that HEPData allows for one.
_MOST_ENTRIES = 256**2
# So would one with more characters than this in either column of labels.
_MOST_LABEL_TEXT = 1_500_000
# A covariance of more tables takes minutes to validate, and nears the limit for a submission.
_MOST_TABLES = 5
# The validator takes text such as 1-2 for a bin whose edges were forgotten; a dash passes.
_RANGE = re.compile(r"^([-+]?[\d.]+(?:[eE][-+]?\d+)?\s*)-(?=\s*[-+]?[\d.])")

KEYWORDS = ("reactions", "observables", "cmenergies", "phrases")
_OF_A_TABLE = ("description", "location", "quantity", "units", "qualifiers", "keywords")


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


class Tables:
    """Makes them with hepdata_lib. Files to attach are written into the working directory."""

    def __init__(self, library: ModuleType, result: Result, described: Description) -> None:
        self._library, self._result, self._described = library, result, described
        quantity = described.quantity or QUANTITIES[self._result._quantity]
        self._quantity, units = split_units(to_latex(quantity))
        self._units = to_latex(described.units) or units

    def _variable(self, title: str, values: list[Any], *, is_axis: bool, units: str = "") -> Any:
        is_binned = isinstance(values[0], tuple)
        if is_binned and not np.isfinite(values).all():
            is_binned, values = False, [f"[{low:g}, {high:g})" for low, high in values]
        if isinstance(values[0], str):
            values = [_RANGE.sub(r"\1–", value) for value in values]
        made = self._library.Variable(
            title,
            is_independent=is_axis,
            is_binned=is_binned,
            units=units,
            zero_uncertainties_warning=False,
        )
        made.values, made.digits = values, 17
        for qualifier, value in () if is_axis else self._described.qualifiers.items():
            name, unit = split_units(to_latex(qualifier))
            made.add_qualifier(name, _as_number(to_latex(str(value))), unit)
        return made

    def _table(self, title: str, description: str, variables: list[Any]) -> Any:
        made = self._library.Table(title)
        made.description, made.location = description, self._described.location
        for key, given in self._described.keywords.items():
            listed = list(given) if isinstance(given, list | tuple) else [given]
            made.keywords[key] = list(map(_as_number, listed)) if key == "cmenergies" else listed
        for item in variables:
            made.add_variable(item)
        return made

    def _uncertainty(self, source: str) -> Any:
        """HEPData takes the sign of a symmetric error as the direction of its up side."""
        up, down = self._result.shifts.get(source, (root(self._result.variances[source]), None))
        made = self._library.Uncertainty(source, is_symmetric=down is None)
        made.values = (
            up.tolist() if down is None else list(zip(down.tolist(), up.tolist(), strict=True))
        )
        return made

    def named(self, name: str) -> list[Any]:
        """All of them, with names that start with this one."""
        result, axes = self._result, []
        values = self._variable(
            self._quantity, result.values.tolist(), is_axis=False, units=self._units
        )
        for source in (source for source, variances in result.variances.items() if variances.any()):
            values.add_uncertainty(self._uncertainty(source))
        for title, cells in bin_columns(result).items():
            title, units = split_units(to_latex(title))
            axes.append(self._variable(title, cells, is_axis=True, units=units))
        description = self._described.description or f"Unfolded with {result.method!r}."
        ends = (
            zip(("lower", "upper"), result.intervals, strict=True)
            if self._result._find_asymmetry
            else ()
        )
        intervals = [
            self._variable(
                f"68 % interval, {side} end", end.tolist(), is_axis=False, units=self._units
            )
            for side, end in ends
        ]
        first = self._table(name, description, [*axes, values, *intervals])
        return [first, *self._matrices(name, first)] if result.covariances else [first]

    def _matrices(self, name: str, first: Any) -> list[Any]:
        result, covered = self._result, self._result.covariance_bins
        labels, numbering = self._result._bins.labels(covered), ""
        if min(len(labels) ** 2, _MOST_ENTRIES) * max(map(len, labels)) > _MOST_LABEL_TEXT:
            labels = [str(place) for place in covered]
            numbering = f" Bins are the rows of {name}, counted from 0."
        squared = f"({self._units})$^2$" if self._units else ""
        total = f"The total covariance of {name}.{numbering}"
        wanted = [("covariance", "covariance", squared, total, result.covariance, _MOST_TABLES)]
        use = (
            f"To compare a prediction with {name} free of the non-closure, multiply it by the "
            "resolution (first bin: unfolded, second bin: true), add the offset, and use the "
            f"smeared covariance.{numbering}"
        )
        if self._result._find_smearing is not None:
            wanted.append(("resolution", "resolution", "", use, result.resolution, 1))
            wanted.append(("smeared cov", "covariance", squared, use, result.smeared_covariance, 1))
        tables = []
        for ending, quantity, units, description, matrix, most in wanted:
            pieces = -(-len(labels) // (_MOST_ENTRIES // len(labels)))
            if pieces > most:
                self._attach(first, f"{name} {ending}", description, matrix)
                continue
            for number, rows in enumerate(np.array_split(np.arange(len(labels)), pieces), 1):
                variables = [
                    self._variable(
                        "first bin", [labels[r] for r in rows for _ in labels], is_axis=True
                    ),
                    self._variable("second bin", labels * len(rows), is_axis=True),
                    self._variable(
                        quantity, matrix[rows].ravel().tolist(), is_axis=False, units=units
                    ),
                ]
                piece = (
                    (f" {number}", f" This is part {number} of {pieces}.")
                    if pieces > 1
                    else ("", "")
                )
                tables.append(
                    self._table(f"{name} {ending}{piece[0]}", description + piece[1], variables)
                )
        if self._result._find_smearing is not None:
            offset = self._result._smearing.offset.tolist()
            columns = [
                self._variable("bin", labels, is_axis=True),
                self._variable("offset", offset, is_axis=False, units=self._units),
            ]
            tables.append(self._table(f"{name} offset", use, columns))
        return tables

    def _attach(self, table: Any, title: str, description: str, matrix: Array) -> None:
        path = title.replace(" ", "_") + ".csv.gz"
        np.savetxt(path, matrix, fmt="%.17g", delimiter=",")
        table.add_additional_resource(f"{description} One row a first bin.", path, copy_file=True)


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


def _file_name(table: Any) -> str:
    """The file that hepdata_lib gives a table."""
    return str(table.name).lower().replace(" ", "_")


def _submission(results: Mapping[str, Result], given: object) -> Any:
    with warnings.catch_warnings():
        # hepdata_lib loads ROOT if it finds one, whose greeting is nothing to our users.
        warnings.filterwarnings("ignore", r"\s*This distribution of ROOT")
        library = import_extra("hepdata_lib", "hepdata")
    stated = _checked(given, ("comment", "keywords", "qualifiers", "tables"), "key")
    described = _checked(stated.get("tables", {}), tuple(results), "result")
    submission, taken = library.Submission(), {"submission"}
    submission.comment = stated.get("comment") or "Unfolded with qunfold."
    # HEPData allows 64 characters, and the covariance's table adds to the name.
    for name, safe in safe_names(list(results), longest=45).items():
        with located(f"The table {name!r}"):
            maker = Tables(library, results[name], _description(stated, described.get(name, {})))
        while taken & set(map(_file_name, tables := maker.named(safe))):
            safe += "_"
        taken.update(map(_file_name, tables))
        for table in tables:
            submission.add_table(table)
    return submission


def write_hepdata(path: Path, results: Mapping[str, Result], described: object) -> None:
    """A submission archive, which has passed HEPData's validator."""
    target = path.absolute()
    # hepdata_lib leaves its own archive in the working directory.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with located("hepdata"):
            submission = _submission(results, described)
        try:
            submission.create_files("tables")
        except AssertionError:
            raise QunfoldError(
                "HEPData's validator refuses these tables, for the reason that it has printed. If "
                "one is over 10 MiB, merge bins or take a marginal."
            ) from None
        with tarfile.open(target, "w:gz") as archive:
            for file in sorted(Path("tables").iterdir()):
                archive.add(file, arcname=file.name)
