"""Pseudo-counts for bit strings. A count that fluctuated down would else claim too small an error.

None goes to a reading of a qubit that no shot shows, so that an idle qubit changes nothing.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.core.spectrum import PSEUDO_COUNT, pseudo_count
from qunfold.readout import bits
from qunfold.readout.model import Factor, Readout


def pseudo_counts(counts: Array) -> Array:
    """What is added to the count of each state.

    By Good and Turing's estimate, the states that were never read hold together about as many
    shots as there are strings that were read once. They share those as independent qubits would.
    """
    is_read, held = counts > 0, counts.clip(0)
    width = len(counts).bit_length() - 1
    of_qubits = (held.reshape(2**bit, 2, -1).sum(axis=(0, 2)) for bit in range(width))
    chances = (
        reduce(
            np.outer, (divide(frequencies, frequencies.sum()) for frequencies in of_qubits)
        ).ravel()
        * ~is_read
    )
    unread = (np.count_nonzero(is_read & (counts <= 1)) + 1) * divide(chances, chances.sum())
    return np.where(is_read, pseudo_count(counts), np.minimum(unread, PSEUDO_COUNT))


def _with_misreadings(factor: Factor, measured: bits.BitCounts) -> Factor:
    # A twirled factor has the same shots in all its columns, and they cannot be changed singly.
    if factor.shots is None or type(factor) is not Factor:
        return factor
    size = len(factor.matrix)
    held = np.bincount(bits.to_indices(measured.bits, factor.bits), measured.counts, size)
    sources: Array = held.astype(np.float64) * (held > 0)[:, None] * ~np.eye(size, dtype=bool)
    entries = divide((sources * factor.counts).sum(axis=1), sources.max(axis=1))
    counts = factor.counts + sources * divide(pseudo_count(entries), sources.sum(axis=1))[:, None]
    return replace(factor, matrix=counts / counts.sum(axis=0), shots=counts.sum(axis=0))


def with_pseudo_counts(readout: Readout, measured: bits.BitCounts) -> Readout:
    """The calibration with a pseudo-count of misreadings into each state that the data show.

    It comes from the cluster's other states, in the shares in which the data hold them.
    """
    changed = {
        group[0]: _with_misreadings(readout.factors[group[0]], measured) for group in readout.groups
    }
    return Readout(
        [
            replace(readout.factors[place], matrix=changed[group[0]].matrix)
            for group in readout.groups
            for place in group
        ]
    )
