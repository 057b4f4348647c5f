"""What an unfolding would give for any truth, to first order."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qunfold.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Smearing:
    """result = resolution @ truth + offset, on the bins that covariances cover.

    Attributes:
        remainder: the non-closure against a truth that is smeared in this way.
        jacobian: the derivative of the result by the measured bins, where it is known.
        measured: the contents of those bins.
    """

    resolution: Array
    offset: Array
    remainder: Array
    jacobian: Array | None = None
    measured: Array = field(default_factory=lambda: np.empty(0))
