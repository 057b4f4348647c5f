"""The results of IBM's Executor, which is also what the platform's download gives of a sampler."""

import base64
import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qunfold.core import limits
from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import Node, name_and_numbers
from qunfold.readout.calibration import joined_calibration
from qunfold.readout.counts import Counts
from qunfold.readout.vendor_results import NOT_BITS, of_executor

METADATA = "schemaversion metadata passthroughdata semanticrole dtype"


def recognises(entry: Entry) -> bool:
    """By its version, and the results of its circuits."""
    node = entry.node
    if not isinstance(node, dict) or "schema_version" not in node:
        return False
    items = node.get("data")
    return isinstance(items, list) and all(isinstance(i, dict) and "results" in i for i in items)


def read(entry: Entry) -> Content:
    """The counts at CIRCUIT/REGISTER/POINT, or a whole job of calibration circuits."""
    items, passed = entry.node["data"], entry.node.get("passthrough_data")
    stated = passed.get("post_processor", {}) if isinstance(passed, dict) else {}
    is_compressed = entry.node["schema_version"] >= "v2"

    def counts(item: Node, name: str | None, point: list[int]) -> Counts:
        arrays = {key: _tensor(tensor, is_compressed) for key, tensor in item["results"].items()}
        has_masks = bool(stated.get("twirling"))
        return Counts.of_record(of_executor(arrays, name, point, has_masks=has_masks))

    prepared = [
        (metadata or {}).get("prepared", "")
        for metadata in stated.get("circuits_metadata") or [None]
    ]
    if entry.wanted.role == "response" and not entry.rest and all(prepared):
        outcomes = [counts(item, None, []) for item in items]
        return joined_calibration(prepared, outcomes, entry.wanted.qubits)
    name, numbers = name_and_numbers([s for s in entry.rest if s not in ("data", "results")])
    circuit, *point = numbers or [0 if len(items) == 1 else len(items)]
    if not 0 <= circuit < len(items):
        raise QunfoldError(f"It holds {len(items)} circuits. Name one, from FILE:0 up.")
    return counts(items[circuit], name, point)


def _tensor(tensor: Node, is_compressed: bool) -> NDArray[Any]:
    if tensor["dtype"] not in ("bool", "u8"):
        raise QunfoldError(NOT_BITS)
    size = math.prod(tensor["shape"])
    if size > limits.ARRAY_BYTES:
        raise QunfoldError(f"An array of shape {tensor['shape']} is over the limit of 1 GiB.")
    raw = base64.b64decode(tensor["data"])
    if is_compressed:
        raw = zlib.decompressobj().decompress(raw, max(size, 1))
    octets = np.frombuffer(raw, dtype=np.uint8)
    if tensor["dtype"] == "bool":
        octets = np.unpackbits(octets, bitorder="little")[:size]
    return octets.reshape(tensor["shape"])
