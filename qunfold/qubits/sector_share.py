"""A sector with the share of the true shots outside it, which is what unfolding is told of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array, Mask, along_rows, divide, root
from qunfold.measured import Measured
from qunfold.qubits.means.joint import joint_means
from qunfold.qubits.means.readings import Reading
from qunfold.readout.observables import Term
from qunfold.readout.sectors import Allowed
from qunfold.response.response import Response
from qunfold.uncertainty.variations import VariationsLike

# No string gets a prior of zero, so that a shot which nothing inside explains has a place to go.
_LEAST_OUTSIDE = 1e-6


@dataclass(frozen=True, eq=False)
class SectorShare:
    """`outside` is from the exact inverse, so it is unbiased, and may be below zero."""

    allowed: Allowed
    outside: float
    error: float
    notes: tuple[str, ...]

    @classmethod
    def of_measured(
        cls,
        measured: Measured,
        response: Response,
        allowed: Allowed,
        variations: VariationsLike,
    ) -> SectorShare:
        """It is an error if next to nothing is inside."""
        reading = Reading.of_measured(measured, response).asking([[Term(1.0, ())]], [0])
        means = joint_means([reading], response, allowed, variations)
        error = root(np.sum([own[-1, -1] for own in means.covariances.values()]))
        return cls(allowed, float(means.values[-1]), float(error), tuple(means.notes))

    def reweighting(self, prior: Array, is_inside: Mask) -> Array:
        """The factors that give a prior this share outside, and keep its sum."""
        outside = max(self.outside, _LEAST_OUTSIDE)
        wanted = np.where(is_inside, 1 - outside, outside) * prior.sum()
        return divide(wanted, np.where(is_inside, prior @ is_inside, prior @ ~is_inside))


def given_inside(values: Array, is_inside: Mask) -> Array:
    """The values inside, scaled to the sum of all. There may be a set of them in each column."""
    inside = values * along_rows(is_inside.astype(np.float64), values)
    return np.asarray(inside * divide(values.sum(axis=0), inside.sum(axis=0)))
