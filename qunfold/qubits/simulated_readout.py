"""Readout errors applied to true counts."""

from __future__ import annotations

from qunfold.core import limits
from qunfold.core.arrays import whole_number
from qunfold.core.errors import QunfoldError
from qunfold.core.seeds import Stream, generator
from qunfold.measured import MeasuredLike, to_measured
from qunfold.response.response import Response, to_response


def apply_readout(counts: MeasuredLike, response: Response, seed: int = 0) -> dict[str, int]:
    """Simulate the readout of true counts, shot by shot and at any width.

    Args:
        counts: {bit string: count} as a perfect device would read them.
        response: the readout to apply.
        seed: of the random flips.

    Returns:
        {bit string: count} as read.
    """
    given = to_measured(counts, "The measured histogram")
    binned = to_response(response)._matched_to(given)
    readout, true = binned._readout, binned._bit_counts(given)[0]
    most = 8 * limits.TOY_CELLS
    if (true.counts % 1).any() or true.counts.sum() * readout.width > most:
        raise QunfoldError(f"Counts must be whole, and shots x qubits at most {most}.")
    read = readout.read_counts(true, generator(whole_number(seed, "seed", 0), Stream.READOUT))
    return {key: int(count) for key, count in read.to_dict().items()}
