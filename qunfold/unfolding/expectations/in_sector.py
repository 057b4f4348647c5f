"""Expectation values given a sector, as the ratio <O P> / <P> with its projector P."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qunfold.core.arrays import Array, Indices, divide, row_blocks
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.readout.observables import Term
from qunfold.readout.sectors import Allowed
from qunfold.unfolding.expectations.shot_estimates import IMPOSSIBLE, Reading

# A sector is refused if it holds under this share of the shots, or under three of its errors.
_LEAST_SHARE, _RESOLVED = 0.01, 3.0
# It is doubted under this share, or under ten errors, where a ratio's error is no longer Gaussian.
_SMALL_SHARE, _PRECISE = 0.2, 10.0


def share_notes(sector: Allowed, shares: Array, errors: Array) -> list[str]:
    """Refuse a sector that holds next to nothing, and doubt one that holds little."""
    notes: list[str] = []
    for number, (share, error) in enumerate(zip(shares, errors, strict=True)):
        whose = f"measurement {number}" if len(shares) > 1 else "the data"
        found = f"{sector.name} holds {100 * share:.1f} +- {100 * error:.1f} % of {whose}"
        if share < max(_LEAST_SHARE, _RESOLVED * error):
            raise QunfoldError(
                f"{found}, too little to say anything inside it. Check its numbers, and that bit 0 "
                "is the rightmost; or take more shots."
            )
        if share < max(_SMALL_SHARE, _PRECISE * error):
            notes.append(
                Doubt(
                    "sector_share",
                    f"{found}. Check that it is the right one; errors inside it are rough.",
                )
            )
        if share > 1 + IMPOSSIBLE * error + 1e-9:
            notes.append(
                Doubt(
                    "sector_share",
                    f"{found}, which cannot be. If shots outside it were discarded, give them all; "
                    "if not, the response overstates the readout's errors.",
                )
            )
    return notes


class Conditioning:
    """From the means of O P and of the projector P, to their ratio and to the share outside."""

    def __init__(self, readings: Sequence[Reading], size: int) -> None:
        self.size, self.readings = size, []
        self.projector_of: Indices = np.zeros(size, dtype=np.intp)
        for number, reading in enumerate(readings, size):
            assert reading.means is not None
            self.projector_of[reading.means] = number
            observables = [*reading.observables, [Term(1.0, ())]]
            self.readings.append(reading.asking(observables, [*reading.means, number]))

    def values(self, means: Array) -> Array:
        """The ratios, followed by the share outside of each reading."""
        inside = divide(means[: self.size], means[self.projector_of])
        return np.concatenate([inside, 1 - means[self.size :]])

    def covariance(self, means: Array, covariance: Array) -> Array:
        """Theirs, to first order. It overwrites that of the means."""
        from scipy.sparse import csr_array

        places_of_means, shares = np.arange(len(means)), means[self.projector_of]
        slopes = [1 / shares, -np.ones(len(self.readings)), -means[: self.size] / shares**2]
        places = (
            np.r_[places_of_means, places_of_means[: self.size]],
            np.r_[places_of_means, self.projector_of],
        )
        jacobian = csr_array((np.concatenate(slopes), places))
        # In place, first along the rows and then along the columns.
        for side in (covariance, covariance.T):
            for rows in row_blocks(len(side)):
                side[rows] = side[rows] @ jacobian.T
        return covariance
