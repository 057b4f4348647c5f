"""One thing in a file, as every format sees it, and the typed values that it can become."""

from __future__ import annotations

import fnmatch
import io
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.files import File, Url, decode, read_bytes
from qunfold.core.histogram import Histogram, is_uhi, signed_histogram
from qunfold.io.columns import is_error_of, plain_name, role_of
from qunfold.io.parsers.json_tree import (
    Node,
    Object,
    child,
    inner,
    json_in,
    lowered,
    objects_in,
    parse_json,
    plain,
)
from qunfold.readout.calibration import Calibration, to_calibration
from qunfold.readout.counts import Counts
from qunfold.response.measured import to_measured
from qunfold.response.migration import Flow
from qunfold.response.response import Response

Content: TypeAlias = Counts | Histogram | Calibration | Response

_NO_JSON = re.compile(r"^(#? ?BEGIN YODA_|(in)?dependent_variables:)", re.M)
_NPY = b"\x93NUMPY"
_FIRST_BYTES = {b"root\x00": "root", _NPY: "npy", b"PK\x03\x04": "npz"}


@dataclass(frozen=True)
class Wanted:
    """What the user said of a file, which settles what the file leaves open.

    Attributes:
        role: "measured", "response", "fraction" or "covariance".
        flow: whether flow bins are to be ordinary bins.
        shots: those behind each column of a file of probabilities.
        qubits: the qubit on which each bit of a calibration was read.
        per_width: whether the contents are known to be divided by the bin width.
    """

    role: str
    flow: Flow | None = None
    shots: ArrayLike | None = None
    qubits: Sequence[int] | None = None
    per_width: bool = False


def container_of(path: File) -> str:
    """By the file's first bytes, "root", "npy", "npz" or else "text"."""
    if isinstance(path, Url):
        return "root"
    try:
        with path.open("rb") as file:
            head = file.read(6)
    except OSError as error:
        raise QunfoldError(f"The file cannot be read: {error.strerror}.") from None
    kind = next((name for mark, name in _FIRST_BYTES.items() if head.startswith(mark)), "text")
    if head[:1] == b"\x80" and head[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise QunfoldError(
            "This is a pickle, which can run code and is never read. Save it as JSON."
        )
    if kind == "text" and path.suffix.lower() in (".root", ".npy", ".npz"):
        raise QunfoldError(f"This is not a {path.suffix} file, or it is empty or truncated.")
    return kind


def _has_shots(node: Node) -> bool:
    shots = lowered(node).get("shots")
    return isinstance(shots, int | float) and 1 <= shots < np.inf


class Parts(NamedTuple):
    """The names of an entry's columns and keys."""

    used: tuple[str, ...]
    unused: tuple[str, ...]


class Entry:
    """A file and a key in it. It is read, decoded and parsed only as far as a format asks."""

    def __init__(self, source: File, key: str, wanted: Wanted) -> None:
        self.source, self.key, self.wanted = source, key, wanted
        self.container = container_of(source)
        self._above: list[Node] = []
        self._columns: dict[str, bool] = {}
        # What a format had to assume, which the reader warns of.
        self.notes: list[str] = []

    @property
    def path(self) -> Path:
        """The file, for the formats that are never read by URL."""
        assert isinstance(self.source, Path)
        return self.source

    @cached_property
    def _data(self) -> bytes:
        return read_bytes(self.path)

    @property
    def outermost_metadata(self) -> dict[str, Node]:
        """What a JSON file says of the whole job, above the circuit that was asked for."""
        found = (lowered(node).get("metadata") for node in (*self._above, self.node))
        return next((one for one in found if isinstance(one, dict)), {})

    @property
    def is_npy(self) -> bool:
        """Whether this is a numpy array, gzipped or not."""
        return self.container == "npy" or (self.container == "text" and self._data.startswith(_NPY))

    @property
    def is_tar(self) -> bool:
        """Whether this is a tar archive, gzipped or not."""
        return self.container == "text" and self._data[257:262] == b"ustar"

    @property
    def is_text(self) -> bool:
        """Whether it is text of any kind."""
        return self.container == "text" and not self.is_npy and not self.is_tar

    def open(self) -> IO[bytes]:
        """The contents, decompressed."""
        return io.BytesIO(self._data) if self.container == "text" else self.path.open("rb")

    @cached_property
    def text(self) -> str:
        """The contents as text; empty for a ROOT or numpy file."""
        return decode(self._data) if self.is_text else ""

    @cached_property
    def _json_text(self) -> str | None:
        # YAML that starts with a list, and YODA's annotations, may hold brackets too.
        return None if _NO_JSON.search(self.text[:2000]) else json_in(self.text)

    @property
    def is_json(self) -> bool:
        """Whether the file is JSON."""
        return self._json_text is not None

    @cached_property
    def document(self) -> Node:
        """The whole JSON document; None for any other file."""
        return None if self._json_text is None else plain(parse_json(self._json_text))

    @cached_property
    def node(self) -> Node:
        """The part of that document which has been reached."""
        return self.document

    @cached_property
    def rest(self) -> list[str]:
        """The steps of the key that lead on from `node`."""
        return [step for step in self.key.split("/") if step] if self.is_json else []

    def descend(self) -> None:
        """Take the key's next step or, at its end, step into a node that only wraps the thing."""
        node = self.node
        asked = node.asked if isinstance(node, Object) else set()
        self._above.append(node)
        asked.clear()
        if not self.rest:
            self.node = plain(inner(node))
            return
        step = self.rest.pop(0)
        self.node = plain(child(node, step))
        # The user has chosen among the entries, but the errors of the chosen one would be lost.
        others = (key for key in lowered(node) if role_of(key) != "variance")
        asked.update(key for key in others if not is_error_of(key, step))

    def start_reading(self) -> None:
        """Forget which keys were asked for while the format was being recognised."""
        for found in objects_in(self.node, lambda _: False):
            found.asked.clear()

    def take_columns(self, names: Sequence[str], used: Collection[int]) -> None:
        """State which of a table's columns are read."""
        for place, name in enumerate(names):
            label = name or f"column {place + 1}"
            self._columns[label] = self._columns.get(label, True) and place in used

    def parts(self, metadata: Sequence[str]) -> Parts:
        """What has been used and what not. Names that match the patterns of `metadata` are neither.

        An object of which no key was asked for by name, such as one of counts, was taken whole.
        """
        pattern = re.compile("|".join(["__.*__", *map(fnmatch.translate, metadata)]))

        def is_metadata(name: str) -> bool:
            return bool(pattern.fullmatch(name) or pattern.fullmatch(plain_name(name)))

        pairs = list(self._columns.items())
        for found in (*self._above, *objects_in(self.node, is_metadata)):
            if asked := getattr(found, "asked", None):
                pairs += [(key, key.strip().lower() in asked) for key in found]
        used = [name for name, is_used in pairs if is_used and not name.startswith("__")]
        unused = dict.fromkeys(name for name, is_used in pairs if not is_used)
        return Parts(tuple(dict.fromkeys(used)), tuple(filterfalse(is_metadata, unused)))

    def with_stated_shots(self, counts: Counts) -> Counts:
        """Probabilities as counts, if an entry beside them gives the shots."""
        if counts.written:
            counts.check_keys()
        for node in reversed([*self._above, self.node]):
            described = lowered(node).get("metadata")
            # The older samplers list one such entry for each circuit.
            listed = described if isinstance(described, list) else [described]
            stated = {round(lowered(one)["shots"]) for one in [node, *listed] if _has_shots(one)}
            if len(stated) != 1:
                continue
            # The probability of a certain outcome looks like a single shot.
            if counts.shots in (None, 1):
                return counts.with_shots(*stated)
            if round(counts.total) not in stated:
                text = (
                    f"It states {stated.pop()} shots, and its counts add up to "
                    f"{counts.total:.10g}, which is the number that is used."
                )
                self.notes.append(Doubt("unused_input", text))
            break
        return counts

    def typed(self, item: object) -> Content:
        """A mapping, a histogram or numbers from this entry, as a typed value."""
        if self.wanted.role == "covariance":
            return signed_histogram(item, "The matrix")
        if isinstance(item, dict) and any(isinstance(value, Mapping) for value in item.values()):
            return to_calibration(item, self.wanted.qubits)
        if self.wanted.role == "response" and isinstance(item, np.ndarray) and item.ndim == 2:
            limits.check_matrix(*item.shape)
        measured = to_measured(item, "The histogram" if is_uhi(item) else "The array")
        is_in_json = isinstance(measured, Counts) and self.is_json
        return self.with_stated_shots(cast(Counts, measured)) if is_in_json else measured
