"""JSON as people write it: counts, a calibration, one string a shot, or lists of numbers."""

import numpy as np

from qunfold.core.arrays import finite_array
from qunfold.core.binning import to_axis
from qunfold.core.errors import QunfoldError
from qunfold.core.histogram import Histogram
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import Node, is_counts_key, lowered

METADATA = "metadata"


def recognises(entry: Entry) -> bool:
    """A list of anything but objects, an object mostly of bit strings, or values with errors."""
    node = entry.node
    if isinstance(node, list):
        return not (node and isinstance(node[0], dict))
    is_of_states = isinstance(node, dict) and 2 * sum(map(is_counts_key, node)) > len(node)
    return is_of_states or node == {} or _has_errors(lowered(node))


def _has_errors(named: dict[str, Node]) -> bool:
    return isinstance(named.get("values"), list) and bool(named.keys() & {"errors", "variances"})


def read(entry: Entry) -> Content:
    """What the node holds."""
    named = lowered(entry.node)
    if not _has_errors(named):
        return entry.typed(_unquoted(entry.node))
    spread = finite_array(named["variances" if "variances" in named else "errors"], "The errors")
    variances = spread if "variances" in named else spread * np.abs(spread)
    made = Histogram.of_array(finite_array(named["values"], "The values")).with_variances(variances)
    if "edges" not in named:
        return made
    axis = to_axis(named["edges"])
    if made.values.shape != (len(axis.edges) - 1,):
        raise QunfoldError(f"{len(axis.edges)} edges do not fit {made.values.size} values.")
    return Histogram.on_axis(axis, made.values, made.variances)


def _unquoted(node: Node) -> Node:
    """Counts are sometimes saved in quotes."""
    if isinstance(node, dict):
        return {key: _unquoted(value) for key, value in node.items()}
    is_quoted = isinstance(node, str) and node.strip().isdecimal() and len(node) < 20
    return int(node) if is_quoted else node
