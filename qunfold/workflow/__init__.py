"""An analysis from one config: the stages fill, unfold and report."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qunfold.core.errors import warn
from qunfold.core.files import Location

__all__ = ["run"]


def run(
    config: Location,
    output: Location | None = None,
    *,
    only: str | None = None,
    overrides: Mapping[str, object] | None = None,
) -> dict[str, Any]:
    """What `qunfold run` does. Returns the results by name: none if blind, or only filling.

    Each is a `Result`; a series is `Expectations`, under the name "series".
    `overrides` replaces top-level keys of the config.
    """
    from qunfold.workflow.running import run_stages

    outcome = run_stages(config, output, only, (None, None), overrides, lambda _: None)
    warn(outcome.warnings)
    found = outcome.findings
    return {} if found is None else {"series": found.series} if found.series else found.results
