"""Random numbers: every draw comes from its own stream of the user's seed."""

from enum import IntEnum

import numpy as np

from qunfold.core.arrays import Rng


class Stream(IntEnum):
    """What a stream is for. The numbers are fixed, since seeded results depend on them."""

    SCAN = 0
    DATA_TOYS = 1
    SUBTRACTED_TOYS = 2
    RESPONSE_TOYS = 3
    PSEUDO_EXPERIMENTS = 4
    READOUT = 5
    LINEARITY_TEST = 6
    TRUE_SAMPLES = 7
    CLOSURE = 8
    MASKS = 9
    COMPARISON = 10


def generator(seed: int, *stream: int) -> Rng:
    """An independent stream of the user's seed, so that no draw depends on another's size."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(map(int, stream))))
