"""Unfolding in a sector: the share of the shots outside it, and the result inside."""

from dataclasses import replace

import numpy as np

from qunfold.core.arrays import root
from qunfold.core.errors import to_doubts
from qunfold.readout.observables import Term
from qunfold.readout.sectors import Allowed, SectorShare, given_inside
from qunfold.response.measured import Measured
from qunfold.response.response import Response
from qunfold.uncertainty.variations import VariationsLike
from qunfold.unfolding.expectations.joint_means import joint_means
from qunfold.unfolding.expectations.shot_estimates import Reading
from qunfold.unfolding.result.derived import mapped
from qunfold.unfolding.result.result import Result


def sector_share(
    measured: Measured, response: Response, allowed: Allowed, variations: VariationsLike
) -> SectorShare:
    """From the exact inverse. It is an error if next to nothing is inside."""
    reading = Reading.of_measured(measured, response).asking([[Term(1.0, ())]], [0])
    means = joint_means([reading], response, allowed, variations)
    error = root(np.sum([covariance[-1, -1] for covariance in means.covariances.values()]))
    return SectorShare(allowed, float(means.values[-1]), float(error), tuple(means.notes))


def inside_sector(result: Result, sector: SectorShare) -> Result:
    """The distribution given the sector. A sparse estimator has given that already."""
    if result._bins.is_fully_covered:
        is_inside, values = sector.allowed.holds(result._bins.rows), result.values
        given, inside = given_inside(values, is_inside), values @ is_inside
        scale = values.sum() / inside
        matrix = scale * np.diag(is_inside) + np.outer(given, 1 / values.sum() - is_inside / inside)
        result = mapped(result, matrix, given, np.diag(is_inside / scale))
    checks = replace(result._checks, outside=(sector.outside, sector.error))
    warnings = [*result.warnings, *sector.notes]
    return replace(result, _checks=checks, warnings=to_doubts(warnings))
