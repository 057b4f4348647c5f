"""A result as a histogram in the JSON of the Unified Histogram Interface."""

import json
from pathlib import Path

from qunfold.core.errors import QunfoldError
from qunfold.qubits.expectation_values import Expectations
from qunfold.result.result import Result


def write_uhi(path: Path, result: Result | Expectations) -> None:
    """The histogram with its total variances."""
    import uhi.io.json

    if not result.covariances:
        raise QunfoldError("A UHI histogram needs variances, and none were computed. Save as CSV.")
    path.write_text(json.dumps(result.hist, default=uhi.io.json.default), encoding="utf-8")
