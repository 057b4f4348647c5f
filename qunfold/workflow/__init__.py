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
    """Run a config, as `qunfold run` does.

    Args:
        config: the path of the YAML file.
        output: the folder to write to. Default: histograms/NAME.
        only: one stage, which is "fill", "unfold" or "report".
        overrides: replaces top-level keys of the config.

    Returns:
        Each `Result` by name, and a series as `Expectations` under the name "series". A run that is
        blind, or only fills, gives none.
    """
    from qunfold.workflow.running import run_stages

    outcome = run_stages(config, output, only, (None, None), overrides, lambda _: None)
    warn(outcome.warnings)
    found = outcome.findings
    return {} if found is None else {"series": found.series} if found.series else found.results
