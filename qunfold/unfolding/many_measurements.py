"""Many measurements against one response."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any, cast

from qunfold.core.errors import warn
from qunfold.core.tasks import map_tasks, silenced
from qunfold.measured import MeasuredLike
from qunfold.methods.base import Method
from qunfold.response.response import Response
from qunfold.result.result import Result
from qunfold.unfolding.one_measurement import carry_out, with_defaults
from qunfold.unfolding.request import Options, to_request


def unfold_quietly(
    measured: MeasuredLike, response: Response, method: Method | None, options: Options
) -> Result:
    """`unfold` without progress bars, and with its warnings only kept in the result."""
    with silenced():
        return carry_out(to_request(measured, response, method, with_defaults(options)))


def unfold_many(
    measurements: Iterable[MeasuredLike],
    response: Response,
    method: Method | None = None,
    *,
    executor: Executor | None = None,
    **options: Any,
) -> list[Result]:
    """`unfold` each of many measurements with one response, here or on an executor.

    The options are those of `unfold`.
    """
    work = partial(unfold_quietly, response=response, method=method, options=cast(Options, options))
    results = list(map_tasks(work, list(measurements), executor, "Unfolding"))
    warn(dict.fromkeys(note for result in results for note in result.warnings))
    return results
