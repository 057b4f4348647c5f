"""Each qubit's two flip rates, and whether they leave anything to measure."""

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.doubts import Doubt
from qunfold.core.errors import QunfoldError
from qunfold.readout import bits
from qunfold.readout.model import Readout

# Contrast is 1 - P(1|0) - P(0|1), and a qubit's errors grow by its inverse. Below a half they
# more than double, which earns a warning.
_POOR_CONTRAST = 0.5
# A qubit is dead if its contrast is rounding, or within three standard deviations of zero. So that
# a calibration of very few shots does not declare every qubit dead, that bound has a cap.
_NO_CONTRAST = 1e-6
_MOST_DEAD_CONTRAST = 0.2


def flip_rates(readout: Readout) -> Array:
    """For each bit: P(1|0), P(0|1) and the uncertainty of their sum, at most."""
    rates = np.empty((readout.width, 3))
    for factor in readout.factors:
        is_one = bits.from_indices(np.arange(len(factor.matrix)), len(factor.bits)).T
        reads_one, half = is_one @ factor.matrix, len(factor.matrix) / 2
        rows = list(factor.bits)
        rates[rows, 0] = (reads_one * (1 - is_one)).sum(axis=1) / half
        rates[rows, 1] = 1 - (reads_one * is_one).sum(axis=1) / half
        rates[rows, 2] = 0.0 if factor.shots is None else factor.shots.sum() ** -0.5
    return rates


def poor_bits(rates: Array) -> list[int]:
    """Those whose readout tells little or nothing."""
    return list(np.flatnonzero(np.abs(1 - rates[:, 0] - rates[:, 1]) < _POOR_CONTRAST).tolist())


def poor_qubit_note(qubit: int, up: float, down: float, noise: float) -> str:
    """Refuse a qubit whose readout tells nothing, and name one that tells little."""
    contrast = abs(1 - up - down)
    rates = f"P(1|0) = {up:.3f}, P(0|1) = {down:.3f}"
    if contrast < max(_NO_CONTRAST, min(3 * noise, _MOST_DEAD_CONTRAST)):
        raise QunfoldError(
            f"The readout of qubit {qubit} says nothing of its state ({rates}). "
            "Leave it out of the counts, and select() the others."
        )
    return Doubt(
        "poor_qubit",
        f"The readout of qubit {qubit} is nearly dead ({rates}). Leave it out if you can.",
    )
