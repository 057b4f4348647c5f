"""Histograms whose axes are labelled with bit strings."""

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError
from qunfold.histograms.binning import Binning
from qunfold.histograms.histogram import Histogram
from qunfold.readout import bits
from qunfold.readout.keys import is_bit_string, key_width, parse_keys


def in_state_order(histogram: Histogram) -> Histogram:
    """The same, where each axis of bit strings lists all states in numerical order."""
    for place, side in enumerate(histogram.sides):
        labels = side.categories
        if labels and all(map(is_bit_string, labels)):
            width, is_stated = key_width(labels)
            if is_stated:
                histogram = _ordered(histogram, place, width)
    return histogram


def _ordered(histogram: Histogram, place: int, width: int) -> Histogram:
    limits.check_matrix_qubits(width, "A histogram labelled with bit strings")
    states = bits.to_indices(parse_keys(histogram.sides[place].categories, width))
    if len(set(states.tolist())) < len(states):
        raise QunfoldError("A bit string stands twice among the labels of an axis.")

    def spread(contents: Array) -> Array:
        contents = np.moveaxis(contents, place, 0)
        ordered = np.zeros((2**width, *contents.shape[1:]))
        ordered[states] = contents
        return np.moveaxis(ordered, 0, place)

    sides = list(histogram.sides)
    sides[place] = Binning.of_bits(width)
    return Histogram(spread(histogram.values), spread(histogram.variances), tuple(sides))
