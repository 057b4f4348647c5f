"""Named numpy arrays in a zip file."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from qunfold.core.errors import QunfoldError, suggest
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.numpy_arrays import read_npy


def recognises(entry: Entry) -> bool:
    """By its first bytes."""
    return entry.container == "npz"


def read(entry: Entry) -> Content:
    """The array that the key names, or the only one."""
    return entry.typed(_array(entry.path, entry.key))


def npz_names(path: Path) -> list[str]:
    """The arrays in an .npz file."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        raise QunfoldError("The .npz file is truncated or damaged. Save it again.") from None
    if not names or not all(name.endswith(".npy") for name in names):
        raise QunfoldError(
            "This zip file is not an .npz file. Save a workbook as CSV, or unpack it."
        )
    return [name.removesuffix(".npy") for name in names]


def _array(path: Path, key: str) -> NDArray[Any]:
    names = npz_names(path)
    if key not in names and (key or len(names) > 1):
        found = f"There is no array {key!r}." if key else "Name an array, as FILE:NAME."
        raise QunfoldError(f"{found} {suggest(key, names)}")
    try:
        with zipfile.ZipFile(path) as archive, archive.open(f"{key or names[0]}.npy") as stream:
            return read_npy(stream)
    except (zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError):
        raise QunfoldError("The .npz file is truncated or damaged. Save it again.") from None
