"""What is in a file, and what qunfold takes each thing for."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.errors import QunfoldError, listing, located
from qunfold.core.files import File, Location, locate_input
from qunfold.core.histogram import Histogram
from qunfold.io.entry import Content, Entry, Wanted, container_of
from qunfold.io.formats import hepdata, yoda
from qunfold.io.formats.numpy_arrays import npz_names
from qunfold.io.formats.root import convert, is_unfoldable
from qunfold.io.measurements import without_layout
from qunfold.io.parsers.root_objects import class_names, describe_axes, get_object, open_root
from qunfold.io.recognition import read_entry
from qunfold.io.root_files.inputs import read_input
from qunfold.io.root_files.layout import read_metas
from qunfold.readout.calibration import Calibration
from qunfold.readout.counts import Counts
from qunfold.response.response import Response

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory


Row = tuple[str, str, str]


def describe(content: Content) -> str:
    """What qunfold takes an input for, in one line."""
    match content:
        case Response():
            return f"a response: {content._described}"
        case Calibration():
            size = f"{len(content.prepared)} prepared states, {content.shots.sum():.0f} shots"
            return f"a calibration of {content.width} qubits: {size}"
        case Counts():
            content.check_filled()
            qubits = f"{content.least_width} qubits"
            if not content.states_width:
                qubits = f"at least {qubits} (the keys do not say)"
            if content.qubits:
                qubits += f" ({listing(content.qubits, 30)})"
            shots = f"{content.shots:.10g} shots" if content.shots else "probabilities"
            size = f"{len(content.values)} strings, {shots}" + ", twirled" * content.is_twirled
            return f"counts of {qubits}: {size}"
        case Histogram():
            measured = without_layout(content)
            return (
                describe(measured) if isinstance(measured, Counts) else _describe_histogram(content)
            )


def _describe_histogram(histogram: Histogram) -> str:
    inside = histogram.in_range
    if inside.ndim != 2:
        kind = "bare numbers, taken as Poisson counts" if histogram.is_bare else "a spectrum"
    elif all(side.width for side in histogram.sides):
        kind = "a calibration [measured, prepared]"
    else:
        kind = "a response [measured, true], a covariance or a 2-D spectrum"
    shape = " x ".join(map(str, inside.shape))
    weighted = "" if np.allclose(histogram.variances, np.abs(histogram.values)) else ", weighted"
    return f"{kind}: {shape} bins, sum {inside.sum():.6g}{weighted}"


def _root_object(file: ReadOnlyDirectory, key: str, name: str, entry: Entry) -> str:
    if name == "TTree" or "RNTuple" in name:
        tree = get_object(file, key)
        return f"{tree.num_entries} events with {listing(tree.keys(), 30)}"
    if name.startswith("THn"):
        return f"a histogram to project, with the axes {describe_axes(get_object(file, key))}"
    if name == "TEfficiency" or name.startswith("TUnfoldBinning"):
        return "an efficiency or a purity" if name == "TEfficiency" else "a tree of bins"
    if not is_unfoldable(name):
        return "not used"
    return describe(convert(get_object(file, key), entry))


def _root_rows(path: File, only: str) -> list[Row]:
    entry = Entry(path, only, Wanted("measured"))
    with open_root(path) as file:
        metas, rows = read_metas(file), []
        if only:
            get_object(file, only)
        if metas:
            merged = f", merged from {len(metas)} files" * (len(metas) > 1)
            stored = [("meta", "TObjString", f"qunfold's format {metas[0]['format']}{merged}")]
            for name, meta in metas[0].get("unfoldings", {}).items():
                sources = listing(meta["sources"], 30) or "none"
                taken = f"a result of {meta['method']['name']}, with the sources {sources}"
                stored.append((name, "folder", taken))
            if series := metas[0].get("series"):
                size = f"{len(series['coordinate'])} steps of {listing(series['labels'])}"
                stored.append(("series", "folder", f"expectation values: {size}"))
            stored += [(name, "scan", "a blind scan") for name in metas[0].get("scans", {})]
            for name, meta in metas[0].get("inputs", {}).items():
                stored.append((name, meta["kind"], describe(read_input(file, name, metas))))
            if not only:
                return stored
        for key, name in class_names(file).items():
            if name.startswith("TDirectory") or not key.startswith(only.partition(";")[0]):
                continue
            try:
                rows.append(
                    (key, name, _root_object(file, only if ";" in only else key, name, entry))
                )
            except QunfoldError as error:
                rows.append((key, name, f"not usable: {error}"))
        return rows


def _taken_for(entry: Entry) -> str:
    content, parts = read_entry(entry)
    listed = (("Uses", parts.used), ("Does not use", parts.unused))
    lines = [f"{verb}: {listing(names, 30)}." for verb, names in listed if names]
    return " ".join([describe(content) + "." * bool(lines or entry.notes), *lines, *entry.notes])


def _other_row(path: File, key: str, kind: str) -> Row:
    try:
        return key or path.name, kind, _taken_for(Entry(path, key, Wanted("measured")))
    except QunfoldError as error:
        try:
            return key or path.name, kind, _taken_for(Entry(path, key, Wanted("response")))
        except QunfoldError:
            raise error from None


def _named_row(path: File, name: str, kind: str) -> Row:
    try:
        return _other_row(path, name, kind)
    except QunfoldError as error:
        return name, kind, f"not usable: {error}"


def keys_in(path: File) -> list[str]:
    """Those of all things in a file, without a slash in front."""
    entry = Entry(path, "", Wanted("measured"))
    if entry.container == "root":
        with open_root(path) as file:
            return list(class_names(file))
    if entry.container == "npz":
        return npz_names(entry.path)
    if yoda.recognises(entry):
        return [name.lstrip("/") for name in yoda.objects(entry.text)]
    return list(hepdata.tables(entry) if hepdata.recognises(entry) else entry.document or ())


def inspect(location: Location) -> list[Row]:
    """(key, class, what it is taken for) of each thing in a file."""
    path, key = locate_input(location)
    with located(path):
        kind = container_of(path)
        if kind == "root":
            return _root_rows(path, key)
        if kind == "npz" and isinstance(path, Path) and not key:
            return [_named_row(path, name, kind) for name in npz_names(path)]
        entry = Entry(path, "", Wanted("measured"))
        if not key and (hepdata.recognises(entry) or yoda.recognises(entry)):
            is_yoda = yoda.recognises(entry)
            names = yoda.spectra(entry.text) if is_yoda else list(hepdata.tables(entry))
            return [
                _named_row(path, name, "YODA" if is_yoda else "HEPData") for name in names[:50]
            ] + [("…", "", f"{len(names) - 50} more")] * (len(names) > 50)
        try:
            return [_other_row(path, key, kind)]
        except QunfoldError as error:
            if key or "FILE:KEY" not in str(error):
                raise
        rows = []
        for name in list(entry.document)[:50]:
            try:
                rows.append(_other_row(path, name, "JSON"))
            except QunfoldError:
                rows.append((name, "JSON", "not used"))
        return rows
