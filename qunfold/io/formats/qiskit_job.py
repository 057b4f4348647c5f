"""What qiskit and IBM's runtime save of a job: `Result.to_dict()`, and a sampler's results."""

import base64
import io
import json
import re
import zlib
from collections import Counter

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import whole_number
from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import Node, circuits_in, is_counts_key, lowered, plain
from qunfold.io.parsers.numpy_arrays import read_npy
from qunfold.readout import bits
from qunfold.readout.calibration import to_calibration
from qunfold.readout.counts import Counts
from qunfold.readout.keys import parse_keys


def recognises(entry: Entry) -> bool:
    """A whole job of calibration circuits, one circuit's result, or one register's shots."""
    named = lowered(entry.node)
    return bool(_prepared_states(entry)) or _is_register(named) or _is_circuit(named)


def read(entry: Entry) -> Content:
    """The calibration, or the counts."""
    states = _prepared_states(entry)
    if not states:
        return _counts(lowered(entry.node))
    merged: dict[str, Counter[str]] = {}
    for prepared, circuit in zip(states, circuits_in(entry.node) or [], strict=True):
        counts = _counts(lowered(plain(circuit))).at_width(len(prepared), trust_width=True)
        merged.setdefault(prepared, Counter()).update(counts.to_dict())
    return to_calibration(merged, entry.wanted.qubits)


def _prepared_states(entry: Entry) -> list[str]:
    """Those of a job whose circuits are all named as `calibration_circuits` names them."""
    if entry.wanted.role != "response" or entry.key:
        return []
    states = []
    for circuit in map(plain, circuits_in(entry.node) or []):
        named = lowered(circuit)
        described = json.dumps([named.get("header"), named.get("metadata")])
        prepared = re.search(r'"(?:\w*cal_|prepared": ")([01]+)"', described)
        if prepared is None:
            return []
        states.append(prepared[1])
    return states


def _is_register(named: dict[str, Node]) -> bool:
    return "num_bits" in named and bool(named.keys() & {"samples", "array"})


def _is_circuit(named: dict[str, Node]) -> bool:
    return isinstance(named.get("data"), dict) and not any(map(is_counts_key, named["data"]))


def _counts(named: dict[str, Node]) -> Counts:
    if _is_register(named):
        return Counts.of_bits(bits.tally(_register(named)))
    data = plain(named["data"])
    if any(map(is_counts_key, data)):
        return Counts.of_mapping(data)
    if "counts" in data and "num_bits" not in plain(data["counts"]):
        counts, width = (
            Counts.of_mapping(data["counts"]),
            named.get("header", {}).get("memory_slots"),
        )
        if width is None:
            return counts
        return Counts.of_bits(
            counts.at_width(whole_number(width, "memory_slots"), trust_width=True)
        )
    fields = data.get("fields", data)
    registers = [_register(plain(fields[name])) for name in data.get("field_names", fields)]
    return Counts.of_bits(bits.tally(np.hstack(registers)))


def _register(node: dict[str, Node]) -> bits.Bits:
    """The shots of one classical register, saved as a BitArray or as the REST API's samples."""
    width = whole_number(node["num_bits"], "num_bits", most=limits.KEY_BITS)
    if "samples" in node:
        return parse_keys(node["samples"], width, trust_width=True)
    compressed = base64.b64decode(node["array"]["__value__"])
    octets = read_npy(io.BytesIO(zlib.decompressobj().decompress(compressed, limits.TEXT_BYTES)))
    if octets.size != np.prod(octets.shape[-2:]):
        raise QunfoldError("The result holds several parameter sets. Save them one by one.")
    lowest_first = octets.reshape(octets.shape[-2:])[:, ::-1]
    return np.unpackbits(lowest_first, axis=1, count=width, bitorder="little")
