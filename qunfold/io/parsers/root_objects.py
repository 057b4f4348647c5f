"""Opening ROOT files and finding their objects, with damage named as such."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, did_you_mean, suggest

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory


_DAMAGED = "The ROOT file is truncated or damaged"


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
def open_root(path: Path) -> Iterator[ReadOnlyDirectory]:
    """The top folder of a whole, local ROOT file."""
    import uproot

    with path.open("rb") as stream:
        if stream.read(4) != b"root":
            raise QunfoldError("This is not a ROOT file.")
        with unreadable_as_error():
            file = uproot.open(stream, array_cache=None)
        with file:
            if file.file.fEND > path.stat().st_size:
                raise QunfoldError(
                    f"{_DAMAGED}: it has {path.stat().st_size} of {file.file.fEND} bytes. Copy "
                    "it again."
                )
            yield file


def class_names(file: ReadOnlyDirectory) -> dict[str, str]:
    """The class of the latest cycle of every object and folder."""
    with unreadable_as_error():
        return dict(file.classnames(cycle=False))


def get_object(file: ReadOnlyDirectory, key: str) -> Any:
    """The object at `key`, or at "key;cycle". A missing key is answered with the near ones."""
    key = key.strip("/")
    with unreadable_as_error():
        folder, _, name = key.rpartition("/")
        parent = file.get(folder) if folder else file
        cycles = parent.keys(recursive=False) if hasattr(parent, "classnames") else []
        own = [cycle for cycle in cycles if name in (cycle, cycle.rpartition(";")[0])]
        if not own:
            names = list(class_names(file))
            namesakes = [other for other in names if other.rpartition("/")[2] == name]
            hint = (
                did_you_mean(namesakes)
                if namesakes
                else suggest(key, file.keys() if ";" in key else names)
            )
            raise QunfoldError(f"There is no object {key!r}. {hint}")
        latest = max(own, key=lambda cycle: int(cycle.rpartition(";")[2]))
        if parent.key(latest).data_uncompressed_bytes > limits.ARRAY_BYTES:
            raise QunfoldError(f"{key!r} is over ROOT's own limit of 1 GiB for one object.")
        item = parent[latest]
        # An RNTuple reads its footer only now, which is where damage shows.
        getattr(item, "num_entries", None)
        return item
