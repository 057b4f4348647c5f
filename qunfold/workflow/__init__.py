"""An analysis from one config: the stages fill, unfold and report."""

from __future__ import annotations

from collections.abc import Mapping

from qunfold.core.errors import warn
from qunfold.core.files import Location
from qunfold.result.result import Result

__all__ = ["run"]


def run(
    config: Location,
    output: Location | None = None,
    *,
    only: str | None = None,
    overrides: Mapping[str, object] | None = None,
) -> dict[str, Result]:
    """What `qunfold run` does. Returns the results by name: none if blind, or only filling.

    A series gives none either: `read_expectations` reads it from unfolded.root.
    `overrides` replaces top-level keys of the config.
    """
    from qunfold.workflow.running import run_stages

    outcome = run_stages(config, output, only, (None, None), overrides, lambda _: None)
    warn(outcome.warnings)
    return outcome.findings.results if outcome.findings else {}
