"""JSON as people write it: counts, a calibration, one string a shot, or lists of numbers."""

from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import Node, is_counts_key


def recognises(entry: Entry) -> bool:
    """A list of anything but objects, or an object most of whose keys are bit strings."""
    node = entry.node
    if isinstance(node, list):
        return not (node and isinstance(node[0], dict))
    return isinstance(node, dict) and (not node or 2 * sum(map(is_counts_key, node)) > len(node))


def read(entry: Entry) -> Content:
    """What the node holds."""
    return entry.typed(_unquoted(entry.node))


def _unquoted(node: Node) -> Node:
    """Counts are sometimes saved in quotes."""
    if isinstance(node, dict):
        return {key: _unquoted(value) for key, value in node.items()}
    is_quoted = isinstance(node, str) and node.strip().isdecimal() and len(node) < 20
    return int(node) if is_quoted else node
