"""The table of formats, and the reading of a file by the first that recognises it."""

import zlib
from dataclasses import replace
from typing import Protocol

from qunfold.core.errors import Doubt, QunfoldError, listing, to_doubts, warn
from qunfold.core.files import File
from qunfold.core.histogram import Histogram
from qunfold.io.entry import Content, Entry, Parts, Wanted
from qunfold.io.formats import (
    azure,
    braket,
    cirq,
    hepdata,
    ibm_executor,
    ibm_rates,
    ionq,
    iqm,
    mthree,
    numpy_arrays,
    plain_json,
    pytket,
    qiskit_job,
    quantinuum,
    root,
    table,
    uhi,
    yoda,
)


class Format(Protocol):
    """What each module in `formats/` offers.

    It may also have `METADATA`: the names that such files are known to carry, as words that may
    hold a *. Any other column or key that it does not ask for is reported.
    """

    def recognises(self, entry: Entry) -> bool:
        """Whether the entry is in this format."""

    def read(self, entry: Entry) -> Content:
        """The entry as a typed value."""


# These are asked at each step of a key, and follow what is left of it themselves. An entry within a
# vendor's result, read alone, would lose its bit order and its shots.
_TAKING_KEYS: list[Format] = [
    *(ibm_executor, braket, azure, iqm, cirq, pytket, quantinuum, ionq, qiskit_job)
]
# Those that take almost anything of their kind come last.
FORMATS: list[Format] = [
    root,
    numpy_arrays,
    hepdata,
    yoda,
    uhi,
    mthree,
    ibm_rates,
    *_TAKING_KEYS,
    plain_json,
    table,
]


def read_content(path: File, key: str, wanted: Wanted) -> Content:
    """The typed value at a key of a file, with a warning of all in it that was not used."""
    entry = Entry(path, key, wanted)
    content, parts = read_entry(entry)
    notes = [*entry.notes, *(content.notes if isinstance(content, Histogram) else ())]
    if parts.unused:
        kind = "key" if entry.is_json else "column"
        text = f"The {kind}{'s' * (len(parts.unused) > 1)} {listing(map(repr, parts.unused), 12)} "
        text += "is not used" if len(parts.unused) == 1 else "are not used"
        text += "" if entry.is_json else f", but only {listing(map(repr, parts.used))}"
        if isinstance(content, Histogram) and content.guesses_variances:
            text += ". The errors are taken to be those of Poisson counts"
        mend = "Rename what matters as the manual's page on files shows, and remove the rest."
        notes.append(Doubt("unused_input", f"{text}. {mend}"))
    place = f"{path.name}:{key}" if key else path.name
    warn(Doubt(note.code, f"{place}: {note}") for note in to_doubts(notes))
    return replace(content, notes=()) if isinstance(content, Histogram) else content


def read_entry(entry: Entry) -> tuple[Content, Parts]:
    """The typed value, and which columns and keys went into it."""
    try:
        while True:
            for known in _TAKING_KEYS if entry.rest else FORMATS:
                if known.recognises(entry):
                    entry.start_reading()
                    return known.read(entry), entry.parts(getattr(known, "METADATA", "").split())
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
