"""Azure Quantum's results, whose outcomes list the first result first."""

import re

from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import lowered
from qunfold.readout.counts import Counts

METADATA = "dataformat display shots"


def recognises(entry: Entry) -> bool:
    """By its data format or, in the first version, by a histogram of outcomes and their shares."""
    named = lowered(entry.node)
    listed = named.get("histogram")
    is_first = isinstance(listed, list) and bool(listed) and str(listed[0]).startswith("[")
    return is_first or str(named.get("dataformat")).startswith("microsoft.quantum-results")


def read(entry: Entry) -> Content:
    """The counts of the only circuit, or of the one whose number is in the key."""
    results = lowered(entry.node).get("results", [entry.node])
    alone = 0 if len(results) == 1 else len(results)
    circuit = next((int(step) for step in entry.rest if step.isdecimal()), alone)
    if circuit >= len(results):
        raise QunfoldError(f"Azure's result holds {len(results)} circuits. Name one, as FILE:0.")
    rows = lowered(results[circuit])["histogram"]
    if isinstance(rows[0], dict):
        pairs = [(row["outcome"], row["count"]) for row in map(lowered, rows)]
    else:
        pairs = list(zip(rows[::2], rows[1::2], strict=True))
    outcomes = {_bits(outcome): count for outcome, count in pairs}
    if len(outcomes) < len(pairs):
        raise QunfoldError("One outcome stands twice. Keep one, or add them up.")
    return entry.with_stated_shots(Counts.of_mapping(outcomes))


def _bits(outcome: object) -> tuple[int, ...]:
    """Several registers come as a tuple of lists, whose items are named Item1, Item2 and so on."""
    words = re.findall(r"[\w.-]+", re.sub(r"Item\d+", "", str(outcome)))
    if not words or not set(words) <= {"0", "1"}:
        raise QunfoldError(f"Azure's outcome {str(outcome)[:40]} is not a list of 0 and 1.")
    return tuple(map(int, words))
