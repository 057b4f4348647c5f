"""Counts that a user took under twirling masks of their own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from qunfold.core.errors import QunfoldError, located
from qunfold.readout import bits
from qunfold.readout.counts import Counts, CountsLike, to_counts
from qunfold.readout.keys import key_width, parse_keys
from qunfold.readout.shots import Shots


def untwirl(counts: Iterable[CountsLike], masks: Sequence[str]) -> dict[str, float]:
    """Give the counts of a twirled circuit, from those read under each mask.

    Args:
        counts: a list, with what was read under each mask.
        masks: for each, a bit string with a 1 wherever an X gate came before the measurement.

    Returns:
        The counts with those bits flipped back. The dict remembers each mask's shots, so that
        errors cover their spread.
    """
    given = [to_counts(own) for own in counts]
    each = [own for own in given if own is not None]
    if isinstance(masks, str) or not len(masks) == len(given) == len(each) > 0:
        raise QunfoldError("Give a list of counts, and a list with the mask of each.")
    with located("The masks"):
        width, is_stated = key_width(list(masks))
        if not is_stated:
            raise QunfoldError("Write each as a bit string of the full width.")
        rows = parse_keys(list(masks), width)
    batches = []
    for number, (own, mask) in enumerate(zip(each, rows, strict=True)):
        with located(f"The counts of mask {number}"):
            read = own.on_qubits(each[0].qubits or own.qubits or ()).at_width(width)
        batches.append(bits.BitCounts(read.bits ^ mask, read.counts))
    shots = Shots.of_batches(batches)
    if len(rows) == len(bits.distinct(rows)[0]) == 2**width:
        # Every mask was taken once, so none was drawn at random.
        shots = replace(shots, batch=None)
    return Counts.of_twirled(shots, each[0].qubits).to_dict()
