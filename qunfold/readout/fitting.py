"""From calibration counts to a readout model: full, per qubit, or with clusters."""

from collections.abc import Sequence
from typing import TypeAlias

from qunfold.core import limits
from qunfold.core.doubts import Doubt
from qunfold.core.errors import QunfoldError, check_choice, listing
from qunfold.histograms.counting import WELL_FILLED
from qunfold.readout.calibration import Calibration
from qunfold.readout.clusters import LARGEST_CLUSTER, Groups, best_groups, find_clusters
from qunfold.readout.model import Factor, Readout

MODELS = ("auto", "full", "per_qubit", "clusters")
# One of MODELS, or clusters of qubits such as [[0, 1], [2]].
ModelChoice: TypeAlias = str | Sequence[Sequence[int]]
# Masks that were not undone set half of all bits. No usable readout comes near that.
_MOST_FLIPPED = 0.35


def _stated_groups(model: Sequence[Sequence[int]], qubits: Sequence[int]) -> Groups:
    try:
        groups = sorted(tuple(sorted(qubits.index(qubit) for qubit in group)) for group in model)
    except (TypeError, ValueError):
        groups = []
    if sorted(bit for group in groups for bit in group) != list(range(len(qubits))) or () in groups:
        raise QunfoldError(
            f"The model must be one of {listing(MODELS)}, or clusters that name each of the "
            f"qubits {listing(qubits, 20)} once; got {model!r}."
        )
    return groups


def _check_prepared(calibration: Calibration, group: Sequence[int], qubits: Sequence[int]) -> None:
    limits.check_matrix_qubits(len(group), "A full model or cluster")
    missing = calibration.missing(group)
    if missing:
        mend = ", or use model='per_qubit'" if len(group) > 1 else ""
        raise QunfoldError(
            f"The calibration is missing the prepared states {listing(missing)} of qubits "
            f"{[qubits[bit] for bit in group]}. Run those circuits{mend}."
        )


def _found_groups(
    calibration: Calibration, model: str, qubits: Sequence[int]
) -> tuple[Groups, list[str]]:
    for bit in range(calibration.width):
        _check_prepared(calibration, [bit], qubits)
    groups, left_out = find_clusters(calibration)
    notes, circuits, states = list[str](), len(calibration.prepared), 2**calibration.width
    if model == "auto":
        groups = best_groups(calibration, groups)
        # With three quarters of all states prepared, a full calibration was probably meant.
        if 3 * states <= 4 * circuits < 4 * states:
            missing = listing(calibration.missing(range(calibration.width)))
            notes.append(
                Doubt(
                    "incomplete_calibration",
                    f"The calibration is missing the prepared states {missing}, so the full matrix "
                    "could not be considered.",
                )
            )
    if left_out and len(groups) > 1:
        pairs = listing((qubits[a], qubits[b]) for a, b in left_out)
        notes.append(
            Doubt(
                "correlated_readout",
                f"The readout of qubits {pairs} is correlated, and the response leaves that out: a "
                f"cluster needs all its states prepared, and has at most {LARGEST_CLUSTER} qubits "
                "unless stated in `model`.",
            )
        )
    return groups, notes


def _unseen_flip_notes(factors: Sequence[Factor], qubits: Sequence[int]) -> list[str]:
    """A warning about qubits that never flipped one way, where the others show that to be chance.

    Beside qubits with many flips, or with none at all, the rate is more likely a simulated zero.
    """
    alone = {
        qubits[bit]: (own if len(own.bits) == 1 else own.marginal([bit], [0])).counts
        for own in factors
        for bit in own.bits
    }
    notes: list[str] = []
    for true, read in ((0, 1), (1, 0)):
        unseen = sorted(qubit for qubit, counts in alone.items() if not counts[read, true])
        others = [counts[read, true] for counts in alone.values() if counts[read, true]]
        if unseen and others and min(others) < WELL_FILLED:
            notes.append(
                Doubt(
                    "unseen_flip",
                    f"The calibration never read {true} as {read} on qubits {listing(unseen)}, so "
                    "that rate is zero, and its error too small. Such flips in the data will "
                    "look like real strings. Calibrate with more shots.",
                )
            )
    return notes


def fit_readout(calibration: Calibration, model: ModelChoice) -> tuple[Readout, list[str]]:
    """The readout of the given model, and what it leaves out."""
    notes: list[str] = []
    positions = range(calibration.width)
    qubits = calibration.qubits or positions
    if not isinstance(model, str):
        groups = _stated_groups(model, qubits)
    elif model == "full":
        groups = [tuple(positions)]
    elif model == "per_qubit":
        groups = [(bit,) for bit in positions]
    else:
        check_choice("model", model, MODELS)
        groups, notes = _found_groups(calibration, model, qubits)
    for group in groups:
        _check_prepared(calibration, group, qubits)
    if calibration.holds_probabilities:
        raise QunfoldError(
            "The calibration holds probabilities, not counts. Multiply them by the shots, or "
            "use Response.from_probabilities."
        )
    factors = [Factor.of_counts(group, calibration.table(group)) for group in groups]
    return Readout(factors), notes + _unseen_flip_notes(factors, qubits)


def check_twirl(calibration: Calibration, model: ModelChoice) -> None:
    """Refuse what cannot be the twirled shots of the all-zero state."""
    if model != "auto":
        raise QunfoldError("A twirled calibration takes no model. Leave it out.")
    if calibration.holds_probabilities:
        raise QunfoldError("The calibration holds probabilities. Multiply them by the shots.")
    flipped = calibration.counts @ calibration.measured / calibration.counts.sum()
    if flipped.mean() > _MOST_FLIPPED:
        raise QunfoldError(
            f"{flipped.mean():.0%} of the calibration's bits are 1, which is no all-zero state. If "
            "the masks have not been undone yet, see untwirl()."
        )
