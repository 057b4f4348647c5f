"""Opening ROOT files and finding their objects, with damage named as such."""

from __future__ import annotations

import hashlib
import math
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, reduce
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices
from qunfold.core.binning import Binning, Grid, to_axis
from qunfold.core.errors import QunfoldError, did_you_mean, located, suggest
from qunfold.core.files import File, Location, Url, digest, locate_input
from qunfold.core.histogram import Histogram, labels_by_bin, of_contents

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory

_DAMAGED = "The ROOT file is truncated or damaged"
_TIMEOUT_SECONDS = 60
_LISTS = ("TList", "THashList", "TObjArray")
# Other classes that hold objects, and the member in which they list them.
_HOLDERS = {
    "TFolder": "fFolders",
    "THStack": "fHists",
    "TCanvas": "fPrimitives",
    "TPad": "fPrimitives",
}

# A canvas saves hundreds of colours in these.
_PALETTES = ("ListOfColors", "CurrentColorPalette")
# TAxis sets this bit while SetRange is in force.
_HAS_RANGE = 1 << 11
# Far below any system's limit on open files.
_MOST_OPEN = 32
_kept: ContextVar[dict[File, tuple[ExitStack, Any]] | None] = ContextVar("kept", default=None)


@contextmanager
def unreadable_as_error() -> Iterator[None]:
    """uproot and its decompressors raise many kinds of error on a damaged file."""
    try:
        yield
    except (QunfoldError, MemoryError):
        raise
    except Exception as error:
        detail = (str(error).strip().splitlines() or [type(error).__name__])[0][:100]
        raise QunfoldError(f"{_DAMAGED} ({detail}). Copy or write it again.") from error


@cache
def _options() -> dict[str, Any]:
    """Those of `uproot.open`, once it has the two classes that it lacks to read a canvas."""
    import uproot

    class Canvas(uproot.Model):  # type: ignore[misc]
        """Its pad, and then the size of its window and the like, which are passed over."""

        def read_members(self, chunk: Any, cursor: Any, context: Any, file: Any) -> None:
            pad = file.class_named("TPad").read(chunk, cursor, context, file, self.file, self)
            self.bases.append(pad)
            cursor.move_to(self.cursor.index + self.num_bytes)

    class Signals(uproot.Model):  # type: ignore[misc]
        """A base of every pad, of which nothing is written."""

        def read_numbytes_version(self, chunk: Any, cursor: Any, context: Any) -> None:
            pass

        def read_members(self, chunk: Any, cursor: Any, context: Any, file: Any) -> None:
            pass

    # uproot tells a model's class by its name.
    Canvas.__name__, Signals.__name__ = "Model_TCanvas", "Model_TQObject"
    uproot.classes.setdefault("TCanvas", Canvas)
    uproot.classes.setdefault("TQObject", Signals)
    return {"array_cache": None}


class _Folders(dict[str, Any]):
    """uproot's cache of objects, without histograms: they are read once, and may be large."""

    def __setitem__(self, key: str, item: Any) -> None:
        if not getattr(item, "classname", "").startswith(("TH1", "TH2", "TH3", "THn")):
            super().__setitem__(key, item)


@contextmanager
def keeping_open() -> Iterator[None]:
    """Inside, the files that were read last stay open, since opening one parses all its keys."""
    kept: dict[File, tuple[ExitStack, Any]] = {}
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
        for stack, _ in kept.values():
            stack.close()


@contextmanager
def open_root(source: File) -> Iterator[ReadOnlyDirectory]:
    """The top folder of a whole ROOT file."""
    if (kept := _kept.get()) is None:
        with _opened(source) as file:
            yield file
        return
    stack = ExitStack()
    kept[source] = (
        kept.pop(source) if source in kept else (stack, stack.enter_context(_opened(source)))
    )
    if len(kept) > _MOST_OPEN:
        kept.pop(next(iter(kept)))[0].close()
    yield kept[source][1]


@contextmanager
def _opened(source: File) -> Iterator[ReadOnlyDirectory]:
    with _open_remote(source) if isinstance(source, Url) else _open_local(source) as file:
        # A writer lists the file's keys when it closes it, and ROOT can rebuild that list.
        if not file.fSeekKeys:
            raise QunfoldError(
                "The ROOT file was not closed: its writer is still running, or ended without "
                'Close(). To recover it, open it in ROOT with TFile(name, "UPDATE"), and close it.'
            )
        yield file


@contextmanager
def _open_local(path: Path) -> Iterator[ReadOnlyDirectory]:
    import uproot

    with path.open("rb") as stream:
        if stream.read(4) != b"root":
            raise QunfoldError("This is not a ROOT file, and only those can be read here.")
        with unreadable_as_error():
            file = uproot.open(stream, object_cache=_Folders(), **_options())
        with file:
            if file.file.fEND > path.stat().st_size:
                raise QunfoldError(
                    f"{_DAMAGED}: it has {path.stat().st_size} of {file.file.fEND} bytes. Copy "
                    "it again."
                )
            yield file


@contextmanager
def _open_remote(url: Url) -> Iterator[ReadOnlyDirectory]:
    import urllib.request
    from http.client import HTTPException

    import uproot

    with ExitStack() as stack:
        try:
            if not url.address.startswith(("http://", "https://")):
                file = stack.enter_context(uproot.open({url.address: None}, **_options()))
            else:
                request = urllib.request.Request(url.address, headers={"Range": "bytes=0-"})
                with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as answer:
                    if answer.read(4) != b"root":
                        raise QunfoldError("Only ROOT files are read by URL. Download this one.")
                    if answer.status == HTTPStatus.PARTIAL_CONTENT:
                        # Unlike uproot's default, this source needs no further package.
                        options = {"handler": uproot.MultithreadedHTTPSource, **_options()}
                        file = stack.enter_context(uproot.open({answer.url: None}, **options))
                    else:
                        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "copy")
                        with copy.open("wb") as stream:
                            stream.write(b"root")
                            shutil.copyfileobj(answer, stream)
                        file = stack.enter_context(_open_local(copy))
        except QunfoldError:
            raise
        except (OSError, ImportError, ValueError, HTTPException) as error:
            raise QunfoldError(f"The file cannot be fetched: {error}") from None
        yield file


def digest_of(source: File) -> str:
    """A file's SHA-256. On a server, that of its identifier and keys, which any writing changes."""
    if isinstance(source, Path):
        return digest(source)
    with located(source), open_root(source) as file, unreadable_as_error():
        keys = [(name, file.key(name).fSeekKey, file.key(name).fDatime) for name in file]
        described = repr((file.file.hex_uuid, file.file.fEND, keys))
    return hashlib.sha256(described.encode()).hexdigest()


def class_names(file: ReadOnlyDirectory) -> dict[str, str]:
    """The class of the latest cycle of every object and folder, and of all that lists hold."""
    with unreadable_as_error():
        names = {}
        for key, name in file.classnames(cycle=False).items():
            names[key] = name
            if name in _LISTS:
                names.update(_listed(key, file[key]))
            elif name in _HOLDERS or _is_derived_list(file, name):
                # A drawing that uproot cannot read must not hide the rest of the file.
                with suppress(QunfoldError), unreadable_as_error():
                    names.update(_listed(key, file[key]))
        return names


def _is_derived_list(file: ReadOnlyDirectory, name: str) -> bool:
    # Reading the descriptions of all classes takes long, and ROOT's usual ones are no lists.
    if name.startswith(("TH1", "TH2", "TH3", "TDirectory", "TTree", "TObjString")):
        return False
    streamer = file.file.streamer_named(name)
    elements = streamer.elements if streamer else ()
    bases = [element.name for element in elements if element.typename == "BASE"]
    return any(base in _LISTS or _is_derived_list(file, base) for base in bases)


def _listed(key: str, item: Any) -> Iterator[tuple[str, str]]:
    yield key, item.classname
    for name, member in members_of(item) or ():
        yield from _listed(f"{key}/{name}", member)


def members_of(item: Any) -> list[tuple[str, Any]] | None:
    """The named objects of a list, a folder, a stack or a canvas; None for anything else."""
    if (kind := getattr(item, "classname", "")) in _HOLDERS:
        item = item.member(_HOLDERS[kind])
    # Experiments derive lists of their own, which have ROOT's among their bases.
    if getattr(item, "classname", "") not in _LISTS or not isinstance(item, Sequence):
        return next(filter(None, map(members_of, getattr(item, "bases", ()))), None)
    named = (one for one in item if hasattr(one, "has_member") and one.has_member("fName"))
    # An object that is drawn twice is listed twice.
    pairs = ((member.member("fName"), member) for member in {id(m): m for m in named}.values())
    return [pair for pair in pairs if pair[0] not in _PALETTES]


def _child(parent: Any, name: str) -> Any:
    """The object of that name in a folder or a list, or None."""
    if not hasattr(parent, "classnames"):
        found = [item for member_name, item in members_of(parent) or () if member_name == name]
        if len(found) > 1:
            raise QunfoldError(f"The list holds {len(found)} objects named {name!r}. Rename them.")
        return next(iter(found), None)
    try:
        latest = parent.key(name)
    except KeyError:
        return None
    if latest.data_uncompressed_bytes > limits.ARRAY_BYTES:
        raise QunfoldError(f"{name!r} is over ROOT's own limit of 1 GiB for one object.")
    return latest.get()


def get_object(file: ReadOnlyDirectory, key: str) -> Any:
    """The object at `key`, or at "key;cycle". A missing key is answered with the near ones."""
    key = key.strip("/")
    with unreadable_as_error():
        item, name = reduce(_child, key.split("/"), file), key.rpartition("/")[2]
        if item is None:
            names = list(class_names(file))
            namesakes = [other for other in names if other.rpartition("/")[2] == name]
            hint = (
                did_you_mean(namesakes)
                if namesakes
                else suggest(key, file.keys() if ";" in key else names)
            )
            raise QunfoldError(f"There is no object {key!r}. {hint}")
        # An RNTuple reads its footer only now, which is where damage shows.
        getattr(item, "num_entries", None)
        return item


def read_binning_tree(location: Location) -> Binning:
    """The bins of the tree at "file:key"."""
    path, key = locate_input(location)
    with located(location), open_root(path) as file:
        top = get_object(file, key)
        kind = getattr(top, "classname", "folder")
        if not kind.startswith("TUnfoldBinning"):
            raise QunfoldError(f"This is a {kind}. Name a TUnfoldBinning, or give the bin edges.")
        with unreadable_as_error():
            return Binning.of_blocks(_grids(top))


def _grids(node: Any) -> Iterator[Grid]:
    """A node's own bins come first, and then those of its children."""
    name, size = node.member("fName"), node.member("fDistributionSize")
    labels = list(map(str, node.member("fAxisLabelList")))
    edges = [axis.member("fElements") for axis in node.member("fAxisList")]
    if edges:
        masks = node.member("fHasUnderflow"), node.member("fHasOverflow")
        flows = ((bool(masks[0] >> n & 1), bool(masks[1] >> n & 1)) for n in range(len(edges)))
        yield Grid(tuple(map(to_axis, edges, labels)), tuple(flows), name)
    elif size:
        yield Grid(name=name, loose=size, labels=tuple(labels) if len(labels) == size else ())
    child = node.member("childNode")
    while child is not None:
        yield from _grids(child)
        child = child.member("nextNode")


def split_projection(key: str) -> tuple[str, str | None]:
    """The object's key, and what stands in square brackets after it."""
    parts = re.fullmatch(r"(.+)\[([^\[\]]*)\]", key)
    return (parts[1], parts[2]) if parts else (key, None)


def describe_axes(item: Any) -> str:
    """The axes by number and name."""
    axes = enumerate(item.member("fAxes"))
    return ", ".join(f"{n} ({a.member('fTitle') or a.member('fName')})" for n, a in axes)


def projected(item: Any, choice: str | None) -> Histogram:
    """From "2, 0, 1=10..30": the axes to keep in their order, and ranges of others to sum over."""
    axes = list(item.member("fAxes"))
    kept, ranges = _chosen(axes, choice)
    shape = [len(axes[place]) + 2 for place in kept]
    if math.prod(shape) > limits.MATRIX_BINS**2 or (choice is None and len(kept) > 4):
        raise QunfoldError(
            f"Name the axes to keep, as FILE:KEY[0,1]. They are {describe_axes(item)}."
        )
    sums = np.zeros((2, math.prod(shape)))
    for bins, *contents in _sparse_bins(item) if "Sparse" in item.classname else _all_bins(item):
        is_inside = np.ones(len(bins[0]), dtype=bool)
        for place, (first, last) in ranges.items():
            is_inside &= (bins[place] >= first) & (bins[place] <= last)
        flat = np.ravel_multi_index([bins[place][is_inside] for place in kept], shape)
        for total, part in zip(sums, contents, strict=True):
            np.add.at(total, flat, part[is_inside])
    return of_contents(np.moveaxis(sums.reshape(2, *shape), 0, -1), [axes[n] for n in kept], "It")


def _chosen(axes: list[Any], choice: str | None) -> tuple[list[int], dict[int, tuple[int, int]]]:
    """The kept axes, and the first and last bin of those that are cut, as ROOT counts them."""
    names = {str(axis.member(m)): n for m in ("fTitle", "fName") for n, axis in enumerate(axes)}
    names |= {str(place): place for place in range(len(axes))}
    kept, cuts = [], {}
    for part in [] if choice is None else choice.split(","):
        name, is_cut, span = map(str.strip, part.partition("="))
        if name not in names:
            raise QunfoldError(f"There is no axis {name!r}. {suggest(name, filter(None, names))}")
        if is_cut:
            cuts[names[name]] = _bins_between(axes[names[name]], span)
        else:
            kept.append(names[name])
    kept = kept or [place for place in range(len(axes)) if place not in cuts]
    if len(set(kept)) < len(kept) or not kept:
        raise QunfoldError("Name each axis to keep once, and at least one.")
    # ROOT's Projection also keeps to the ranges that were saved with the other axes.
    saved = {
        place: (axis.member("fFirst"), axis.member("fLast"))
        for place, axis in enumerate(axes)
        if axis.member("@fBits") & _HAS_RANGE and place not in kept
    }
    return kept, saved | cuts


def _bins_between(axis: Any, span: str) -> tuple[int, int]:
    labelled = {label: place + 1 for place, label in labels_by_bin(axis).items()}
    if span in labelled:
        return labelled[span], labelled[span]
    if labelled and ".." not in span:
        raise QunfoldError(f"The axis has no label {span!r}. {suggest(span, labelled)}")
    edges = np.array([-np.inf, *axis.edges(), np.inf])
    try:
        low, high = (float(end) for end in span.split(".."))
        first, end = (np.flatnonzero(np.isclose(edges, end, 1e-6, 1e-12))[0] for end in (low, high))
    except (ValueError, IndexError):
        first = end = 0
    if first >= end:
        listed = ", ".join(f"{edge:g}" for edge in edges[:40])
        raise QunfoldError(f"The range {span!r} must be LOW..HIGH, from among the edges {listed}.")
    return int(first), int(end) - 1


def _sparse_bins(item: Any) -> Iterator[tuple[list[Indices], Array, Array]]:
    """Each chunk packs the bin numbers of its entries into as few bits as their axes need."""
    ends = np.cumsum([(len(axis) + 2).bit_length() for axis in item.member("fAxes")])
    for chunk in item.member("fBinContent"):
        packed = np.asarray(chunk.member("fCoordinates")).view(np.uint8)
        packed = packed.reshape(-1, chunk.member("fSingleCoordinateSize"))
        fields = np.split(np.unpackbits(packed, axis=1, bitorder="little"), ends, axis=1)[:-1]
        bins = [field @ (1 << np.arange(field.shape[1])) for field in fields]
        values, squares = (chunk.member(name) for name in ("fContent", "fSumw2"))
        values = np.asarray(values, dtype=np.float64)[: len(packed)]
        yield (
            bins,
            values,
            np.abs(values) if squares is None else np.asarray(squares)[: len(packed)],
        )


def _all_bins(item: Any) -> Iterator[tuple[list[Indices], Array, Array]]:
    # An array that was never filled has no data.
    stored = (
        item.member(name).member("fData", none_if_missing=True) for name in ("fArray", "fSumw2")
    )
    values, squares = (
        np.asarray(() if data is None else data, dtype=np.float64) for data in stored
    )
    squares = squares if len(squares) and len(values) else np.abs(values)
    filled = np.flatnonzero((values != 0) | (squares != 0))
    shape = [len(axis) + 2 for axis in item.member("fAxes")]
    yield list(np.unravel_index(filled, shape)), values[filled], squares[filled]
