"""A result as CSV, or as a histogram in the JSON of the Unified Histogram Interface."""

from __future__ import annotations

import csv
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from qunfold.core.arrays import Array, Indices, root
from qunfold.core.binning import Grid
from qunfold.core.errors import QunfoldError
from qunfold.unfolding.expectations.values import Expectations, shares_outside
from qunfold.unfolding.result.result import Result

# For each bin its range on one axis, or its label.
BinColumn: TypeAlias = list[tuple[float, float]] | list[str]


def bin_columns(result: Result) -> dict[str, BinColumn]:
    """By the name of each axis the ranges of all flat bins, or else their labels."""
    binning = result._binning
    if not binning.titles:
        return {"state" if binning.width else "bin": list(result.labels)}
    names = [title or letter for title, letter in zip(binning.titles, "xyzuvw", strict=False)]
    if len(set(names)) < len(names):
        names = [f"{name} ({place})" for place, name in enumerate(names)]
    by_axis = binning.bounds().swapaxes(0, 1).tolist()
    return {name: list(map(tuple, edges)) for name, edges in zip(names, by_axis, strict=True)}


def blocks_of(result: Result) -> list[tuple[str, Indices, Grid | None]]:
    """Ragged and joint bins as slices, each with a title, its places and its grid."""
    binning, blocks = result._binning, []
    if not binning.blocks:
        return [("", np.arange(len(result.values)), binning.grids[0] if binning.axes else None)]
    for place, grid in binning.each_grid():
        titles = [grid.name] * bool(grid.name)
        if len(grid.axes) == 2 and grid.shape[1] == 1:
            low, high = grid.axes[1].edges
            titles.append(f"{low:g} <= {grid.axes[1].title or 'y'} < {high:g}")
        kept = 1 if len(titles) > bool(grid.name) else None
        along = replace(grid, axes=grid.axes[:kept], flows=grid.flows[:kept]) if grid.axes else None
        blocks.append((", ".join(titles), np.arange(place.start, place.stop), along))
    return blocks


def signed_errors(result: Result) -> dict[str, tuple[Array, Array | None]]:
    """By source the change of each value on the up side, and on the down side if it has one."""
    sources = (name for name, variances in result.variances.items() if variances.any())
    shifts = dict(result.shifts)
    return {name: shifts.get(name, (root(result.variances[name]), None)) for name in sources}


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
        columns |= {
            f"{side}_{source}": shift.tolist() for side, shift in named if shift is not None
        }
    _write(path, columns)


def write_series_csv(path: Path, found: Expectations) -> None:
    """One row for each step and observable."""
    steps, count = found.values.shape
    numbers = {"value": found.values, "error": found.errors}
    numbers |= {
        f"error_{name}": root(np.diagonal(covariance))
        for name, covariance in found.covariances.items()
    }
    numbers |= {"raw": found.raw, "raw_error": found.raw_errors}
    if (outside := shares_outside(found)) is not None:
        numbers["outside"], numbers["outside_error"] = outside.repeat(count, axis=1)
    columns: dict[str, Sequence[object]] = {
        "coordinate": found.coordinate.repeat(count).tolist(),
        "observable": list(map(_as_text, found.labels)) * steps,
    }
    _write(path, columns | {name: array.ravel().tolist() for name, array in numbers.items()})


def _write(path: Path, columns: dict[str, Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([map(_as_text, columns), *zip(*columns.values(), strict=True)])


def write_uhi(path: Path, result: Result | Expectations) -> None:
    """The histogram with its total variances."""
    import uhi.io.json

    if not result.covariances:
        raise QunfoldError("A UHI histogram needs variances, and none were computed. Save as CSV.")
    path.write_text(json.dumps(result.hist, default=uhi.io.json.default), encoding="utf-8")
