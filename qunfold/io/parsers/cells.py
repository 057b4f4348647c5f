"""Text tables as people save them: any delimiter, titles, empty rows, decimal commas."""

import csv
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError
from qunfold.readout.keys import is_tuple_key

_DELIMITERS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(
    r"[-+−]?((\d{1,3}([ \xa0\u202f'’]\d{3})+|\d)[\d.,]*|[.,]\d+)(e[-+]?\d+)?"
    r"|[-+]?(nan|inf|infinity)",
    re.I,
)
_KEY = re.compile(r"\|?[01][01 _]*[>⟩]?|0x[0-9a-f]+|0b[01]+", re.I)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}
_PLAIN = re.compile(r"[-+.0-9eE]*")
_GAPS = str.maketrans("−", "-", " \xa0\u202f'’")
# The delimiter is told from this many lines, which is more than any title takes.
_SNIFFED_LINES = 60
# A spreadsheet's error values start with # too, and must not pass for comments.
_COMMENT = re.compile(r"\s*#(?!DIV/0|N/A|[A-Z]+[!?]|#+[,;\t])")


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number in any locale."""
    return _NUMBER.fullmatch(cell) is not None


def is_key(cell: str) -> bool:
    """Whether a cell can be a bit string."""
    return _KEY.fullmatch(cell) is not None


def _clean(cell: str) -> str:
    """Without padding, or the guards with which spreadsheets keep leading zeros."""
    cell = cell.strip()
    return cell.lstrip("=").strip("\"'").strip() if cell[:1] in "=\"'" else cell


def _split(line: str, delimiter: str) -> list[str]:
    text = line.strip().replace("\t", " ") if delimiter == " " else line
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        return cells if _PLAIN.fullmatch("".join(cells)) else [*map(_clean, cells)]
    except csv.Error:
        return [line]


def _numeric_cells(cells: list[str]) -> int:
    """How many numbers a row of data has; 0 for any other row. It may also have notes."""
    filled = [cell for cell in cells[:50] if cell]
    numeric = sum(is_number(cell) or is_key(cell) or is_tuple_key(cell) for cell in filled)
    return numeric if numeric == len(filled) or numeric >= max(2, len(filled) / 2 + 0.5) else 0


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool

    @property
    def width(self) -> int:
        """Up to the last cell that is filled."""
        return next((end for end in range(len(self.cells), 0, -1) if self.cells[end - 1]), 0)


@dataclass(frozen=True)
class Table:
    """The cells of a table, with the line that each row stood on."""

    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def column(self, place: int) -> list[str]:
        """The cells of one column."""
        return [row[place] for row in self.rows]

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark, or None where no cell tells a decimal mark from a thousands separator."""
        cells = (cell for row in self.rows for cell in row if "," in cell or "." in cell)
        marked = []
        for cell in (cell.translate(_GAPS) for cell in cells if is_number(cell)):
            marked.append(cell)
            last = max(".,", key=cell.rfind)
            if cell.count(last) > 1:
                return "," if last == "." else "."
            if not _GROUPED[last].fullmatch(cell):
                return last
        if any("," in cell for cell in marked):
            # Quoted in a comma-separated file, or not, 1,234 can be either.
            return None
        # Whole numbers above and below make 1.234 look like one of them.
        columns = zip(*self.rows, strict=True) if marked and self.delimiter != "," else ()
        is_mixed = any(any(map(str.isdigit, cells)) and "." in "".join(cells) for cells in columns)
        return None if is_mixed else "."

    def _number(self, cell: str, line: int) -> float:
        text = cell.translate(_GAPS)
        if "," in text or "." in text:
            mark = self._decimal_mark
            if mark is None:
                raise QunfoldError(
                    f"line {line}: {cell!r} may have a decimal mark or a thousands separator. "
                    "Save the numbers without separators, and with a decimal point."
                )
            other = "," if mark == "." else "."
            whole, _, fraction = text.partition(mark)
            if other in whole and _GROUPED[other].fullmatch(whole):
                whole = whole.replace(other, "")
            text = "mixed marks" if other in whole else f"{whole}.{fraction}" if fraction else whole
        try:
            number = float(text) if is_number(cell) else np.nan
        except ValueError:
            number = np.nan
        if not np.isfinite(number):
            found = f"{cell[:40]!r} is not a finite number" if cell else "a cell is empty"
            raise QunfoldError(f"line {line}: {found}. Mend that cell.")
        return number

    def without_gaps(self, columns: slice) -> "Table":
        """The rows in which some columns are all filled."""
        kept = [place for place, row in enumerate(self.rows) if all(row[columns])]
        return replace(self, rows=[self.rows[k] for k in kept], lines=[self.lines[k] for k in kept])

    def numbers(self, columns: slice) -> Array:
        """Some columns as [row, column]."""
        rows = zip(self.rows, self.lines, strict=True)
        return np.array([self._row(row[columns], line) for row, line in rows])

    def _row(self, cells: list[str], line: int) -> Array:
        joined = "".join(cells)
        # Most rows are plain numbers, which numpy reads many times as fast.
        if _PLAIN.fullmatch(joined) and ("." not in joined or self._decimal_mark == "."):
            with suppress(ValueError):
                row = np.array(cells, dtype=np.float64)
                if np.isfinite(row).all():
                    return row
        return np.array([self._number(cell, line) for cell in cells])


def _delimiter(lines: list[str]) -> str:
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.I)
    if stated:
        return stated[1]

    def score(delimiter: str) -> int:
        rows = (_split(line, delimiter) for line in lines[:_SNIFFED_LINES])
        return sum(_numeric_cells(cells) > 1 for cells in rows)

    best = max(_DELIMITERS, key=score)
    alone = sum(_numeric_cells([_clean(line)]) for line in lines[:_SNIFFED_LINES])
    if 2 * score(best) > alone or (score(best) and not alone):
        return best
    # One column, perhaps with empty ones beside it.
    return next((mark for mark in ";,|" if all(mark in line for line in lines[-2:])), "\t")


def _check_size(text: str) -> None:
    """Cells are counted by their delimiters, or as words if those are spaces."""
    marks = [text.count(mark) for mark in "\t;|"]
    # Beside another delimiter, commas are decimal marks.
    delimiters = max(marks) or text.count(",")
    if not delimiters:
        is_gap = np.frombuffer(text.encode(), dtype=np.uint8) <= ord(" ")
        delimiters = int(np.count_nonzero(is_gap[1:] & ~is_gap[:-1])) - text.count("\n")
    if delimiters + text.count("\n") > limits.TABLE_CELLS:
        raise QunfoldError(f"The table has over {limits.TABLE_CELLS} cells. Use ROOT or .npy.")


def named_columns(
    text: str, names: Sequence[str], plain: Callable[[str], str]
) -> tuple[Table, list[str]]:
    """Some columns of a table whose others may hold anything, and the names of all.

    `plain` cleans a name.
    """
    _check_size(text)
    lines = list(enumerate(text.split("\n"), 1))
    tried = (
        (number, delimiter, [plain(cell) for cell in _split(line, delimiter)])
        for (number, line), delimiter in product(lines[:_SNIFFED_LINES], _DELIMITERS)
    )
    found = next((one for one in tried if set(names) <= set(one[2])), None)
    if found is None:
        raise QunfoldError(f"No line has all of the columns {', '.join(names)}.")
    start, delimiter, header = found
    rows, numbers = [], []
    for number, line in lines[start:]:
        cells = _split(line, delimiter)
        is_header = [plain(cell) for cell in cells] == header
        if sum(map(bool, cells)) > 1 and not _COMMENT.match(line) and not is_header:
            cells += [""] * (len(header) - len(cells))
            rows.append([cells[header.index(name)] for name in names])
            numbers.append(number)
    written = _split(lines[start - 1][1], delimiter)
    return Table(list(names), rows, numbers, delimiter), list(filter(None, written))


def parse_table(text: str, is_column_name: Callable[[str], bool]) -> Table:
    """The block of numbers in a text, and the row above it that is most like a header."""
    _check_size(text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,|"\xa0')]
    delimiter = _delimiter([line for _, line in lines if not _COMMENT.match(line)] or [""])
    above: list[_Row] = []
    body: list[_Row] = []
    for number, line in lines:
        is_comment = _COMMENT.match(line) is not None
        row = _Row(number, _split(line.lstrip(" #") if is_comment else line, delimiter), is_comment)
        if not is_comment and (body or _numeric_cells(row.cells)):
            body.append(row)
        elif not body:
            above.append(row)
    body = [row for row in body if row.width]
    if len(body) > 1 and next(filter(None, body[-1].cells)).lower().rstrip(":") in ("total", "sum"):
        body.pop()
    if not body:
        raise QunfoldError(
            "There is no row of numbers. Expected a table, JSON, ROOT, .npy or .npz."
        )
    header = _state_header(body) or _header(above, body, is_column_name)
    return _assemble(header, [row for row in body if row.cells != header], delimiter)


def _state_header(body: list[_Row]) -> list[str]:
    """Takes off a first row that names the states of a matrix's columns."""
    first, width = body[0].cells[: body[0].width], body[-1].width
    names = first[1:] if len(first) == width and not is_number(first[0]) else first
    if len(body) < 2 or not len(names) == width - 1 > 1 or not all(map(is_key, names)):
        return []
    # Single bits above more rows than they have states are a shot whose first cell is spoilt.
    if max(map(len, names)) == 1 and (len(body) > 3 or len(set(names)) < len(names)):
        return []
    del body[0]
    return ["", *names]


def _header(
    above: list[_Row], body: list[_Row], is_column_name: Callable[[str], bool]
) -> list[str]:
    width = max(row.width for row in body)
    fitting = [row for row in above if width <= row.width <= max(width, len(body[0].cells))]
    for row in fitting[-1:]:
        if not row.is_comment and any(is_number(cell) or is_tuple_key(cell) for cell in row.cells):
            raise QunfoldError(
                f"line {row.line}: {row.cells[:6]} is neither a header nor numbers. Mend it."
            )
    best = max(reversed(fitting), key=lambda row: sum(map(is_column_name, row.cells)), default=None)
    return [] if best is None else best.cells


def _assemble(header: list[str], body: list[_Row], delimiter: str) -> Table:
    """Rows of one length, without the empty columns on either side."""
    width = max(row.width for row in [*body, _Row(0, header, False)])
    margin = min(next(place for place, cell in enumerate(row.cells) if cell) for row in body)
    for row in body:
        if len(row.cells) < width and (not header or row.width < 2):
            raise QunfoldError(
                f"line {row.line}: there are {row.width} cells, but {width} in other rows. "
                "Complete the row, or start a note with #."
            )
    rows = [(row.cells + [""] * (width - len(row.cells)))[margin:width] for row in body]
    return Table(header[margin:width], rows, [row.line for row in body], delimiter)
