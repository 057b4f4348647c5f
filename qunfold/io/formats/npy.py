"""One numpy array, gzipped or not."""

from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.numpy_arrays import read_npy


def recognises(entry: Entry) -> bool:
    """By its first bytes."""
    return entry.is_npy


def read(entry: Entry) -> Content:
    """The array."""
    with entry.open() as stream:
        return entry.typed(read_npy(stream))
