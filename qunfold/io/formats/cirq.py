"""What `cirq.to_json` writes of a result, or of the list of results of a sweep."""

import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.formats.numpy_arrays import read_npy
from qunfold.io.parsers.json_tree import Node, name_and_numbers
from qunfold.readout.counts import Counts
from qunfold.readout.vendor_results import of_cirq


def recognises(entry: Entry) -> bool:
    """By its type, unless a key may lead on to a result within."""
    node = entry.node
    is_cirqs = isinstance(node, dict) and "cirq_type" in node
    return is_cirqs and bool(not entry.rest or node.keys() & {"records", "measurements"})


def read(entry: Entry) -> Content:
    """The shots of all measurement keys, or of the one that is named."""
    packed = entry.node.get("records", entry.node.get("measurements"))
    if not isinstance(packed, dict):
        raise QunfoldError(f"Cirq's {entry.node['cirq_type']} is not handled. Save a Result.")
    steps = [step for step in entry.rest if step not in ("records", "measurements")]
    name = "/".join(steps) if "/".join(steps) in packed else name_and_numbers(steps)[0]
    return Counts.of_record(of_cirq({key: _digits(record) for key, record in packed.items()}, name))


def _digits(packed: Node) -> NDArray[Any]:
    """[shot, instance, qubit]; older files have no instances."""
    raw, shape = bytes.fromhex(packed["packed_digits"]), packed["shape"]
    if packed["binary"]:
        digits = np.unpackbits(np.frombuffer(raw, dtype=np.uint8))[: math.prod(shape)]
    else:
        digits = read_npy(io.BytesIO(raw))
    return digits.reshape(shape).reshape(shape[0], -1, shape[-1])
