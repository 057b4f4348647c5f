"""What a sum of several jobs' files, made with hadd, holds of each input."""

from qunfold.core.errors import QunfoldError
from qunfold.io.stored.meta import Meta

# What may differ between the jobs' parts of one input.
_OF_ONE_JOB = ("digest", "notes", "notes_codes", "origin", "is_empty")


def merged_scale(key: str, metas: list[Meta]) -> float:
    """1 where each merged job brought its own part; 1/jobs where all brought the same."""
    parts = [meta.get("inputs", {}).get(key) for meta in metas]
    layouts = [part and {k: v for k, v in part.items() if k not in _OF_ONE_JOB} for part in parts]
    if any(layout != layouts[0] for layout in layouts):
        raise QunfoldError(
            f"The merged files differ in the bins, qubits or clusters of {key!r}, so their sum "
            "means nothing. Fill them all with the same binning and a stated model."
        )
    if key == "truth" and all(map(_has_truth_of_its_shots, metas)):
        return merged_scale("measured", metas)
    filled = [part for part in parts if not part.get("is_empty")]
    # Parts of a few entries can agree by chance, and then say where they are from.
    knows_origins = all("origin" in part for part in filled)
    distinct = len({(part["digest"], knows_origins and part["origin"]) for part in filled})
    if distinct == len(filled):
        return 1.0
    if distinct == 1 and len(filled) == len(parts):
        return 1 / len(parts)
    raise QunfoldError(
        f"Some of the merged files hold the same {key!r} and some another, so events count "
        "twice. Give each job its own part, or all jobs the same."
    )


def _has_truth_of_its_shots(meta: Meta) -> bool:
    """The truth of a circuit is the same in every job, and still grows with their shots."""
    config = meta.get("config", {})
    measured = config.get("measured", {})
    return bool(measured.get("state") or measured.get("circuit")) and not config.get("truth")
