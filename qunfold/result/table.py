"""A result as a short table, for a terminal or a notebook."""

from dataclasses import dataclass
from html import escape

import numpy as np

from qunfold.core.arrays import Array, falling, root
from qunfold.core.rounding import with_error
from qunfold.result.unfolded import Unfolded

# What fits on a small terminal.
_ROWS = 16
_TEXT_COLUMNS = 6
# Beyond this many bins, profile intervals take too long to be worked out just for printing.
_MOST_PROFILED = 64
_POSITIONS = ("value", "low", "high")


@dataclass(frozen=True, eq=False)
class Summary:
    """A heading, the first or largest bins, and the warnings."""

    lines: list[str]
    labels: list[str]
    columns: dict[str, Array]
    left_out: int
    warnings: tuple[str, ...]
    has_intervals: bool

    def rows(self) -> list[list[str]]:
        """The table, its header first."""
        cells = [
            [name, *(f"{number:.{6 if name in _POSITIONS else 3}g}" for number in numbers)]
            for name, numbers in self.columns.items()
        ]
        return [list(row) for row in zip(["bin", *self.labels], *cells, strict=True)]

    def _footer(self, with_warnings: bool = True) -> list[str]:
        more = [f"... and {self.left_out} more bins"] if self.left_out else []
        return more + [f"warning: {warning}" for warning in self.warnings if with_warnings]

    def text(self, with_warnings: bool = True) -> str:
        """Aligned columns; with many sources, the total alone."""
        ends = 2 * self.has_intervals
        rows = [
            row if len(row) <= _TEXT_COLUMNS + ends + 1 else row[: 3 + ends] for row in self.rows()
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join(["; ".join(self.lines), *table, *self._footer(with_warnings)])

    def html(self) -> str:
        """The same as HTML, with all text escaped."""
        body = ""
        for place, row in enumerate(self.rows()):
            tag = "td" if place else "th"
            body += "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        notes = "".join(f"<p>{escape(line)}</p>" for line in self._footer())
        return f"<p><b>{escape('; '.join(self.lines))}</b></p><table>{body}</table>{notes}"


def summarise(unfolded: Unfolded, rows: int = _ROWS) -> Summary:
    """The first bins of a result or, of many bit strings, the largest."""
    values, fit = unfolded.values, unfolded.checks.fit
    lines = [repr(unfolded.method), f"{len(values)} bins, {unfolded.quantity}"]
    if unfolded.checks.outside is not None:
        lines.append(f"share outside the sector: {with_error(*unfolded.checks.outside)}")
    if fit is not None:
        lines.append(f"fold against data: {fit}")
    is_ranked = unfolded.bins.binning.width is not None and len(values) > rows
    shown = falling(values)[:rows] if is_ranked else np.arange(min(len(values), rows))
    has_intervals = bool(unfolded.find_asymmetry) and len(values) <= _MOST_PROFILED
    columns = {"value": values[shown]}
    if unfolded.budget:
        columns["error"] = unfolded.errors[shown]
        if has_intervals:
            columns["low"], columns["high"] = (end[shown] for end in unfolded.intervals)
        columns |= {name: root(own.variances[shown]) for name, own in unfolded.budget.items()}
    left_out = len(values) - len(shown)
    return Summary(
        lines, unfolded.bins.labels(shown), columns, left_out, unfolded.warnings, has_intervals
    )
