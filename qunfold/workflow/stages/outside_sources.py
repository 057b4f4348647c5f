"""A config's sources at the level of the result: reading them, and adding them to results."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.core.errors import QunfoldError, located
from qunfold.core.histogram import Histogram
from qunfold.io.measurements import load_covariance, load_signed
from qunfold.io.root_files.layout import safe_names
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.unfolding.result.outside_sources import outside_source, signed_contents
from qunfold.unfolding.result.result import Result
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import beside
from qunfold.workflow.config.input_sections import SourceConfig
from qunfold.workflow.folder.inputs_file import Inputs


def read_sources(config: Config, base: Path) -> Iterator[tuple[str, Histogram]]:
    """Those parts that are in files, by their key in inputs.root."""
    folders = safe_names([source.name for source in config.sources])
    for source in config.sources:
        for part, given in source.parts.items():
            if isinstance(given, str):
                with located(f"sources.{source.name}.{part}"):
                    load = load_covariance if part == "covariance" else load_signed
                    yield f"sources/{folders[source.name]}/{part}", load(beside(base, given))


def parts_of(source: SourceConfig, inputs: Inputs) -> dict[str, Any]:
    """Its numbers, from the config or from inputs.root."""
    return {
        part: inputs.part_of("sources", source.name, part) if isinstance(given, str) else given
        for part, given in source.parts.items()
    }


def fits(parts: dict[str, Any], result: Result) -> bool:
    """Whether a source has as many bins as a result, or is flat."""
    first = next(iter(parts.values()))
    size = np.size(first.in_range if isinstance(first, Histogram) else first)
    inside = (
        result._binning.size
        if not result._binning.flow
        else np.prod(np.array(result._binning.shape) - 2)
    )
    sizes = {1, len(result.values), int(inside)}
    return size in sizes or ("covariance" in parts and size in {n**2 for n in sizes})


def as_uncertainty(
    source: SourceConfig, parts: dict[str, Any], result: Result, config: Config
) -> Uncertainty:
    """On the entries of a result."""
    if "relative" in parts:
        return outside_source(result, relative=parts["relative"], correlated=source.correlated)
    unit: Array = result.values if source.units == "relative" else np.ones(len(result.values))
    if source.units == "cross_section":
        assert config.cross_section is not None
        unit = result._binning.volumes() * config.cross_section.luminosity
    if "covariance" in parts:
        given = outside_source(result, covariance=parts["covariance"]).covariance
        return Uncertainty.of_covariance(given * np.outer(unit, unit))
    sides = [
        signed_contents(result, parts[key], f"Its {key} side")
        for key in ("up", "down")
        if key in parts
    ]
    if "nominal" in parts:
        nominal = signed_contents(result, parts["nominal"], "Its nominal")
        if (is_empty := (nominal == 0) & (np.array(sides) != 0).any(axis=0)).any():
            raise QunfoldError(f"Its nominal is 0 in bins {result._binning.name_bins(is_empty)}.")
        sides, unit = [side - nominal for side in sides], divide(result.values, nominal)
    shifts = (*(unit * side for side in sides), None)[:2]
    return outside_source(result, shifts, correlated=source.correlated)
