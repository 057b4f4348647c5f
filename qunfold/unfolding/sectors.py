"""A sector on all bins: it shapes IBU's prior, and the result of any method is taken inside it."""

from dataclasses import replace

import numpy as np

from qunfold.core.doubts import to_doubts
from qunfold.core.errors import QunfoldError
from qunfold.methods import IBU
from qunfold.qubits.sector_share import SectorShare, given_inside
from qunfold.readout import bits
from qunfold.result.derived import mapped
from qunfold.result.result import Result
from qunfold.unfolding.request import Request


def with_sector_prior(request: Request) -> Request:
    """The same call with a prior that has the right share outside the sector."""
    method, sector = request.method, request.sector
    if sector is None or not isinstance(method, IBU):
        return request
    is_inside = sector.allowed.holds(bits.all_states(sector.allowed.width))
    prior = np.array(method.prior) if isinstance(method.prior, tuple) else np.ones(len(is_inside))
    if len(prior) != len(is_inside):
        raise QunfoldError(f"The prior has {len(prior)} bins, not {len(is_inside)}.")
    if not prior @ ~is_inside:
        prior = prior + ~is_inside
    return replace(
        request, method=replace(method, prior=prior * sector.reweighting(prior, is_inside))
    )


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
