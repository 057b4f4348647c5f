"""A result as a short table, and what its quantities, methods and sources are called."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, Indices, root
from qunfold.core.text import rounded, with_error, with_errors

if TYPE_CHECKING:
    from qunfold.unfolding.result.result import Result

# What fits on a small terminal.
_ROWS = 16
_TEXT_SOURCES = 4
# Beyond this many bins, profile intervals take too long to be worked out just for printing.
_MOST_PROFILED = 64

QUANTITIES = {
    "entries": "Entries",
    "cross section density": "Differential cross section",
    "normalised density": "Normalised density",
    "normalised shape": "Fraction of entries",
    "ratio": "Ratio",
}
_OURS = {
    "ibu": "IBU",
    "invert": "Inversion",
    "ignis": "Ignis",
    "bin_by_bin": "Bin by bin",
    "svd": "SVD",
    "tunfold": "TUnfold",
    "likelihood": "Likelihood",
    "gaussian_process": "Gaussian process",
    "wiener_svd": "Wiener-SVD",
    "ids": "IDS",
    "stat": "Data statistics",
    "response": "Response statistics",
    "nonclosure": "Non-closure",
    "fakes": "Fakes",
    "luminosity": "Luminosity",
    "gate_noise": "Gate noise",
    "total": "Total",
}
_ENDINGS = {"stat": "statistics", "norm": "normalisation"}


@dataclass(frozen=True, eq=False)
class Summary:
    """A heading, the first or largest bins, and the warnings.

    Attributes:
        columns: the cells of the bins and their values, by header.
        sources: the same for each source's error.
        cut: which bins these are, if they are not all.
    """

    lines: list[str]
    columns: dict[str, list[str]]
    sources: dict[str, list[str]]
    cut: str
    warnings: tuple[str, ...]

    def rows(self, with_sources: bool = True) -> list[list[str]]:
        """The table, its header first."""
        named = [*self.columns.items(), *(self.sources.items() if with_sources else ())]
        return [list(row) for row in zip(*([name, *cells] for name, cells in named), strict=True)]

    def _footer(self, with_warnings: bool = True) -> list[str]:
        warnings = [f"warning: {warning}" for warning in self.warnings if with_warnings]
        return [self.cut] * bool(self.cut) + warnings

    def text(self, with_warnings: bool = True) -> str:
        """Aligned columns; with many sources, the total alone."""
        rows = self.rows(with_sources=len(self.sources) <= _TEXT_SOURCES)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        if len(self.sources) > _TEXT_SOURCES:
            table.append(f"The error has {len(self.sources)} sources; result.variances lists them.")
        return "\n".join(["; ".join(self.lines), *table, *self._footer(with_warnings)])

    def html(self) -> str:
        """The same as HTML, with all text escaped."""
        body = ""
        for place, row in enumerate(self.rows()):
            tag = "td" if place else "th"
            body += "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        notes = "".join(f"<p>{escape(line)}</p>" for line in self._footer())
        return f"<p><b>{escape('; '.join(self.lines))}</b></p><table>{body}</table>{notes}"


def listed_bins(result: Result, most: int) -> tuple[Indices, str]:
    """The first bins or, of many bit strings, the largest; and a sentence if some are left out."""
    size = len(result.values)
    if size <= most:
        return np.arange(size), ""
    if result._bins.binning.width is None:
        return np.arange(most), f"These are the first {most} of {size:,} bins."
    return result._ranking[:most], f"These are the {most} largest of {size:,} bins."


def summarise(result: Result, rows: int = _ROWS) -> Summary:
    """Each number is rounded to the total error of its bin."""
    values, fit = result.values, result._checks.fit
    lines = [repr(result.method), f"{len(values)} bins, {result._quantity}"]
    if result._checks.outside is not None:
        lines.append(f"share outside the sector: {with_error(*result._checks.outside)}")
    if fit is not None:
        lines.append(f"fold against data: {fit}")
    shown, cut = listed_bins(result, rows)
    errors = result.errors[shown] if result._budget else np.zeros(len(shown))

    def cells(numbers: Array) -> list[str]:
        return list(map(rounded, numbers[shown], errors))

    columns = {"bin": result._bins.labels(shown)}
    if not result._budget:
        columns["value"] = cells(values)
    else:
        columns["value ± error"] = with_errors(values[shown], errors)
        if result._find_asymmetry and len(values) <= _MOST_PROFILED:
            columns["low"], columns["high"] = map(cells, result.intervals)
    sources = {name: cells(root(source.variances)) for name, source in result._budget.items()}
    return Summary(lines, columns, sources, cut, result.warnings)


def in_words(identifier: str) -> str:
    """The name of a source or an unfolding, as a reader would have it."""
    if identifier in _OURS or "$" in identifier or "{" in identifier:
        return _OURS.get(identifier, identifier)
    first, *others = identifier.split("_")
    words = [
        _OURS[first]
        if others and first in ("ibu", "svd", "tunfold", "ids", "likelihood")
        else first,
        *others,
    ]
    return " ".join([*words[:-1], _ENDINGS.get(words[-1], words[-1])])
