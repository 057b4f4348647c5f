"""The masks of a twirl, and how the shots are shared among them."""

from dataclasses import dataclass, replace

import numpy as np

from qunfold.core.arrays import Indices, Rng, whole_number
from qunfold.readout import bits
from qunfold.readout.shots import Shots

# The spread of 32 pairs gives an error to 13 %.
_DEFAULT_MASKS = 64
_MOST_MASKS = 2**16
# All masks are taken only with so many shots each, that one more on some of them does no harm.
_LEAST_SHOTS = 8


def mask_count(twirl: bool | int) -> int:
    """The one way in for the `twirl` argument; 0 for none."""
    if isinstance(twirl, bool):
        return _DEFAULT_MASKS * twirl
    return whole_number(twirl, "twirl, unless true or false,", 2, _MOST_MASKS)


def masks_taken(width: int, most: int, shots: int) -> int:
    """How many masks a circuit gets: all that there are, or else whole pairs."""
    if 2**width <= min(most, shots // _LEAST_SHOTS):
        return int(2**width)
    return max(min(most, shots) // 2 * 2, 1)


@dataclass(frozen=True, eq=False)
class Masks:
    """Random masks come in complementary pairs, in which each qubit's asymmetry cancels."""

    rows: bits.Bits
    shots: Indices
    is_whole: bool

    @classmethod
    def drawn(cls, width: int, most: int, shots: int, rng: Rng) -> "Masks":
        """At most so many."""
        count = masks_taken(width, most, shots)
        is_whole = count == 2**width and shots >= _LEAST_SHOTS * count
        if is_whole:
            rows = rng.permutation(bits.all_states(width))
        else:
            first = rng.integers(2, size=(-(-count // 2), width), dtype=np.uint8)
            rows = np.stack([first, 1 - first], axis=1).reshape(-1, width)[:count]
        return cls(rows, shots // count + (np.arange(count) < shots % count), is_whole)

    def undone(self, read: list[bits.BitCounts]) -> Shots:
        """What was read under each mask, flipped back. A pair is one batch."""
        each = zip(read, self.rows, strict=True)
        shots = Shots.of_batches(
            [bits.BitCounts(own.bits ^ mask, own.counts) for own, mask in each]
        )
        assert shots.batch is not None
        return replace(shots, batch=None if self.is_whole else shots.batch // 2)
