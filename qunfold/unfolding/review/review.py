"""`review`: from the user's arguments through each check in turn."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from qunfold.core.arrays import whole_number
from qunfold.core.errors import QunfoldError, warn
from qunfold.core.progress import step, track
from qunfold.methods.base import Method
from qunfold.response.measured import MeasuredLike
from qunfold.response.response import Response
from qunfold.unfolding.arguments import pose
from qunfold.unfolding.review.bottom_line import bottom_line
from qunfold.unfolding.review.closure_and_stress import closure, stress
from qunfold.unfolding.review.pulls import pulls
from qunfold.unfolding.review.refolding_and_strength import refolding, strength
from qunfold.unfolding.review.study import Study
from qunfold.unfolding.review.verdicts import Check, Review
from qunfold.unfolding.unfold import as_call, unfold_quietly


@step("Review")
def review(
    measured: MeasuredLike,
    response: Response,
    method: Method | None = None,
    *,
    predictions: Mapping[str, MeasuredLike] | None = None,
    blind: bool = False,
    experiments: int = 100,
    **options: Any,
) -> Review:
    """Put an unfolding through the standard checks.

    Args:
        measured, response, method, options: as in `unfold`.
        predictions: expected true entries by name, for the stress tests and the bottom line.
        blind: test no model against the data. No check shows an unfolded value in any case.
        experiments: how many pseudo-experiments give the pulls.

    Example:
        >>> import qunfold as qu
        >>> checks = qu.review([620, 380], qu.Response([[900, 200], [100, 800]]), qu.Invert())
        >>> checks.passed, checks["strength"].passed
        (True, None)
    """
    call = as_call(measured, response, method, options)
    problem, _, settings = pose(call)
    if problem.strings is not None or problem.sector or "stat" not in settings.uncertainties:
        raise QunfoldError(
            "A review needs the statistical errors, and a spectrum or at most ten qubits without a "
            "sector."
        )
    result = unfold_quietly(measured, response, method, options)
    study = Study(call, options, problem, result, predictions or {})
    count = whole_number(experiments, "experiments", least=20)
    steps: list[Callable[[Study], Check]] = [closure, stress, refolding, strength]
    steps += [partial(bottom_line, blind=blind), partial(pulls, count=count)]
    checks = [run(study) for run in track(steps, len(steps), "Checks")]
    warn(result.warnings)
    return Review({check.name: check for check in checks})
