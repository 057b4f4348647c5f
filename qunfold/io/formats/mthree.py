"""mthree's saved calibrations: a 2 x 2 matrix for each physical qubit, or null."""

from qunfold.core.errors import Doubt
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import lowered
from qunfold.response.response import Response

METADATA = "timestamp backend shots"


def recognises(entry: Entry) -> bool:
    """By the entry "cals", or as the bare list of matrices that older versions wrote."""
    node = entry.node
    if not isinstance(node, list):
        return "cals" in lowered(node)
    first = next((item for item in node if item is not None), None)
    return isinstance(first, list) and len(first) == 2 and isinstance(first[0], list)


def read(entry: Entry) -> Content:
    """The response of the qubits that were calibrated."""
    named = lowered(entry.node)
    matrices = named["cals"] if named else entry.node
    shots = named.get("shots") if entry.wanted.shots is None else entry.wanted.shots
    qubits = [qubit for qubit, matrix in enumerate(matrices) if matrix is not None]
    note = Doubt(
        "response_without_statistics",
        "The saved calibration does not give its shots, so its own statistics are left out.",
    )
    return Response._of_device(
        [matrices[qubit] for qubit in qubits],
        shots,
        # A bare and complete list may be anyone's, and does not say which qubits it is of.
        qubits if named or len(qubits) < len(matrices) else None,
        [note] if shots is None else [],
    )
