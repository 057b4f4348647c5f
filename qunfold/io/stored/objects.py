"""Arrays as the histograms and trees of a ROOT file, and safe names for them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qunfold.core.arrays import Array
from qunfold.histograms.binning import Binning, HistAxis
from qunfold.io.parsers.root_objects import get_object, unreadable_as_error
from qunfold.response.matrix import Tally

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory, WritableDirectory


if TYPE_CHECKING:
    import boost_histogram as bh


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
    safe: dict[str, str] = {}
    for name in names:
        key = re.sub(r"[^A-Za-z0-9_+-]", "_", name)[:longest] or "_"
        while key.lower() in ("meta", *map(str.lower, safe.values())):
            key += "_"
        safe[name] = key
    return safe
