"""numpy's .npy and .npz files: never pickles, with sizes checked before anything is allocated."""

from __future__ import annotations

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, suggest
from qunfold.io.entry import Content, Entry


def recognises(entry: Entry) -> bool:
    """By its first bytes."""
    return entry.is_npy or entry.container == "npz"


def read(entry: Entry) -> Content:
    """The array that the key names, or the only one."""
    if entry.is_npy:
        with entry.open() as stream:
            return entry.typed(read_npy(stream))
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


def read_npy(stream: IO[bytes]) -> NDArray[Any]:
    """One array."""
    formats = np.lib.format
    try:
        is_first = formats.read_magic(stream) == (1, 0)
        read_header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise QunfoldError(
                "The array holds pickled objects, which are never read. Save numbers, or JSON."
            )
        if math.prod(shape) * max(dtype.itemsize, 8) > limits.ARRAY_BYTES:
            raise QunfoldError(
                f"An array of shape {shape} is over the limit of {limits.ARRAY_BYTES // 2**20} MiB."
            )
        stream.seek(0)
        return formats.read_array(stream, allow_pickle=False)
    except QunfoldError:
        raise
    except (ValueError, EOFError, SyntaxError, TokenError, TypeError):
        raise QunfoldError("The array is truncated or damaged. Save it again.") from None
