"""What a sum of several jobs' files, made with hadd, holds of each input."""

from qunfold.core.errors import QunfoldError
from qunfold.io.stored.meta import Meta


def merged_scale(key: str, metas: list[Meta]) -> float:
    """1 where each merged job brought its own part; 1/jobs where all brought the same."""
    parts = [meta.get("inputs", {}).get(key) for meta in metas]
    layouts = [
        part and {k: v for k, v in part.items() if k not in ("digest", "notes")} for part in parts
    ]
    if any(layout != layouts[0] for layout in layouts):
        raise QunfoldError(
            f"The merged files differ in the bins, qubits or clusters of {key!r}, so their sum "
            "means nothing. Fill them all with the same binning and a stated model."
        )
    distinct = len({part["digest"] for part in parts})
    if distinct not in (1, len(parts)):
        raise QunfoldError(
            f"Some of the merged files hold the same {key!r} and some another, so events count "
            "twice. Give each job its own part, or all jobs the same."
        )
    return distinct / len(parts)
