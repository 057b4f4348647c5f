"""From calibration counts to a readout model: full, per qubit, or with clusters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, divide
from qunfold.core.errors import Doubt, QunfoldError, check_choice, listing
from qunfold.core.progress import step
from qunfold.core.spectrum import WELL_FILLED
from qunfold.readout.calibration import Calibration
from qunfold.readout.model import Factor, Readout

MODELS = ("auto", "full", "per_qubit", "clusters")
# One of MODELS, or clusters of qubits such as [[0, 1], [2]].
ModelChoice: TypeAlias = str | Sequence[Sequence[int]]
# Masks that were not undone set half of all bits. No usable readout comes near that.
_MOST_FLIPPED = 0.35

Groups = list[tuple[int, ...]]

# Four qubits have 240 free probabilities, about what a calibration of usual size can fix.
LARGEST_CLUSTER = 4
# The chance of finding any cluster at all among independent qubits.
FALSE_ALARM = 1e-3
# Rows of a calibration that are expanded at a time. It only bounds memory.
_ROWS_AT_ONCE = 4096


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
        if circuits == 2 < states:
            notes.append(
                Doubt(
                    "untested_model",
                    "A calibration of two states cannot see whether a qubit's rates depend on the "
                    "state of the others, so no error covers that. Twirl the readout, or prepare "
                    "more states. To assume independent qubits, say model='per_qubit'.",
                )
            )
    if left_out and len(groups) > 1:
        pairs = listing((qubits[a], qubits[b]) for a, b in left_out)
        notes.append(
            Doubt(
                "correlated_readout",
                f"The readout of qubits {pairs} is correlated, and the response leaves that out: a "
                f"cluster needs all its states prepared, and has at most {LARGEST_CLUSTER} qubits "
                "unless stated in `model`. Twirl the readout, which needs no model.",
            )
        )
    return groups, notes


def _unseen_flip_notes(factors: Sequence[Factor], qubits: Sequence[int]) -> list[str]:
    """A warning about qubits that never flipped one way, where the others show that to be chance.

    Beside qubits with many flips, or with none at all, the rate is more likely a simulated zero.
    """
    alone = {
        qubits[bit]: (factor if len(factor.bits) == 1 else factor.marginal([bit], [0])).counts
        for factor in factors
        for bit in factor.bits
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


@step("Fitting the readout")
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
    assert calibration.twirl is not None
    flipped = calibration.twirl.shares @ calibration.twirl.rows
    if flipped.mean() > _MOST_FLIPPED:
        raise QunfoldError(
            f"{flipped.mean():.0%} of the calibration's bits are 1, which is no all-zero state. If "
            "the masks have not been undone yet, see untwirl()."
        )


def _entropy_term(counts: Array, totals: Array) -> Array:
    share = divide(counts, totals)
    return counts * np.log(np.where(share > 0, share, 1.0))


def log_likelihood(table: Array) -> float:
    """The log-likelihood of a table [measured, prepared] under its own frequencies."""
    return float(_entropy_term(table, table.sum(axis=0)).sum())


def _pair_statistics(calibration: Calibration) -> tuple[Array, Array]:
    """For all pairs at once, the G statistic against independent readout, and its freedom."""
    width = calibration.width
    joint = np.zeros((4 * width, 4 * width))
    for start in range(0, len(calibration.counts), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        outcome = 2 * calibration.prepared[calibration.circuit[rows]] + calibration.measured[rows]
        marks = (outcome[:, :, None] == np.arange(4)).reshape(len(outcome), -1)
        weighted = marks * np.sqrt(calibration.counts[rows, None])
        joint += weighted.T @ weighted
    # [qubit, prepared, measured] twice
    tables = joint.reshape(width, 2, 2, width, 2, 2)
    totals = tables.sum(axis=(2, 5), keepdims=True)
    together = _entropy_term(tables, totals).sum(axis=(1, 2, 4, 5))
    alone = np.diagonal(together)
    freedom = 3.0 * (totals > 0.5).sum(axis=(1, 2, 4, 5)) - 4
    return 2 * (together - alone[:, None] - alone), freedom


def _parameters(group: Sequence[int]) -> int:
    size: int = 2 ** len(group)
    return size * (size - 1)


def find_clusters(calibration: Calibration) -> tuple[Groups, list[tuple[int, int]]]:
    """Groups of bits whose readout is significantly correlated, and correlated pairs left out.

    Pairs are joined from the most significant down. Each join is tested again, given the
    clusters so far, so that a correlation seen only through a third qubit joins nothing.
    """
    from scipy.special import chdtri

    width = calibration.width
    statistic, freedom = _pair_statistics(calibration)
    level = FALSE_ALARM / max(width * (width - 1) // 2, 1)
    suspects = np.argwhere(np.triu(statistic > chdtri(freedom, level), 1)).tolist()

    groups: dict[int, tuple[int, ...]] = {bit: (bit,) for bit in range(width)}
    left_out = []
    for a, b in sorted(suspects, key=lambda pair: -statistic[pair[0], pair[1]]):
        first, second = groups[a], groups[b]
        if first == second:
            continue
        joined = tuple(sorted(first + second))
        if len(joined) > LARGEST_CLUSTER or calibration.missing(joined):
            left_out.append((a, b))
            continue
        whole, *parts = (log_likelihood(calibration.table(g)) for g in (joined, first, second))
        extra = _parameters(joined) - _parameters(first) - _parameters(second)
        if 2 * (whole - sum(parts)) > chdtri(extra, level):
            groups.update(dict.fromkeys(joined, joined))
    return sorted(set(groups.values())), left_out


def _held_out_score(calibration: Calibration, group: Sequence[int]) -> float:
    """The log-likelihood of each shot under the table made of all other shots.

    As in Katz's back-off, the outcomes that no other shot gave share the weight of those seen
    once, in the proportions of independent qubits.
    """
    table = calibration.table(group)
    measured, prepared = np.nonzero(table)
    independent = np.ones(len(measured))
    for place, bit in enumerate(group):
        single = calibration.table([bit])
        read, made = (measured >> place) & 1, (prepared >> place) & 1
        independent *= (single[read, made] - 0.5).clip(0.5) / single.sum(axis=0)[made]
    counts, shots = table[measured, prepared], table.sum(axis=0)[prepared]
    novel = (table < 1.5).sum(axis=0, where=table > 0)[prepared] / (shots + 1)
    unseen = (1 - np.bincount(prepared, independent)[prepared]).clip(0) + independent
    chances = np.where(
        counts < 1.5, novel * independent / unseen, (1 - novel) * (counts - 1) / (shots - 1).clip(1)
    )
    return float(counts @ np.log(chances))


def best_groups(calibration: Calibration, clusters: Groups) -> Groups:
    """Of single qubits, the clusters and the full matrix, what predicts held-out shots best."""
    width = calibration.width
    candidates: list[Groups] = [[(bit,) for bit in range(width)], clusters]
    if width <= limits.MATRIX_QUBITS and calibration.is_complete:
        candidates.append([tuple(range(width))])
    scores = {group: _held_out_score(calibration, group) for group in set().union(*candidates)}
    return max(candidates, key=lambda groups: sum(scores[group] for group in groups))
