"""Expectation values over a series, as histograms in one folder of a ROOT file."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.doubts import describe_doubts, doubts_from
from qunfold.histograms.binning import Binning
from qunfold.io.parsers.root_objects import get_object
from qunfold.io.stored.meta import Meta
from qunfold.io.stored.objects import matrix_hist, safe_names
from qunfold.qubits.expectation_values import Expectations, series_hist, shares_outside, step_edges

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory, WritableDirectory


def write_series(file: WritableDirectory, found: Expectations) -> Meta:
    """Fill the folder, and return what the file's meta must say of it."""
    import hist

    side, keys, outside = (
        Binning(found.values.size),
        safe_names(list(found.covariances)),
        shares_outside(found),
    )
    file["series/values"] = found.hist
    file["series/raw"] = series_hist(found, found.raw, found.raw_errors)
    file["series/covariance"] = matrix_hist(side, side, found.covariance)
    for source, key in keys.items():
        file[f"series/covariance_{key}"] = matrix_hist(side, side, found.covariances[source])
    if outside is not None:
        shares = hist.Hist(
            hist.axis.Variable(step_edges(found.coordinate)), storage=hist.storage.Weight()
        )
        shares[...] = np.column_stack([outside[0], outside[1] ** 2])
        file["series/outside"] = shares
    return {
        "labels": found.labels,
        "coordinate": found.coordinate.tolist(),
        "sources": keys,
        **describe_doubts("warnings", found.warnings),
        "has_sector": outside is not None,
    }


def series_from(file: ReadOnlyDirectory, meta: Meta) -> Expectations:
    """The inverse of `write_series`."""

    def values(key: str) -> Array:
        return np.array(get_object(file, f"series/{key}").values(), np.float64, order="C")

    def errors(key: str) -> Array:
        return np.sqrt(np.array(get_object(file, f"series/{key}").variances(), np.float64))

    return Expectations(
        values("values"),
        {source: values(f"covariance_{key}") for source, key in meta["sources"].items()},
        values("raw"),
        errors("raw"),
        tuple(meta["labels"]),
        np.array(meta["coordinate"], dtype=np.float64),
        doubts_from("warnings", meta),
        np.array([values("outside"), errors("outside")]) if meta["has_sector"] else None,
    )
