"""What pytket's `BackendResult.to_dict` gives: packed outcomes, as shots or with their counts."""

import numpy as np

from qunfold.core.arrays import finite_array
from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import Node
from qunfold.readout import bits
from qunfold.readout.counts import Counts
from qunfold.readout.vendor_results import NOT_BITS, Record, chosen

METADATA = "qubits bits counts state unitary densitymatrix ppcirc width"


def recognises(entry: Entry) -> bool:
    """By its lists of qubits and of bits, each a register's name and an index."""
    node = entry.node
    if not isinstance(node, dict) or not node.keys() >= {"qubits", "bits"}:
        return False
    return isinstance(node["bits"], list) and all(isinstance(bit, list) for bit in node["bits"])


def read(entry: Entry) -> Content:
    """The counts, with the bits sorted by register and index as `get_counts` sorts them."""
    node, named = entry.node, entry.node["bits"]
    if node.get("ppcirc"):
        raise QunfoldError("Its shots await a post-processing circuit, which is not handled.")
    if node.get("shots"):
        rows, weights = _unpacked(node["shots"]), None
    elif node.get("counts"):
        rows = np.vstack([_unpacked(item["outcome"]) for item in node["counts"]])
        weights = finite_array([item["count"] for item in node["counts"]], "The counts")
    else:
        raise QunfoldError(NOT_BITS)
    name = next((step for step in entry.rest if step not in ("shots", "counts")), None)
    registers = chosen([register for register, _ in named], name)
    order = sorted(range(rows.shape[1]), key=named.__getitem__)
    kept = [place for place in order if named[place][0] in registers]
    return Counts.of_record(Record(bits.tally(rows[:, kept], weights)))


def _unpacked(outcomes: Node) -> bits.Bits:
    """Bit 0 is the top bit of the first byte."""
    return np.unpackbits(np.array(outcomes["array"], dtype=np.uint8), axis=1)[
        :, : outcomes["width"]
    ]
