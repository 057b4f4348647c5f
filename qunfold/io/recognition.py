"""The table of formats, and the reading of a file by the first that recognises it."""

import zlib
from typing import Protocol

from qunfold.core.errors import QunfoldError
from qunfold.core.files import File
from qunfold.io.entry import Content, Entry, Wanted
from qunfold.io.formats import (
    braket,
    cirq,
    ibm_executor,
    ibm_rates,
    ionq,
    mthree,
    numpy_arrays,
    plain_json,
    pytket,
    qiskit_job,
    quantinuum,
    root,
    table,
    uhi,
)


class Format(Protocol):
    """What each module in `formats/` offers."""

    def recognises(self, entry: Entry) -> bool:
        """Whether the entry is in this format."""

    def read(self, entry: Entry) -> Content:
        """The entry as a typed value."""


# These are asked at each step of a key, and follow what is left of it themselves. An entry within a
# vendor's result, read alone, would lose its bit order and its shots.
_TAKING_KEYS: list[Format] = [ibm_executor, braket, cirq, pytket, quantinuum, ionq, qiskit_job]
# Those that take almost anything of their kind come last.
FORMATS: list[Format] = [
    root,
    numpy_arrays,
    uhi,
    mthree,
    ibm_rates,
    *_TAKING_KEYS,
    plain_json,
    table,
]


def read_content(path: File, key: str, wanted: Wanted) -> Content:
    """The typed value at a key of a file."""
    entry = Entry(path, key, wanted)
    try:
        while True:
            for known in _TAKING_KEYS if entry.rest else FORMATS:
                if known.recognises(entry):
                    return known.read(entry)
            entry.descend()
    except QunfoldError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, zlib.error) as error:
        if not entry.is_json:
            raise
        raise QunfoldError(
            f"The JSON starts like a saved result or histogram, but has a layout that is not "
            f"known, or is incomplete ({error!r}). Name the entry with the counts, as FILE:KEY."
        ) from None
