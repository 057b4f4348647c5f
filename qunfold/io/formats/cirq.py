"""What `cirq.to_json` writes of a result, of the results of a sweep, or of confusion matrices."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qunfold.core.arrays import finite_array
from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.formats.numpy_arrays import read_npy
from qunfold.io.parsers.json_tree import Node, name_and_numbers
from qunfold.readout.counts import Counts
from qunfold.readout.vendor_results import in_natural_order, of_cirq
from qunfold.response.response import Response

# What tells one qubit from another: on a line, on a grid, or by name.
_COORDINATES = ("x", "row", "col", "name")
METADATA = "cirqtype params dtype timestamp jobid jobfinishedtime"


def recognises(entry: Entry) -> bool:
    """By its type, unless a key may lead on to a result within."""
    node = entry.node
    is_cirqs = isinstance(node, dict) and "cirq_type" in node
    return is_cirqs and bool(not entry.rest or node.keys() & {"records", "measurements"})


def read(entry: Entry) -> Content:
    """The shots of all measurement keys, or of the one that is named."""
    node = entry.node
    if node["cirq_type"] == "TensoredConfusionMatrices":
        patterns = [list(map(_place, pattern)) for pattern in node["measure_qubits"]]
        return of_confusion(node["confusion_matrices"], patterns, node["repetitions"])
    packed = node.get("records", node.get("measurements"))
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


def _place(qubit: Node) -> tuple[Any, ...]:
    return tuple(qubit[name] for name in _COORDINATES if name in qubit)


def of_confusion_object(source: Any) -> Response:
    """From a `TensoredConfusionMatrices` itself."""
    patterns = [
        [tuple(getattr(qubit, n) for n in _COORDINATES if hasattr(qubit, n)) for qubit in pattern]
        for pattern in source.measure_qubits
    ]
    return of_confusion(source.confusion_matrices, patterns, source.repetitions)


def of_confusion(
    matrices: Sequence[ArrayLike], patterns: list[list[tuple[Any, ...]]], shots: int
) -> Response:
    """From matrices [true, measured], in which the first qubit of a pattern is the highest bit.

    Qubits on a line keep their numbers. Others are counted from 0, in the order of their names.
    """
    places = [place for pattern in patterns for place in pattern]
    if not all(places) or len(set(places)) < len(places):
        raise QunfoldError("Each of Cirq's confusion matrices needs qubits of its own.")
    is_line = all(len(place) == 1 and isinstance(place[0], int) for place in places)
    names = in_natural_order([str(place) for place in places])[0]
    numbers = {place: place[0] if is_line else names.index(str(place)) for place in places}
    clusters = {
        tuple(numbers[place] for place in pattern[::-1]): finite_array(matrix, "A matrix").T
        for pattern, matrix in zip(patterns, matrices, strict=True)
    }
    response = Response.from_clusters(clusters, shots=shots or None)
    return response if is_line else response._with(named_qubits=None)
