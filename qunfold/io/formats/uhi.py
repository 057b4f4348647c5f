"""Histograms in the JSON of the Unified Histogram Interface."""

import json

from qunfold.core import limits
from qunfold.core.errors import QunfoldError
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.json_tree import lowered

METADATA = (
    "uhischema writerinfo metadata type lower upper bins underflow overflow circular flow "
    "variances index"
)


def recognises(entry: Entry) -> bool:
    """By its axes and storage."""
    return lowered(entry.node).keys() >= {"axes", "storage"}


def read(entry: Entry) -> Content:
    """The histogram, whose size is checked before it is made."""
    import hist
    import uhi.io.json

    cells = 1
    for axis in entry.node["axes"]:
        listed = axis.get("edges", axis.get("categories", [False, True]))
        cells *= int(axis.get("bins") or 0) or len(listed)
    if cells > limits.MATRIX_BINS**2:
        raise QunfoldError(
            f"A histogram of {cells} bins is over the limit of {limits.MATRIX_BINS**2}."
        )
    if entry.node["storage"].get("values") is None:
        raise QunfoldError("The histogram has no values. Save it again, once it is filled.")
    described = json.loads(json.dumps(entry.node), object_hook=uhi.io.json.object_hook)
    if "index" in described["storage"]:
        described = uhi.io.from_sparse(described)
    return entry.typed(hist.Hist(described))
