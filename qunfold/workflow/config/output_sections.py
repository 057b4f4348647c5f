"""The config's sections that say how results are shown and published."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from qunfold.core.errors import QunfoldError
from qunfold.core.styles import STYLES
from qunfold.workflow.config.fields import Among, Real, Section, Text, Texts, Words

# The kinds of result that a run can have.
KINDS = ("entries", "cross_section", "shape", "ratio")


def _rising(ends: list[float]) -> list[float]:
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise QunfoldError("Give a range as [low, high].")
    return ends


def _by_kind(value: object) -> object:
    return value if isinstance(value, dict) else dict.fromkeys(KINDS, value)


Range = Annotated[list[Real], AfterValidator(_rising)]
Kind = Annotated[str, Among(*KINDS)]


class PlotsConfig(Section):
    """Figures."""

    style: Annotated[str, Among(*STYLES)] = "ROOT"
    """One of mplhep's styles."""
    experiment: str = ""
    """In bold, above each plot."""
    label: str = ""
    """In italics beside it, such as Simulation."""
    right: str = ""
    """Above each plot, on the right."""
    log: bool = False
    """A logarithmic y axis for spectra."""
    log_x: bool = False
    """A logarithmic x axis for spectra."""
    formats: list[Annotated[str, Among("pdf", "png", "svg")]] = ["pdf", "png"]
    """The files written for each figure."""
    axis_titles: Words = Field(default_factory=list)
    """The title of each observable, in place of the inputs' own. HEPData gets them too."""
    y_title: Annotated[
        dict[Kind, str], BeforeValidator(_by_kind, json_schema_input_type=dict[str, str] | str)
    ] = Field(default_factory=dict)
    """One for all spectra, or by kind: entries, cross_section, shape and ratio."""
    x_range: Range | None = None
    """As [low, high]."""
    y_range: Annotated[
        dict[Kind, Range],
        BeforeValidator(_by_kind, json_schema_input_type=dict[str, list[float]] | list[float]),
    ] = Field(default_factory=dict)
    """One for all spectra, or by kind."""
    ratio_range: Range | None = None
    """That of the ratio panels."""
    names: dict[str, str] = Field(default_factory=dict)
    """What legends call an unfolding, a source, a prediction, Result, Measured or Truth."""
    processes: Annotated[int, Field(ge=1, le=64)] | None = None
    """How many processes draw at once. Default: up to four, if there are the cores and figures."""


class KeywordsConfig(Section):
    """HEPData's keywords."""

    reactions: Words | None = None
    """Such as P P --> JET X."""
    observables: Words | None = None
    """Such as DSIG/DPT."""
    cmenergies: Texts | None = None
    """In GeV."""
    phrases: Words | None = None
    """Such as Jet Production."""


class TableConfig(Section):
    """What HEPData is told of one result."""

    description: str = ""
    """Default: the method."""
    location: str = ""
    """Where it is in the paper."""
    quantity: str = ""
    """The name of its values. Default: the y title of its figure."""
    units: str = ""
    """Default: those in brackets at the end of that title."""
    qualifiers: dict[str, Text] = Field(default_factory=dict)
    """Added to those of all tables."""
    keywords: KeywordsConfig = KeywordsConfig()
    """In place of those of all tables."""


class HepdataConfig(Section):
    """The HEPData submission."""

    comment: str = ""
    """On the whole submission."""
    keywords: KeywordsConfig = KeywordsConfig()
    """Of all tables."""
    qualifiers: dict[str, Text] = Field(default_factory=dict)
    """Of all tables, as {name: value}. A name may end in its units, in brackets."""
    tables: dict[str, TableConfig] = Field(default_factory=dict)
    """The results to submit, by name. Default: all."""
