"""Rivet's YODA files of every version: histograms, estimates and scatters of one to three axes."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, replace

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning, to_axis
from qunfold.core.errors import Doubt, QunfoldError, suggest
from qunfold.core.histogram import Histogram
from qunfold.io.entry import Content, Entry
from qunfold.io.points import on_ranges, total_errors, with_band

_BEGIN = re.compile(r"^[ \t#]*BEGIN YODA_(\S+?)(?:_V\d+)?(?:[ \t]+(.*?))?[ \t]*$", re.M)
_KINDS = re.compile(r"(HISTO|ESTIMATE)[123]D|SCATTER[234]D|BINNED(HISTO|ESTIMATE)<[IS]>")


@dataclass(frozen=True)
class _Object:
    """One object's kind, and its text from the line on which it begins."""

    kind: str
    line: int
    text: str

    def listed(self, name: str) -> list[float | str]:
        """What a line such as `Edges(A1): [0, 1]` holds."""
        found = re.search(rf"^{re.escape(name)}: *(.*)", self.text, re.M)
        try:
            return list(json.loads(found[1])) if found else []
        except (ValueError, TypeError):
            raise QunfoldError(f"line {self.line}: YODA's {name} are no list. Mend them.") from None

    def rows(self) -> list[tuple[int, list[str]]]:
        """The cells of each line of numbers, after its number."""
        lines = [line.strip() for line in self.text.split("\n")]
        end = next((n for n, line in enumerate(lines) if re.match("#? ?END YODA_", line)), None)
        if end is None:
            raise QunfoldError(f"line {self.line}: this YODA object has no END. Copy it again.")
        start = lines.index("---") if "---" in lines[:end] else 0
        kept = (n for n in range(start + 1, end) if not re.match(r"#|$|[\w()]+ ?[:=]", lines[n]))
        return [(self.line + number, lines[number].split()) for number in kept]


def recognises(entry: Entry) -> bool:
    """By the line with which an object begins."""
    return entry.is_text and _BEGIN.search(entry.text[:100_000]) is not None


def objects(text: str) -> dict[str, _Object]:
    """By path."""
    begins, found, line, before = list(_BEGIN.finditer(text)), {}, 1, 0
    for begin, end in zip(begins, [*(one.start() for one in begins[1:]), len(text)], strict=True):
        line, before = line + text.count("\n", before, begin.start()), begin.start()
        if (path := begin[2] or "/") in found:
            raise QunfoldError(f"line {line}: the YODA path {path} stands twice. Keep one.")
        found[path] = _Object(begin[1], line, text[before:end])
    return found


def spectra(text: str) -> list[str]:
    """The paths of the spectra, without Rivet's raw and temporary copies and its other weights."""
    is_plain = re.compile(r"(?!/RAW/|.*/TMP/|.*/_|.*\]$)").match
    return [
        path for path, one in objects(text).items() if _KINDS.match(one.kind) and is_plain(path)
    ]


def read(entry: Entry) -> Content:
    """The object at the key, or the only spectrum. A histogram gives its contents, not heights."""
    found, path = objects(entry.text), "/" + entry.key.lstrip("/")
    if not entry.key:
        known = spectra(entry.text)
        if len(known) != 1:
            raise QunfoldError(f"Name a YODA object, as FILE:/PATH. {suggest('', known)}")
        path = known[0]
    if path not in found:
        raise QunfoldError(f"There is no YODA object {path!r}. {suggest(path, found)}")
    item = found[path]
    if not _KINDS.fullmatch(item.kind):
        raise QunfoldError(f"line {item.line}: YODA's {item.kind} is no histogram or estimate.")
    if item.kind.startswith("SCATTER"):
        return _scatter(item)
    made = _binned(item, entry) if item.listed("Edges(A1)") else _listed_bins(item)
    if made.variances.min() < 0:
        raise QunfoldError(f"line {item.line}: this YODA object has a negative sumW2. Mend it.")
    return made


def _numbers(rows: list[tuple[int, list[str]]], least: int, is_finite: bool = True) -> Array:
    """[row, column]. An error that is not given is 0."""
    table, width = [], max([least, *(len(cells) for _, cells in rows)])
    for line, cells in rows:
        try:
            table.append([0.0 if cell == "---" else float(cell) for cell in cells])
        except ValueError:
            table.append([])
        if len(table[-1]) < width or (is_finite and not np.isfinite(table[-1][:least]).all()):
            raise QunfoldError(f"line {line}: YODA needs {width} finite numbers here. Mend it.")
    return np.reshape(table, (len(rows), width))


def _scatter(item: _Object) -> Histogram:
    """Each axis, and last the value, has a centre and two errors."""
    size = int(item.kind[-2])
    table = _numbers(item.rows(), 3 * size)[:, : 3 * size].reshape(-1, size, 3)
    ranges = table[:, :-1, :1] + table[:, :-1, 1:] * [-1, 1]
    return with_band(ranges, table[:, -1, 0], table[:, -1, 1:].T)


def _listed_bins(item: _Object) -> Histogram:
    """A histogram of YODA 1, with the edges of each bin before its sums."""
    axes, rows = int(item.kind[-2]) if item.kind[-2].isdigit() else 1, item.rows()
    named = {cells[0]: (line, cells[2:]) for line, cells in rows if cells[0].isalpha()}
    table = _numbers([row for row in rows if row[1][0] not in named], 2 * axes + 2)
    made = on_ranges(table[:, : 2 * axes].reshape(-1, axes, 2), *table.T[2 * axes : 2 * axes + 2])
    for name, place in (("Underflow", 0), ("Overflow", -1)):
        if name in named and axes == 1:
            made.values[place], made.variances[place] = _numbers([named[name]], 2)[0, :2]
    return made


def _binned(item: _Object, entry: Entry) -> Histogram:
    """One of YODA 2, which lists every bin with the flow bins, the first axis fastest."""
    listed = list(filter(None, (item.listed(f"Edges(A{axis})") for axis in (1, 2, 3))))
    sides = tuple(
        Binning(len(edges), categories=tuple(map(str, edges)))
        if item.kind.startswith("BINNED")
        else Binning.of_axes([to_axis(edges)])
        for edges in listed
    )
    shape = [side.size + 1 + bool(side.axes) for side in sides]
    is_estimate, rows = "ESTIMATE" in item.kind, item.rows()
    if len(rows) != np.prod(shape):
        raise QunfoldError(
            f"line {item.line}: the edges of this YODA object need {np.prod(shape)} rows with the "
            f"flow bins, and there are {len(rows)}."
        )
    labels = [str(label).lower() for label in item.listed("ErrorLabels")]
    table = _numbers(rows, 1 + 2 * len(labels) if is_estimate else 2, is_finite=not is_estimate)
    if masked := [int(place) for place in item.listed("MaskedBins")]:
        table[masked] = 0.0
        entry.notes.append(
            Doubt("unused_input", f"YODA masks the bins {masked}, which are given 0.")
        )
    errors = np.array([_errors(row, labels) for row in table]).T if is_estimate else None
    variances = table[:, 1] if errors is None else (errors**2).mean(axis=0)

    def shaped(column: Array) -> Array:
        # An axis of labels has one bin for all others, before its own.
        return column.reshape(shape, order="F")[int(not sides[0].axes) :]

    made = Histogram(shaped(table[:, 0]), shaped(variances), sides)
    inside = replace(made, values=shaped(np.array([line for line, _ in rows], float))).in_range
    is_bad = ~np.isfinite(replace(made, values=made.values + made.variances).in_range)
    if is_bad.any():
        raise QunfoldError(f"line {inside[is_bad].min():.0f}: this YODA bin has no finite value.")
    # An estimate's flow bins are mostly NaN.
    made = Histogram(np.nan_to_num(made.values), np.nan_to_num(made.variances), sides)
    if errors is None:
        return made
    sizes = np.abs(np.where(made.in_range == 0, np.inf, made.in_range))
    return replace(
        made, band=np.array([replace(made, values=shaped(e)).in_range for e in errors]) / sizes
    )


def _errors(row: Array, labels: list[str]) -> Array:
    """The total below and above: as it is stated, or else from all sources."""
    shifts = row[1 : 1 + 2 * len(labels)].reshape(-1, 2)
    stated = [place for place, label in enumerate(labels) if label in ("", "total")]
    return total_errors(shifts[stated] if shifts[stated].any() else shifts)
