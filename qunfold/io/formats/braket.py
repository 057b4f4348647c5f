"""The results of Amazon Braket's tasks, in which the first measured qubit is on the left."""

from dataclasses import replace

import numpy as np

from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import lowered
from qunfold.readout.counts import Counts
from qunfold.readout.keys import qubit_list
from qunfold.readout.vendor_results import NOT_BITS, tally_shots

METADATA = (
    "braketschemaheader taskmetadata additionalmetadata measurementprobabilities "
    "measurementcounts resulttypes values *copiedfromdevice inputsindex outputs"
)


def recognises(entry: Entry) -> bool:
    """By its header, or its list of qubits."""
    return bool(lowered(entry.node).keys() & {"braketschemaheader", "measuredqubits"})


def read(entry: Entry) -> Content:
    """The shots, or else the probabilities. Any key within the result names these."""
    named = lowered(entry.node)
    strings = named.get("measurementcounts") or named.get("measurementprobabilities") or {}
    if not named.get("measuredqubits") or not (named.get("measurements") or strings):
        kind = named.get("braketschemaheader", {}).get("name", "result")
        is_of_gates = "gate_model" in kind or kind == "result"
        raise QunfoldError(
            NOT_BITS if is_of_gates else f"Braket's {kind} is not handled, only results of gates."
        )
    qubits = qubit_list(named["measuredqubits"], may_repeat=True)
    if named.get("measurements"):
        # Its simulators write each bit as text.
        shots = np.array(named["measurements"]).astype(np.float64)
        counts = Counts.of_bits(tally_shots(shots), qubits)
    else:
        counts = Counts.of_mapping(strings, qubits).mirrored()
        total = (named.get("taskmetadata") or {}).get("shots")
        counts = counts.with_shots(total) if total else counts
    if counts.least_width != len(qubits):
        raise QunfoldError(f"It has {counts.least_width} bits for {len(qubits)} measuredQubits.")
    return replace(counts, states_order=True)
