"""A result as CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qunfold.core.arrays import root
from qunfold.io.exports.columns import bin_columns
from qunfold.qubits.expectation_values import Expectations, shares_outside
from qunfold.result.result import Result


def _as_text(cell: str) -> str:
    """Spreadsheets run a cell that starts like a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(path: Path, result: Result) -> None:
    """One row a bin, with all digits."""
    columns: dict[str, Sequence[object]] = {}
    bins = bin_columns(result)
    for name, cells in bins.items():
        if result._binning.titles:
            prefix = f"{name} " if len(bins) > 1 else ""
            columns[f"{prefix}low"], columns[f"{prefix}high"] = zip(*cells, strict=True)
        else:
            columns[name] = [_as_text(str(cell)) for cell in cells]
    columns["value"] = result.values.tolist()
    if result.variances:
        columns["error"] = result.errors.tolist()
    if result._find_asymmetry:
        columns["interval_low"], columns["interval_high"] = (e.tolist() for e in result.intervals)
    columns |= {f"error_{source}": root(v).tolist() for source, v in result.variances.items()}
    for source, sides in result.shifts.items():
        named = zip(("up", "down"), sides, strict=True)
        columns |= {f"{side}_{source}": own.tolist() for side, own in named if own is not None}
    _write(path, columns)


def write_series_csv(path: Path, found: Expectations) -> None:
    """One row for each step and observable."""
    steps, count = found.values.shape
    numbers = {"value": found.values, "error": found.errors}
    numbers |= {f"error_{name}": root(np.diagonal(own)) for name, own in found.covariances.items()}
    numbers |= {"raw": found.raw, "raw_error": found.raw_errors}
    if (outside := shares_outside(found)) is not None:
        numbers["outside"], numbers["outside_error"] = outside.repeat(count, axis=1)
    columns: dict[str, Sequence[object]] = {
        "coordinate": found.coordinate.repeat(count).tolist(),
        "observable": list(map(_as_text, found.labels)) * steps,
    }
    _write(path, columns | {name: own.ravel().tolist() for name, own in numbers.items()})


def _write(path: Path, columns: dict[str, Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([map(_as_text, columns), *zip(*columns.values(), strict=True)])
