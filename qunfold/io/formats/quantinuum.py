"""Quantinuum's raw results, one string a shot and register, and its tables of right shots."""

import numpy as np

from qunfold.core.arrays import finite_array
from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import Node, lowered
from qunfold.readout import bits
from qunfold.readout.counts import Counts
from qunfold.readout.keys import is_bit_string, parse_keys
from qunfold.readout.vendor_results import Record, in_natural_order
from qunfold.response.response import Response

METADATA = "job name status *date cost count machine error websocket shots batch* group"


def recognises(entry: Entry) -> bool:
    """By "survival", or by "results" that hold a list of bit strings for each register."""
    named = lowered(entry.node)
    if isinstance(named.get("survival"), dict):
        return [step.lower() for step in entry.rest] in ([], ["survival"])
    registers = named.get("results")
    is_raw = isinstance(registers, dict) and all(map(_holds_strings, registers.values()))
    return is_raw and bool(registers) and not entry.rest


def _holds_strings(register: Node) -> bool:
    return isinstance(register, list) and bool(register) and is_bit_string(register[0])


def read(entry: Entry) -> Content:
    """The counts, or the response of each qubit."""
    named = lowered(entry.node)
    if "survival" in named:
        return _response(named["survival"], named.get("shots", entry.wanted.shots))
    names, notes = in_natural_order(list(named["results"]))
    registers = [named["results"][name] for name in names]
    shots = np.hstack([parse_keys(strings, len(strings[0])) for strings in registers])
    return Counts.of_record(Record(bits.tally(shots), notes=notes))


def _response(survival: Node, shots: Node) -> Response:
    if shots is None:
        raise QunfoldError("It counts the right shots, but not out of how many. Give `shots`.")
    if not all(key.isdecimal() and by_bit.keys() == {"0", "1"} for key, by_bit in survival.items()):
        raise QunfoldError(
            "Of survival tables, only {qubit: {prepared bit: right shots}} is handled."
        )
    keys = sorted(survival, key=int)
    right = finite_array([[survival[key][bit] for bit in "01"] for key in keys], "The survival")
    kept = right if right.max() <= 1 else right / finite_array(shots, "shots")
    matrices = [[[zero, 1 - one], [1 - zero, one]] for zero, one in kept]
    qubits = [int(key) for key in keys]
    return Response._of_device(matrices, shots, qubits)
