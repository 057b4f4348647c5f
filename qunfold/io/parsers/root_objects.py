"""Opening ROOT files and finding their objects, with damage named as such."""

from __future__ import annotations

import hashlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import reduce
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, did_you_mean, located, suggest
from qunfold.core.files import File, Url, digest

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory


_DAMAGED = "The ROOT file is truncated or damaged"
_TIMEOUT_SECONDS = 60
_COLLECTIONS = ("TList", "THashList", "TObjArray", "TFolder")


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


@contextmanager
def open_root(source: File) -> Iterator[ReadOnlyDirectory]:
    """The top folder of a whole ROOT file."""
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
            file = uproot.open(stream, array_cache=None)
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
                file = stack.enter_context(uproot.open({url.address: None}, array_cache=None))
            else:
                request = urllib.request.Request(url.address, headers={"Range": "bytes=0-"})
                with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as answer:
                    if answer.read(4) != b"root":
                        raise QunfoldError("Only ROOT files are read by URL. Download this one.")
                    if answer.status == HTTPStatus.PARTIAL_CONTENT:
                        # Unlike uproot's default, this source needs no further package.
                        options = {"handler": uproot.MultithreadedHTTPSource, "array_cache": None}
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
        return dict(
            own
            for key, name in file.classnames(cycle=False).items()
            for own in (_listed(key, file[key]) if name in _COLLECTIONS else [(key, name)])
        )


def _listed(key: str, item: Any) -> Iterator[tuple[str, str]]:
    yield key, item.classname
    for name, own in _members(item) or ():
        yield from _listed(f"{key}/{name}", own)


def _members(item: Any) -> list[tuple[str, Any]] | None:
    """The named objects of a list, an array or a TFolder; None for anything else."""
    if getattr(item, "classname", "") == "TFolder":
        item = item.member("fFolders")
    # Experiments derive lists of their own, which have ROOT's as their base.
    lists = (own for own in (item, *getattr(item, "bases", ())) if isinstance(own, Sequence))
    listed = next((own for own in lists if getattr(own, "classname", "") in _COLLECTIONS), None)
    if listed is None:
        return None
    named = (own for own in listed if hasattr(own, "has_member") and own.has_member("fName"))
    return [(own.member("fName"), own) for own in named]


def _child(parent: Any, name: str) -> Any:
    """The object of that name in a folder or a list, or None."""
    if not hasattr(parent, "classnames"):
        found = [item for own, item in _members(parent) or () if own == name]
        if len(found) > 1:
            raise QunfoldError(f"The list holds {len(found)} objects named {name!r}. Rename them.")
        return next(iter(found), None)
    cycles = [own for own in parent.keys(recursive=False) if name in (own, own.rpartition(";")[0])]
    if not cycles:
        return None
    latest = max(cycles, key=lambda cycle: int(cycle.rpartition(";")[2]))
    if parent.key(latest).data_uncompressed_bytes > limits.ARRAY_BYTES:
        raise QunfoldError(f"{name!r} is over ROOT's own limit of 1 GiB for one object.")
    return parent[latest]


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
