"""The config's sections that say how to unfold, and how results are shown and published."""

from __future__ import annotations

from dataclasses import fields
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from qunfold.core.binning import Binning, to_binning
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.core.histogram import Histogram
from qunfold.core.text import STYLES
from qunfold.methods import METHODS, make_method
from qunfold.methods.base import Method
from qunfold.methods.fakes import check_fakes
from qunfold.methods.penalties import NEIGHBOURS, ORDERS
from qunfold.uncertainty.settings import CRITERIA, PROPAGATIONS, SELECTABLE
from qunfold.workflow.config.fields import (
    Among,
    Count,
    Name,
    NonNegative,
    Positive,
    Qubits,
    Real,
    Section,
    Text,
    Texts,
    Whole,
    WordOrNumber,
    Words,
    problem_at,
)
from qunfold.workflow.config.input_sections import SpectrumConfig

_SETTINGS = {item.name for method in METHODS.values() for item in fields(method)}

# The kinds of result that a run can have.
KINDS = ("entries", "cross_section", "shape", "ratio")


_PRIORS = ("flat", "truth")
# In the order of the bins, by their labels, or as {values: flat, edges: those of each axis}.
Values = (
    list[Real] | dict[str, Real] | dict[Literal["values", "edges"], list[Real] | list[list[Real]]]
)


def _word_or_file(text: str) -> str:
    if not set(text) & set("./:"):
        check_choice("prior", text.lower(), _PRIORS)
        return text.lower()
    return text


def _as_histogram(given: dict[str, Any]) -> Histogram:
    if isinstance(given.get("values"), list):
        contents, binning = np.array(given["values"]), to_binning(given.get("edges"))
        if contents.shape != (binning.size,):
            raise QunfoldError(f"There are {len(contents)} values for {binning}.")
        return Histogram.of_flat(binning, contents, np.abs(contents))
    contents = np.array(list(given.values()))
    return Histogram(contents, np.abs(contents), (Binning(len(given), categories=tuple(given)),))


class NonClosureConfig(Section):
    """A non-closure test of your own, from exactly one of these."""

    truth: SpectrumConfig | None = None
    """An alternative truth."""
    reweight: str | None = None
    """An expression in the bin centres x, y and z that reweights the simulated truth."""
    methods: Words | None = None
    """Names of other unfoldings, for the spread between methods."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        return self.one_of("truth", "reweight", "methods")


class UnfoldingConfig(Section):
    """One unfolding. A setting that is left out has the default of the Python call."""

    method: Annotated[str, Among(*METHODS)] = "ibu"
    """The method."""
    name: Name | None = None
    """Its folder in unfolded.root. Default: the method's name."""
    iterations: WordOrNumber = None
    """ibu: a number, or auto. ids: a number."""
    prior: Annotated[str, AfterValidator(_word_or_file)] | Values | None = None
    """ibu: flat, truth, or values: written out, or as FILE or FILE:KEY."""
    support: Annotated[str, Among("auto", "all", "observed", "listed")] | None = None
    """ibu on many qubits: all states, or the observed strings."""
    sparsity: WordOrNumber = None
    """ibu on observed strings, or above ten qubits: a number of shots, or auto."""
    k: WordOrNumber = None
    """svd: a number, or auto."""
    tau: WordOrNumber = None
    """tunfold: a number, auto, lcurve or rho. likelihood: a number, or auto."""
    order: Whole | None = None
    """wiener_svd: 0, 1 or 2, for the contents, their slope or their curvature."""
    tau_range: list[Positive] | None = None
    """tunfold: the ends of the scan."""
    regularization: Annotated[str, Among(*ORDERS)] | None = None
    """tunfold, likelihood: what is penalised."""
    area_constraint: bool | None = None
    """tunfold: keep the total."""
    bias_scale: Real | None = None
    """tunfold: the scale of the bias vector."""
    bias: Values | str | None = None
    """tunfold: a bias vector in place of the simulated truth, written out or from a file."""
    penalty: list[list[Real]] | str | None = None
    """tunfold, likelihood: a penalty matrix of your own, written out or as FILE or FILE:KEY."""
    penalized_bins: list[Whole] | None = None
    """tunfold, likelihood: the flat bins, counted from 0, to which the penalty is limited."""
    allow_negative: bool | None = None
    """likelihood: let true bins go below zero."""
    free_backgrounds: Words | None = None
    """likelihood: the backgrounds whose scale is fitted without a constraint."""
    simulation_statistics: bool | None = None
    """likelihood: with false, the response and the backgrounds count as exact."""
    density: bool | None = None
    """tunfold: regularise contents over bin width."""
    empty_bin_variance: NonNegative | None = None
    """svd, tunfold, wiener_svd: the variance of empty bins."""
    neighbours: Annotated[str, Among(*NEIGHBOURS)] | None = None
    """svd, tunfold, likelihood: which bins the penalty ties together."""
    uncertainties: list[Annotated[str, Among(*SELECTABLE)]] = list(SELECTABLE)
    """The sources besides backgrounds and variations; [] gives values only."""
    choose: Annotated[str, Among(*CRITERIA)] = "uncertainty"
    """What auto aims at."""
    target: str | list[Real] = "mean"
    """Whose uncertainty auto minimises: mean, max, a Z string, or weights."""
    nonclosure: Annotated[str, Among("fitted", "published")] | NonClosureConfig = "fitted"
    """How non-closure is estimated: fitted, published, or a test of your own."""
    fakes: WordOrNumber = "scaled"
    """scaled, purity, extra_bin, ignored, or a fixed scale."""
    propagation: Annotated[str, Among(*PROPAGATIONS)] = "auto"
    """Of the statistics of data and response."""
    toys: Count | None = None
    """For a bootstrap."""
    strings: Words = Field(default_factory=list)
    """On many qubits: strings to report with covariance."""
    report_edges: list[Real] | list[list[Real] | list[list[Real]] | None] | None = None
    """Merge the result to these edges, a list for each axis. All beyond them is dropped."""
    marginal: Qubits | None = None
    """Unfold only the distribution of these qubits."""

    @property
    def title(self) -> str:
        """The name, or else the method's."""
        return self.name or self.method

    @property
    def files(self) -> dict[str, str]:
        """The settings that are still to be read from a file."""
        given = {key: getattr(self, key) for key in ("prior", "bias", "penalty")}
        return {
            k: text for k, text in given.items() if isinstance(text, str) and text not in _PRIORS
        }

    def _settings(self) -> dict[str, Any]:
        given = {key: getattr(self, key) for key in self.given(*_SETTINGS)}
        return {key: _as_histogram(v) if isinstance(v, dict) else v for key, v in given.items()}

    def build(self) -> Method:
        """The method with the settings given."""
        return make_method(self.method, self._settings())

    @model_validator(mode="after")
    def _settings_fit_method(self) -> Self:
        if self.files:
            # It is checked once the file has been read.
            return self
        for key, setting in sorted(self._settings().items()):
            alone = {key: setting} | ({"bias_scale": self.bias_scale or 0} if key == "bias" else {})
            try:
                make_method(self.method, alone)
            except QunfoldError as error:
                raise problem_at(key, str(error)) from None
        try:
            check_fakes(self.fakes, self.build().name)
        except QunfoldError as error:
            raise problem_at("fakes", str(error)) from None
        return self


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
    """It is accepted, and has no effect."""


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
