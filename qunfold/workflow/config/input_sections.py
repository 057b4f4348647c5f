"""The config's sections that say where inputs come from, and what is varied."""

from __future__ import annotations

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from qunfold.core.binning import is_nested, to_axis, to_binning
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.io.events.expressions import Expression
from qunfold.readout.calibration import DESIGNS
from qunfold.readout.keys import BIT_ORDERS
from qunfold.readout.model_fitting import MODELS
from qunfold.workflow.config.fields import (
    Among,
    Count,
    Label,
    NonNegative,
    Positive,
    Qubits,
    Real,
    Section,
    Text,
    Whole,
    Words,
    problem_at,
)


def _checked_expression(text: object) -> object:
    """The {} of a pattern may stand for a number or for a word."""
    if isinstance(text, str) and "{}" in text:
        with suppress(QunfoldError):
            return Expression(text.replace("{}", "0")) and text
        return Expression(text.replace("{}", "x")) and text
    return Expression(text).text if isinstance(text, str) else text


def _flow(value: object) -> object:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    return words.get(value.lower(), value.lower()) if isinstance(value, str) else value


Formula = Annotated[str, BeforeValidator(_checked_expression, json_schema_input_type=str | float)]
Edges = list[Real] | list[list[Real] | list[list[Real]]]
BitOrder = Annotated[str, Among(*BIT_ORDERS)]


# One number for all bins, one for each, or where they are.
Numbers = Annotated[Real | list[Real] | str, Field(union_mode="left_to_right")]


class AxisConfig(Section):
    """One observable."""

    value: Formula
    """An expression over branches."""
    edges: list[Real] | list[list[Real]]
    """Bin edges, rising. For ragged bins, a list of them for each bin of the second axis."""
    label: str = ""
    """For figures."""

    @field_validator("edges")
    @classmethod
    def _rising(cls, edges: Any) -> Any:
        for row in edges if is_nested(edges) else [edges]:
            to_axis(row)
        return edges


def _fitting(axes: list[AxisConfig]) -> list[AxisConfig]:
    to_binning([axis.edges for axis in axes])
    return axes


Axes = Annotated[list[AxisConfig], Field(min_length=1, max_length=3), AfterValidator(_fitting)]


class SideConfig(Section):
    """The reconstructed or the true side of simulated events."""

    axes: Axes
    """One to three observables."""
    selection: Formula | None = None
    """Which events or objects exist on this side."""
    weight: Formula | None = None
    """On the reconstructed side, a further weight that the truth does not get."""


class TreeConfig(Section):
    """Events in ROOT files."""

    files: Words
    """Paths or globs."""
    tree: str
    """The key of the TTree or RNTuple."""
    weight: Formula | None = None
    """The weight of each event."""
    step: Count = 200_000
    """Events read at a time."""


class SpectrumEvents(TreeConfig):
    """Events to fill a spectrum from."""

    axes: Axes | None = None
    """Default: those of the response's events, on the matching side."""
    selection: Formula | None = None
    """Which events or objects count."""


class ResponseEvents(TreeConfig):
    """Simulated events to fill a response from."""

    reco: SideConfig
    """The reconstructed side."""
    truth: SideConfig
    """The true side."""
    match: Formula | None = None
    """For lists of objects: each reconstructed one's index among the true ones, or -1."""

    @model_validator(mode="after")
    def _weight_on_reco(self) -> Self:
        if self.truth.weight:
            raise problem_at(("truth", "weight"), "Give this as the `weight` of the events.")
        return self


class Circuits(Section):
    """Calibration circuits, run on the device."""

    shots: Count = 8192
    """For each circuit."""
    design: Annotated[str, Among(*DESIGNS)] = "auto"
    """Which states are prepared; auto is full up to six qubits, and pairs beyond."""
    drift: bool = False
    """Calibrate before and after the measurements. Their difference is the source drift."""


class ResponseConfig(Section):
    """From one of file, counts, circuits, events, samples and product. A path alone is a file."""

    file: str | None = None
    """A calibration, a migration matrix, a RooUnfoldResponse or device's rates, as FILE[:KEY]."""
    counts: dict[str, dict[str, NonNegative]] | None = None
    """A calibration written out, as {prepared: {measured: count}}."""
    circuits: Circuits | None = None
    """Calibrate on the device."""
    events: ResponseEvents | None = None
    """Fill from simulated events."""
    samples: Annotated[list[ResponseConfig], Field(min_length=1)] | None = None
    """The responses of several simulated samples, which are added."""
    product: Annotated[list[ResponseConfig], Field(min_length=2, max_length=2)] | None = None
    """Two responses, of which the second acts first, as in a product of matrices."""
    reweight: str | None = None
    """A truth histogram to reweight the simulation to, before any rebinning."""
    scale: Positive | None = None
    """Multiplies the weight of every simulated entry."""
    truth: str | None = None
    """With a migration matrix: all generated entries."""
    reco: str | None = None
    """With a migration matrix: all reconstructed entries."""
    efficiency: str | None = None
    """With a matrix, which may then be normalised: the share of each true bin that is in it."""
    purity: str | None = None
    """The same for each measured bin; also called the acceptance."""
    fake_fraction: str | None = None
    """1 less the purity, in its place."""
    variances: str | None = None
    """With a matrix that is a bare array: the sum of squared weights in each cell."""
    truth_binning: str | Edges | None = None
    """For a matrix on flat indices: a stored TUnfoldBinning, or the edges of each true axis."""
    measured_binning: str | Edges | None = None
    """The same for the measured side."""
    truth_axis: Annotated[str, Among("y", "x")] = "y"
    """The axis of the file's matrix that holds the truth."""
    flow: Annotated[Literal[True, False, "truth"] | None, BeforeValidator(_flow)] = None
    """Unfold flow bins, rather than count them as misses and fakes; with truth, only its own."""
    model: str | list[list[Whole]] | None = None
    """full, per_qubit, clusters, auto, or clusters of qubits such as [[0, 1], [2]]."""
    qubits: Qubits | None = None
    """The qubit of each bit of the calibration, bit 0 first; of a device's rates, those to take."""
    shots: Count | None = None
    """The shots behind each column of a file of probabilities."""
    bit_order: BitOrder = "right"
    """The side on which the keys have bit 0."""
    twirled: bool = False
    """The file holds the counts of the all-zero state, taken under the same twirl as the data."""
    after: str | None = None
    """A second such file or calibration, from after the measurements, for the source drift."""

    @property
    def parts(self) -> list[ResponseConfig]:
        """The samples, or itself."""
        return (
            [part for sample in self.samples for part in sample.parts] if self.samples else [self]
        )

    def axes(self, side: str) -> list[AxisConfig]:
        """Those of its events on the "reco" or the "truth" side, for other events to share."""
        events = self.parts[0].events
        if events is None:
            raise QunfoldError(
                "These events need `axes`, since the response is not filled from events."
            )
        return (events.reco if side == "reco" else events.truth).axes

    @field_validator("model")
    @classmethod
    def _known_model(cls, model: object) -> object:
        if isinstance(model, str):
            model = model.lower().replace("-", "_")
            check_choice("model", model, MODELS)
        return model

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.one_of("file", "counts", "circuits", "events", "samples", "product")
        self.only_with("file", "efficiency", "purity", "truth_binning", "measured_binning")
        self.only_with("file events samples product", "scale", "reweight")
        self.only_with("file", "truth", "reco", "truth_axis", "shots", "fake_fraction", "variances")
        self.only_with("file counts", "bit_order")
        self.only_with("file", "twirled", "after")
        if self.twirled or self.after:
            of_a_matrix = "truth reco efficiency purity fake_fraction variances truth_axis shots"
            for key in self.given(*of_a_matrix.split()):
                raise problem_at(key, "This does not apply with `twirled` or `after`.")
        self.only_with("file events", "flow")
        self.only_with("file counts circuits", "model", "qubits")
        return self


class RebinConfig(Section):
    """Wider bins for the response, to which all inputs are merged; `true` only merges them."""

    truth: list[Real] | list[list[Real] | list[list[Real]] | None] | None = None
    """The true edges to report. The non-closure covers the shape inside these bins."""
    measured: list[Real] | list[list[Real] | list[list[Real]] | None] | None = None
    """The measured edges."""

    @model_validator(mode="before")
    @classmethod
    def _true_alone(cls, data: object) -> object:
        return {} if _flow(data) is True else data


class SpectrumConfig(Section):
    """A histogram, from exactly one of file, counts and events. A path alone is a file."""

    file: str | None = None
    """FILE or FILE:KEY."""
    counts: dict[str, NonNegative] | list[NonNegative] | None = None
    """Written out, by bit string or as a list."""
    events: SpectrumEvents | None = None
    """Fill from events."""
    bit_order: BitOrder = "right"
    """The side on which the keys have bit 0."""
    shots: Count | None = None
    """Turns probabilities into counts."""
    variances: str | list[NonNegative] | None = None
    """One for each bin, written out or as FILE[:KEY], for contents that are no plain counts."""
    per_width: bool = False
    """The contents, their errors and any covariance are divided by the bin width."""

    def _sources(self) -> tuple[str, ...]:
        return "file", "counts", "events"

    @property
    def stated_shots(self) -> int | None:
        """The shots, if the user gave them."""
        return self.shots if self.given("shots") else None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.one_of(*self._sources())
        self.only_with("file counts", "bit_order", "variances")
        self.only_with("file counts slices", "per_width")
        self.only_with(" ".join(name for name in self._sources() if name != "events"), "shots")
        return self


class PredictionConfig(SpectrumConfig):
    """A histogram as above, of expected true entries."""

    slices: Words | None = None
    """In place of a file: one FILE:KEY for each slice, in their order."""
    scale: Positive | None = None
    """Multiplies it, as the data's luminosity over the simulation's does."""
    cross_section: bool = False
    """It is a cross section, as Rivet's are, and is multiplied by the luminosity."""
    shape_only: bool = False
    """It is normalised, and is shown and tested only beside the normalised results."""
    band: Annotated[str, Among("correlated", "independent")] | None = None
    """Count its band or errors in the tests, with all bins moving together or each by itself."""

    def _sources(self) -> tuple[str, ...]:
        return (*super()._sources(), "slices")


class MeasuredConfig(SpectrumConfig):
    """The data: a histogram as above, or a state or circuit that is run on the device."""

    state: Annotated[str, Among("gaussian", "w", "ghz")] | None = None
    """A state to prepare on all listed qubits."""
    circuit: str | None = None
    """An OpenQASM or QPY file."""
    shots: Count = 8192
    """For a state or circuit. If given with a file or counts, turns probabilities into counts."""
    sigma: Positive = 3.5
    """The width of the Gaussian state."""
    qubits: Qubits | None = None
    """The qubit on which each bit was read, or on which the circuit starts; bit 0 first."""
    covariance: str | None = None
    """A full covariance of the data, or its diagonal, as FILE or FILE:KEY."""
    correlated: bool = False
    """With events: work out that covariance from the objects that share an event."""

    def _sources(self) -> tuple[str, ...]:
        return (*super()._sources(), "state", "circuit")

    @model_validator(mode="after")
    def _run_settings(self) -> Self:
        self.only_with("state", "sigma")
        self.only_with("events", "correlated")
        if self.correlated and self.covariance:
            raise problem_at(
                "correlated", "This makes a covariance. Leave out the one or the other."
            )
        return self


class BackgroundConfig(SpectrumConfig):
    """A histogram as above, subtracted from the data."""

    name: Label
    """Its sources are NAME_stat and NAME_norm."""
    scale: NonNegative = 1.0
    """Multiplies the histogram."""
    scale_error: NonNegative = 0.0
    """The absolute uncertainty of the scale."""
    fraction: Numbers | None = None
    """In place of a histogram: its share of the data, flat or by bin."""

    def _sources(self) -> tuple[str, ...]:
        return (*super()._sources(), "fraction")


class Shift(Section):
    """One side of a variation, or one member of an ensemble."""

    response: ResponseConfig | None = None
    """Replaces the response."""
    backgrounds: dict[str, SpectrumConfig] = Field(default_factory=dict)
    """Replaces the histograms of backgrounds, by name."""
    measured: SpectrumConfig | None = None
    """Replaces the data."""
    reweight: str | None = None
    """Take the response reweighted to this truth histogram."""
    replace: dict[str, str] = Field(default_factory=dict)
    """Take the response and the backgrounds with some text of their files and keys replaced."""
    branches: dict[str, Formula] = Field(default_factory=dict)
    """Fill them with some branches replaced by expressions."""
    weight: Formula | None = None
    """Fill them with this further weight on each event."""

    @property
    def is_derived(self) -> bool:
        """Whether it is made from the nominal inputs."""
        return bool(self.replace or self.branches or self.weight or self.reweight)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.is_derived == bool(self.response or self.backgrounds or self.measured):
            raise QunfoldError(
                "Give a response, backgrounds or measured; or else replace, branches, weight or "
                "reweight."
            )
        return self


class VariationConfig(Section):
    """A systematic variation, with up and perhaps down, or with an ensemble."""

    name: Label
    """The name of its source."""
    up: Shift | None = None
    """The change."""
    down: Shift | None = None
    """The opposite change, if it is not one-sided."""
    ensemble: Annotated[list[Shift], Field(min_length=1)] | Shift | None = None
    """The members, such as universes or replicas; or one pattern for all, with for_each."""
    for_each: list[Text] | str | None = None
    """What each {} below stands for: a list, a range such as 1..20, or a FILE:KEY with one *."""
    applies_to: Words | None = None
    """What is derived: response, backgrounds by name, and measured. Default: all but measured."""

    @property
    def shifts(self) -> dict[str, Shift]:
        """The sides or members, by the name of their folder in inputs.root."""
        if self.ensemble is None:
            return {key: side for key, side in (("up", self.up), ("down", self.down)) if side}
        members = self.ensemble if isinstance(self.ensemble, list) else [self.ensemble]
        return {f"member_{number}": member for number, member in enumerate(members)}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.one_of("up", "ensemble")
        self.only_with("up", "down")
        if self.for_each is not None and self.up and "{}" not in self.name:
            raise problem_at("name", "With for_each, the name needs a {} to tell them apart.")
        if self.ensemble and len(self.shifts) < 2 and self.for_each is None:
            raise problem_at("ensemble", "This needs two or more members, or for_each.")
        if len({shift.is_derived for shift in self.shifts.values()}) > 1:
            raise QunfoldError("Derive all sides or members from the nominal inputs, or none.")
        return self


class SourceConfig(Section):
    """A source at the level of the result, from exactly one of up, covariance and relative."""

    name: Label
    """The name of the source."""
    up: Numbers | None = None
    """The signed shift of each bin."""
    down: Numbers | None = None
    """That on the other side."""
    nominal: Numbers | None = None
    """With this, up and down are varied results, whose relative change from it is taken."""
    covariance: str | None = None
    """A matrix over the flat bins, or its diagonal, as FILE[:KEY]."""
    relative: Numbers | None = None
    """Its size as a share of the values, flat or by bin."""
    correlated: bool = True
    """Whether all bins move together, or each by itself."""
    units: Annotated[str, Among("entries", "cross_section", "relative")] = "entries"
    """Those of up, down and covariance. A cross section is per bin width, as the result is."""
    for_each: list[Text] | str | None = None
    """What each {} stands for, as for a variation."""

    @property
    def parts(self) -> dict[str, object]:
        """The numbers that were given, or where they are."""
        keys = self.given("up", "down", "nominal", "covariance", "relative")
        return {key: getattr(self, key) for key in keys}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.one_of("up", "covariance", "relative")
        self.only_with("up", "down", "nominal")
        self.only_with("up relative", "correlated")
        if self.given("units") and self.given("relative", "nominal"):
            raise problem_at("units", "This source is relative, and has no units.")
        if self.for_each is not None and "{}" not in self.name:
            raise problem_at("name", "With for_each, the name needs a {} to tell them apart.")
        return self
