"""IonQ's results: decimal keys with qubit 0 lowest, or registers with their first bit leftmost."""

import re
from dataclasses import replace

import numpy as np

from qunfold.core.errors import Doubt, QunfoldError, suggest
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import Node, lowered
from qunfold.readout.counts import Counts
from qunfold.readout.vendor_results import tally_shots

_PATH = ("data", "histogram", "probabilities", "shots", "registers")
_WHOLE = "output_all"
_UNCHECKED = Doubt(
    "bit_order",
    "IonQ's registers are read with bit 0 on the left, which has not been checked against a file "
    "of theirs. Check it with a circuit that flips qubit 0 alone.",
)


def recognises(entry: Entry) -> bool:
    """By "registers", or by a histogram whose keys can be decimal and are said or shown to be."""
    named, histogram = lowered(entry.node), _histogram(entry.node)
    if "registers" in histogram or _listed_shots(entry.node):
        return True
    if not histogram or not all(re.fullmatch(r"0|[1-9]\d*", key) for key in histogram):
        return False
    is_job = "histogram" in lowered(named.get("data")) and "qubits" in named
    return is_job or "ionq" in str(named.get("target", named.get("backend"))).lower()


def _histogram(node: Node) -> dict[str, Node]:
    named = lowered(lowered(node).get("data")) | lowered(node)
    found = named.get("histogram", named.get("probabilities"))
    return found if isinstance(found, dict) else {}


def _listed_shots(node: Node) -> list[Node]:
    shots = lowered(node).get("shots")
    return shots if isinstance(shots, list) and shots and "registers" in lowered(shots[0]) else []


def _register(registers: Node, entry: Entry) -> str:
    default = next(iter(registers)) if len(registers) == 1 else _WHOLE
    name = next((step for step in entry.rest if step not in _PATH), default)
    if name not in registers:
        raise QunfoldError(f"Name a register, as FILE:NAME. {suggest(name, registers)}")
    return name


def read(entry: Entry) -> Content:
    """The counts of all qubits, or of the register that is named."""
    named, histogram = lowered(entry.node), _histogram(entry.node)
    if shots := _listed_shots(entry.node):
        name = _register(shots[0]["registers"], entry)
        counts = Counts.of_bits(tally_shots(np.array([shot["registers"][name] for shot in shots])))
    elif "registers" in histogram:
        strings = histogram["registers"][_register(histogram["registers"], entry)]
        counts = replace(Counts.of_mapping(strings).mirrored(), notes=(_UNCHECKED,))
    else:
        counts = Counts.of_mapping({int(key): value for key, value in histogram.items()})
        if isinstance(named.get("qubits"), int | float):
            counts = Counts.of_bits(counts.at_width(int(named["qubits"])))
    return replace(entry.with_stated_shots(counts), states_order=True)
