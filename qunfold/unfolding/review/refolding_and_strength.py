"""The checks on the data themselves: the refolded result, and the neighbouring strengths."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qunfold.core.arrays import divide, root
from qunfold.methods.base import Method
from qunfold.unfolding.review.study import Study
from qunfold.unfolding.review.verdicts import COVERED, REJECTED, Check
from qunfold.unfolding.unfold import unfold_quietly


def refolding(study: Study) -> Check:
    """The result, folded again, must describe the data."""
    result, data = study.result, study.problem.measured.times(1 / study.problem.kept_share)
    codes = {warning.code for warning in result.warnings}
    # Variations may explain a poor fold, and the result then has no such warning.
    is_poor = bool(codes & {"poor_fold", "response_misfit"})
    is_poor |= result.fit.p_value < REJECTED and not study.problem.variations
    errors = root(np.maximum(data.variances, data.entry_weights * result.folded))
    curves = {"Data less the refolded result": divide(data.values - result.folded, errors)}
    verdict = (
        f"The result, folded again, {'misses' if is_poor else 'describes'} the data ({result.fit})."
    )
    if not is_poor and result.fit.ndf < 1:
        verdict = (
            f"The result, folded again, cannot be tested ({result.fit}): it would follow any "
            "data. That needs more measured than true bins."
        )
        return Check("refolding", None, verdict, curves, data.binning)
    return Check("refolding", not is_poor, verdict, curves, data.binning)


def _neighbours(method: Method, bins: int) -> Iterator[Method]:
    strength = getattr(method, method.parameter) if method.parameter else 0
    if method.parameter == "k":
        others = [k for k in (strength - 1, strength + 1) if 1 <= k <= bins]
    else:
        half = strength / 2 if isinstance(strength, float) else strength // 2
        others = [other for other in (half, 2 * strength) if other]
    return map(method.at, others)


def strength(study: Study) -> Check:
    """A stronger and a weaker regularisation must leave the result within its errors."""
    result, moves = study.result, {}
    for other in _neighbours(study.result.method, len(study.simulated)):
        options = {**study.options, "uncertainties": ()}
        found = unfold_quietly(study.call["measured"], study.call["response"], other, options)
        name = f"{other.parameter} = {getattr(other, other.parameter):.3g}"
        moves[name] = found.values - result.values
    if not moves:
        return study.check("strength", None, "The method has no strength to vary.", {})
    name = max(moves, key=lambda name: study.worst(divide(moves[name], result.errors)))
    size, where = study.worst(divide(moves[name], result.errors))
    verdict = (
        f"At the neighbouring strengths it moves by up to {size:.2f} errors, at {name} {where}."
    )
    curves = {"errors": result.errors} | moves
    relative = {key: divide(curve, np.abs(result.values)) for key, curve in curves.items()}
    return study.check("strength", size <= COVERED, verdict, relative)
