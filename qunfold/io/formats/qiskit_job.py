"""What qiskit and IBM's runtime save of a job: `Result.to_dict()`, and a sampler's results."""

import base64
import io
import json
import re
import zlib
from collections import Counter
from dataclasses import replace

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import whole_number
from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.formats.numpy_arrays import read_npy
from qunfold.io.parsers.json_tree import (
    Node,
    circuits_in,
    is_counts_key,
    lowered,
    name_and_numbers,
    plain,
)
from qunfold.readout import bits
from qunfold.readout.calibration import joined_calibration
from qunfold.readout.counts import Counts
from qunfold.readout.keys import parse_keys
from qunfold.readout.shots import Shots
from qunfold.readout.vendor_results import NOT_BITS, at_point, chosen, sampler_masks

# qiskit's meas_level of bits; the lower ones are IQ points.
_CLASSIFIED = 2

METADATA = (
    "backendname backendversion qobjid jobid success date status header metadata timetaken "
    "shots meas* seed* circuit name memory fieldnames fieldtypes shape"
)


def recognises(entry: Entry) -> bool:
    """A whole job of calibration circuits, one circuit's result, or one register's shots."""
    named = lowered(entry.node)
    if _is_register(named):
        return all(step.isdecimal() for step in entry.rest)
    if _is_circuit(named):
        return all(step.isdecimal() or step in _registers(named) for step in entry.rest)
    return bool(_prepared_states(entry))


def read(entry: Entry) -> Content:
    """The calibration, or the counts. The key may end in a register and a point of a sweep."""
    states = _prepared_states(entry)
    if not states:
        of_job = entry.outermost_metadata
        counts = _counts(lowered(entry.node), *name_and_numbers(entry.rest), of_job)
        return replace(counts, states_order=True)
    outcomes = [
        _counts(lowered(plain(circuit)), None, [], {}) for circuit in circuits_in(entry.node) or []
    ]
    return joined_calibration(states, outcomes, entry.wanted.qubits)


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
    data = named.get("data")
    return isinstance(data, dict) and not any(map(is_counts_key, data)) and "histogram" not in data


def _registers(circuit: dict[str, Node]) -> dict[str, Node]:
    """Those of a sampler's result, in the circuit's order."""
    data = plain(circuit["data"])
    fields = data.get("fields", data)
    names = [name for name, item in fields.items() if _is_register(lowered(plain(item)))]
    return {name: plain(fields[name]) for name in data.get("field_names", names) if name in names}


def _counts(
    named: dict[str, Node], name: str | None, point: list[int], of_job: dict[str, Node]
) -> Counts:
    registers = {"": named} if _is_register(named) else _registers(named)
    if registers:
        shots = [_shots(registers[key]) for key in chosen(list(registers), name)]
        rows, about = np.hstack(at_point(shots, point)), named.get("metadata")
        if isinstance(about, dict) and (masks := sampler_masks(about, of_job)):
            return Counts.of_twirled(Shots.in_blocks(rows, masks))
        return Counts.of_bits(bits.tally(rows))
    data = plain(named["data"])
    if point:
        raise QunfoldError("The circuit was run with one set of parameters. Name no point.")
    if any(map(is_counts_key, data)):
        return Counts.of_mapping(data)
    is_classified = named.get("meas_level", _CLASSIFIED) == _CLASSIFIED
    if not is_classified or not (data.get("counts") or data.get("memory")):
        raise QunfoldError(NOT_BITS)
    counts = Counts.of_mapping(data.get("counts") or Counter(data["memory"]))
    width = (named.get("header") or {}).get("memory_slots")
    if width is None:
        return counts
    return Counts.of_bits(counts.at_width(whole_number(width, "memory_slots"), trust_width=True))


def _shots(node: dict[str, Node]) -> bits.Bits:
    """[sweep..., shot, bit] of one register, saved as a BitArray or as the REST API's samples."""
    width = whole_number(node["num_bits"], "num_bits", most=limits.KEY_BITS)
    if "samples" in node:
        samples = np.array(node["samples"], dtype=object)
        rows = parse_keys(samples.ravel().tolist(), width, trust_width=True)
        return rows.reshape(*samples.shape, width)
    compressed = base64.b64decode(node["array"]["__value__"])
    octets = read_npy(io.BytesIO(zlib.decompressobj().decompress(compressed, limits.TEXT_BYTES)))
    return np.unpackbits(octets[..., ::-1], axis=-1, count=width, bitorder="little")
