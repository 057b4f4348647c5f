"""IQM's counts, whose first measurement key is the leftmost character."""

from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import lowered
from qunfold.readout.counts import Counts
from qunfold.readout.vendor_results import of_leftmost_first


def recognises(entry: Entry) -> bool:
    """By its measurement keys."""
    return lowered(entry.node).keys() >= {"measurement_keys", "counts"}


def read(entry: Entry) -> Content:
    """The counts, with the first key as bit 0. Any key within the result names these."""
    named = lowered(entry.node)
    record = of_leftmost_first(named["counts"])
    if record.counts.width < len(named["measurement_keys"]):
        raise QunfoldError(
            f"It has {record.counts.width} bits for {len(named['measurement_keys'])} keys."
        )
    return Counts.of_record(record)
