"""IonQ's results: decimal keys with qubit 0 lowest, or registers with their first bit leftmost."""

import re
from dataclasses import replace

import numpy as np

from qunfold.core.errors import QunfoldError, suggest
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import Node, lowered
from qunfold.readout.counts import Counts
from qunfold.readout.vendor_results import tally_shots

_PATH = ("data", "histogram", "probabilities", "shots", "registers")
_WHOLE = "output_all"

METADATA = (
    "id name status type target backend qubits circuits children shots metadata settings stats "
    "noise request start response *time *at *id gatecounts cost* dryrun results* output failure "
    "warning errormitigation"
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
    levels = lowered(node), lowered(lowered(node).get("data"))
    found = (level.get(name) for name in ("histogram", "probabilities") for level in levels)
    return next((histogram for histogram in found if isinstance(histogram, dict)), {})


def _listed_shots(node: Node) -> list[Node]:
    shots = lowered(node).get("shots")
    return shots if isinstance(shots, list) and shots and "registers" in lowered(shots[0]) else []


def _whole(registers: Node) -> dict[str, Node]:
    """Asks for every register, since each is a part of the whole, and none is left out."""
    return {key: registers[key] for key, item in registers.items() if isinstance(item, dict | list)}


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
        counts = Counts.of_bits(
            tally_shots(np.array([_whole(shot["registers"])[name] for shot in shots]))
        )
    elif "registers" in histogram:
        strings = _whole(histogram["registers"])[_register(histogram["registers"], entry)]
        counts = Counts.of_mapping(strings).mirrored()
    else:
        counts = Counts.of_mapping({int(key): value for key, value in histogram.items()})
        if isinstance(named.get("qubits"), int | float):
            counts = Counts.of_bits(counts.at_width(int(named["qubits"])))
    return replace(entry.with_stated_shots(counts), states_order=True)
