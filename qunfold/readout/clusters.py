"""Which qubits are read together, and which model a calibration supports."""

from collections.abc import Sequence

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, divide
from qunfold.readout.calibration import Calibration

Groups = list[tuple[int, ...]]

# Four qubits have 240 free probabilities, about what a calibration of usual size can fix.
LARGEST_CLUSTER = 4
# The chance of finding any cluster at all among independent qubits.
FALSE_ALARM = 1e-3
# Rows of a calibration that are expanded at a time. It only bounds memory.
_ROWS_AT_ONCE = 4096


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
