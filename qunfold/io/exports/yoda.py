"""Results as estimates of YODA 2, with their errors by source, for Rivet's plots."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from qunfold.core.arrays import Indices
from qunfold.core.binning import Grid
from qunfold.core.errors import QunfoldError
from qunfold.io.exports.tables import blocks_of, signed_errors
from qunfold.io.root_files.layout import safe_names
from qunfold.unfolding.result.result import Result


def write_yoda(path: Path, results: Mapping[str, Result]) -> None:
    """A name that starts with / is the object's path. Slices get _1, _2 and so on after it."""
    lines, safe = list[str](), safe_names(list(results))
    for name, result in results.items():
        where = name if re.fullmatch(r"(/[\w.+-]+)+", name) else f"/qunfold/{safe[name]}"
        blocks = blocks_of(result)
        for number, (title, places, grid) in enumerate(blocks, 1):
            ending = f"_{number}" * (len(blocks) > 1)
            lines += _estimate(result, where + ending, title, places, grid)
    path.write_text("\n".join(lines), encoding="utf-8")


def _estimate(
    result: Result, path: str, title: str, places: Indices, grid: Grid | None
) -> Iterator[str]:
    if grid is None:
        kind, edges = "BinnedEstimate<s>", [json.dumps(result._bins.labels(places))]
        places = np.append(-1, places)
    elif len(grid.axes) > 3:
        raise QunfoldError("YODA holds at most three axes. Save a projection.")
    else:
        kind, edges = f"Estimate{len(grid.axes)}D", [str(list(axis.edges)) for axis in grid.axes]
        padding = [(1 - under, 1 - over) for under, over in grid.flows]
        shaped = places.reshape(grid.shape, order="F")
        places = np.pad(shaped, padding, constant_values=-1).ravel(order="F")
    errors = signed_errors(result)
    sides = (side for up, down in errors.values() for side in (-up if down is None else down, up))
    table = np.column_stack([result.values, *sides])
    yield f"BEGIN YODA_{kind.upper()}_V3 {path}"
    yield from (f"Path: {path}", f"Title: {json.dumps(title)}", f"Type: {kind}", "---")
    yield from (f"Edges(A{axis}): {listed}" for axis, listed in enumerate(edges, 1))
    yield from [f"ErrorLabels: {json.dumps(list(errors), ensure_ascii=False)}"] * bool(errors)
    yield "# value" + "".join(f"\terrDn({n})\terrUp({n})" for n in range(1, len(errors) + 1))
    for place in places:
        cells = (
            map(repr, table[place].tolist()) if place >= 0 else ["nan", *["---"] * 2 * len(errors)]
        )
        yield "\t".join(cells)
    yield f"END YODA_{kind.upper()}_V3\n"
