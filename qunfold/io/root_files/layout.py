"""How qunfold's ROOT files are laid out: arrays as histograms and trees, and the JSON `meta`.

The meta says what a file holds, and in which version of the format.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache, reduce
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qunfold.core.arrays import Array
from qunfold.core.binning import Axis, Binning, Grid, HistAxis
from qunfold.core.errors import QunfoldError
from qunfold.core.progress import track
from qunfold.core.version import __version__
from qunfold.io.parsers.root_objects import get_object, unreadable_as_error
from qunfold.response.matrix import Tally

if TYPE_CHECKING:
    import boost_histogram as bh
    from uproot import ReadOnlyDirectory, WritableDirectory

FORMAT = 1
_JOBS = "jobs"
# A TH2D of this side takes 32 MB, and ten times that while it is written.
_LARGEST_SQUARE, _ROWS = 2048, 256

Meta = dict[str, Any]


def flat_axis(binning: Binning) -> HistAxis:
    """One axis for all bins: their own if they have just one, else their flat index."""
    is_simple = len(binning.axes) <= 1 and not binning.flow
    return (binning if is_simple else Binning(binning.size)).hist_axes()[0]


def matrix_hist(
    rows: Binning, columns: Binning, values: Array, variances: Array | None = None
) -> bh.Histogram[Any]:
    """A matrix as a 2-D histogram whose x axis is its rows."""
    import boost_histogram as bh

    storage = bh.storage.Double() if variances is None else bh.storage.Weight()
    made = bh.Histogram(flat_axis(rows), flat_axis(columns), storage=storage)
    made[...] = values if variances is None else np.stack([values, variances], axis=-1)
    return made


def write_sum(file: WritableDirectory, key: str, parts: Sequence[Array]) -> None:
    """The sum of some square matrices: a TH2D or, if it is large, a TTree of its rows.

    uproot needs several copies of a histogram to write it, and only a few rows of a tree.
    """
    size = len(parts[0])
    if size <= _LARGEST_SQUARE:
        file[key] = matrix_hist(Binning(size), Binning(size), reduce(np.add, parts))
        return
    file.mktree(key, {"row": np.dtype((np.float64, (size,)))})
    for start in track(range(0, size, _ROWS), -(-size // _ROWS), "Writing"):
        file[key].extend({"row": sum(part[start : start + _ROWS] for part in parts)})


def read_square(file: ReadOnlyDirectory, key: str) -> Array:
    """What `write_sum` stored."""
    item = get_object(file, key)
    if not hasattr(item, "num_entries"):
        return np.array(item.values(), np.float64, order="C")
    matrix = np.zeros((item.num_entries,) * 2)
    with unreadable_as_error():
        for start in range(0, len(matrix), _ROWS):
            rows = item["row"].array(entry_start=start, entry_stop=start + _ROWS, library="np")
            # Zeros that are never written to take no memory.
            if rows.any():
                matrix[start : start + _ROWS] = rows
    return matrix


def write_tree(file: WritableDirectory, key: str, columns: Mapping[str, NDArray[Any]]) -> None:
    """A TTree, since hadd aborts on uproot's RNTuples."""
    file.mktree(key, {name: np.dtype((a.dtype, a.shape[1:])) for name, a in columns.items()})
    file[key].extend(dict(columns))


def read_tree(file: ReadOnlyDirectory, key: str) -> dict[str, NDArray[Any]]:
    """The columns of a TTree."""
    tree = get_object(file, key)
    with unreadable_as_error():
        return dict(tree.arrays(library="np"))


def read_flat(file: ReadOnlyDirectory, key: str, binning: Binning, scale: float = 1.0) -> Tally:
    """The flat contents of a stored histogram."""
    item = get_object(file, key)
    arrays = (item.values(flow=binning.flow), item.variances(flow=binning.flow))
    return Tally(
        *(scale * np.asarray(array, dtype=np.float64).ravel(order="F") for array in arrays)
    )


def safe_names(names: list[str], longest: int = 100) -> dict[str, str]:
    """For each name one that is safe in ROOT and as a file name, and distinct in any case."""
    safe, taken = {}, {"meta"}
    for name in names:
        key = re.sub(r"[^A-Za-z0-9_+-]", "_", name)[:longest] or "_"
        while key.lower() in taken:
            key += "_"
        safe[name] = key
        taken.add(key.lower())
    return safe


@cache
def versions() -> dict[str, str]:
    """Those of qunfold and of the libraries that numbers depend on."""
    names = ("numpy", "scipy", "numba", "hist", "boost-histogram", "uproot", "qiskit", "qiskit-aer")
    installed = {name: next(iter(metadata.distributions(name=name)), None) for name in names}
    return {"qunfold": __version__} | {
        name: found.version for name, found in installed.items() if found
    }


@contextmanager
def creating(path: Path, meta: Meta) -> Iterator[WritableDirectory]:
    """A new ROOT file, which ends with `meta` as it then stands."""
    import uproot

    with path.open("w+b") as stream, uproot.recreate(stream) as file:
        yield file
        if "inputs" in meta:
            file[_JOBS], meta["counts_jobs"] = (np.ones(1), np.arange(2.0)), True
        file["meta"] = json.dumps(
            {**meta, "format": FORMAT, "program": "qunfold", "versions": versions()}
        )


def read_metas(file: ReadOnlyDirectory) -> list[Meta]:
    """One meta for each file that hadd merged; none for a file that is not qunfold's."""
    metas = []
    for key in file.keys(recursive=False, filter_name="meta", filter_classname="TObjString"):
        try:
            meta = json.loads(str(get_object(file, key)))
        except json.JSONDecodeError:
            return []
        if not isinstance(meta, dict) or meta.get("program") != "qunfold":
            return []
        if meta.get("format") != FORMAT:
            raise QunfoldError(
                f"The file has format version {meta.get('format')}, newer than the {FORMAT} that "
                f"qunfold {__version__} reads. Upgrade qunfold."
            )
        metas.append(meta)
    if len(metas) > 1 and all(meta.get("counts_jobs") for meta in metas):
        return _one_for_each_job(metas, round(get_object(file, _JOBS).values()[0]))
    return metas


def _one_for_each_job(metas: list[Meta], jobs: int) -> list[Meta]:
    """`hadd -a` copies the metas that its target had, so a histogram counts the jobs."""
    distinct = list({json.dumps(meta): meta for meta in metas}.values())
    if len(metas) == jobs or len(distinct) == jobs:
        return metas if len(metas) == jobs else distinct
    if len(distinct) == 1:
        return distinct * jobs
    raise QunfoldError("One of the merged files was added twice. Merge them again, each once.")


def describe_binning(binning: Binning) -> Meta:
    """A binning as JSON."""
    return {key: value for key, value in asdict(binning).items() if value or key != "blocks"}


def binning_from(described: Meta) -> Binning:
    """The inverse of `describe_binning`."""

    def axes(entry: Meta) -> tuple[Axis, ...]:
        return tuple(Axis(tuple(a["edges"]), a["label"], a["name"]) for a in entry["axes"])

    blocks = tuple(
        Grid(axes(b), tuple(map(tuple, b["flows"])), b["name"], b["loose"], tuple(b["labels"]))
        for b in described.get("blocks", ())
    )
    size, flow, width = (described[key] for key in ("size", "flow", "width"))
    return Binning(size, axes(described), flow, width, tuple(described["categories"]), blocks)
