"""ROOT files: histograms, matrices, vectors, RooUnfold's responses, and our own stored inputs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, finite_array
from qunfold.core.errors import QunfoldError, suggest
from qunfold.core.histogram import Histogram, to_fraction
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.root_objects import (
    class_names,
    get_object,
    members_of,
    open_root,
    projected,
    split_projection,
    unreadable_as_error,
)
from qunfold.io.points import with_band
from qunfold.io.root_files.inputs import read_input
from qunfold.io.root_files.layout import read_metas
from qunfold.response.migration import Flow, from_migration, to_matrix, to_total
from qunfold.response.response import Response

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory


_GRAPHS = ("TGraphAsymmErrors", "TGraphErrors")


def recognises(entry: Entry) -> bool:
    """By its first bytes."""
    return entry.container == "root"


def read(entry: Entry) -> Content:
    """The object at the key; without a key, the input of the wanted role or the only object."""
    with open_root(entry.source) as file:
        metas, own_key = read_metas(file), entry.key or entry.wanted.role
        if metas and own_key in metas[0].get("inputs", {}):
            content: Content = read_input(file, own_key, metas)
        else:
            key, axes = entry.key, None
            if key.endswith("]") and key not in class_names(file):
                key, axes = split_projection(key)
            content = convert(get_object(file, key or _only_key(file)), entry, axes)
    if isinstance(content, Response) and entry.wanted.shots is not None:
        raise QunfoldError("This response holds its own statistics. Leave out shots.")
    return content


def _only_key(file: ReadOnlyDirectory) -> str:
    found = [key for key, name in class_names(file).items() if is_unfoldable(name)]
    if len(found) != 1:
        raise QunfoldError(f"Name an object, as FILE:KEY. {suggest('', found)}")
    return found[0]


def convert(item: Any, entry: Entry, axes: str | None = None) -> Content:
    """One of uproot's objects as a typed value. `axes` are those to project a THn on."""
    name = getattr(item, "classname", "folder")
    if not is_unfoldable(name):
        mend = (
            "Fill histograms from it with Events, or `events` in a config."
            if name == "TTree" or "RNTuple" in name
            else "Name a TH1, TH2, TH3, THn, TEfficiency, TGraph with errors, TMatrixD, TVectorD "
            "or RooUnfoldResponse."
        )
        held = [key for key, _ in members_of(item) or ()]
        mend = (
            f"Name what it holds, as FILE:{entry.key}/NAME. {suggest('', held)}" if held else mend
        )
        raise QunfoldError(f"This is a {name}. {mend}")
    if name.startswith("THn"):
        with unreadable_as_error():
            histogram = projected(item, axes)
        return entry.typed(histogram)
    if axes is not None:
        raise QunfoldError(f"This is a {name}. Only a THn or a THnSparse is projected by its key.")
    if name == "TEfficiency":
        if entry.wanted.role != "fraction":
            raise QunfoldError(
                "This is a TEfficiency. Give it as a response's efficiency or purity."
            )
        return cast(Histogram, to_fraction(item, "The TEfficiency"))
    if name.startswith("TGraph"):
        return of_graph(item)
    if name.startswith("TH"):
        return entry.typed(item)
    if name.startswith("RooUnfoldResponse"):
        return _roounfold_response(item, entry.wanted.flow)
    with unreadable_as_error():
        array = _array(item)
    return entry.typed(array)


def of_graph(item: Any) -> Histogram:
    """Its errors along x are its bins, and those along y its band."""
    sides = ("low", "high") if item.has_member("fEXlow") else ("", "")
    with unreadable_as_error():
        x, y = (finite_array(item.member(name), "The graph") for name in ("fX", "fY"))
        across, band = (
            np.array([item.member(f"fE{n}{side}") for side in sides], float) for n in "XY"
        )
    return with_band((x + across * [[-1], [1]]).T[:, None], y, finite_array(band, "Its errors"))


def _roounfold_response(item: Any, flow: Flow | None) -> Response:
    # RooUnfold's own `_fak` leaves out events whose truth is out of range, so it is not used.
    with unreadable_as_error():
        cells, truth, reco, own_flow = map(item.member, ("_res", "_tru", "_mes", "_overflow"))
    parts = from_migration(
        to_matrix(cells, "The migration matrix"),
        to_total(truth, "truth"),
        to_total(reco, "reco"),
        bool(own_flow) if flow is None else flow,
    )
    return Response._of(*parts)


def is_unfoldable(class_name: str) -> bool:
    """Whether `convert` takes objects of this class."""
    kinds = ("TH1", "TH2", "TH3", "THn", "TEfficiency", "TMatrixT", "TVectorT", "RooUnfoldResponse")
    return class_name.startswith((*kinds, *_GRAPHS)) and class_name != "TH2Poly"


def _array(item: Any) -> Array:
    elements, rows = np.array(item.member("fElements"), dtype=np.float64), item.member("fNrows")
    if item.classname.startswith("TVectorT"):
        return elements
    if "Sparse" in item.classname:
        limits.check_matrix(rows, item.member("fNcols"))
        starts = np.array(item.member("fRowIndex"))
        matrix, filled = np.zeros((rows, item.member("fNcols"))), slice(starts[-1])
        places = np.repeat(np.arange(rows), np.diff(starts)), item.member("fColIndex")[filled]
        matrix[places] = elements[filled]
        return matrix
    if "Sym" not in item.classname or len(elements) == rows * rows:
        return elements.reshape(rows, item.member("fNcols"))
    matrix = np.zeros((rows, rows))
    matrix[np.triu_indices(rows)] = elements
    return matrix + np.triu(matrix, 1).T
