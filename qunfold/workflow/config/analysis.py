"""The top of the config, version 1, and the checks across its sections."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from qunfold.core.errors import QunfoldError, suggest
from qunfold.readout.sectors import Sector
from qunfold.uncertainty.settings import check_source_names
from qunfold.workflow.config.device_sections import DeviceConfig, GateNoiseConfig
from qunfold.workflow.config.fields import (
    Among,
    Count,
    Label,
    Name,
    NonNegative,
    Positive,
    Real,
    Section,
    Whole,
    Words,
    listed,
    problem_at,
)
from qunfold.workflow.config.input_sections import (
    BackgroundConfig,
    MeasuredConfig,
    PredictionConfig,
    RebinConfig,
    ResponseConfig,
    SourceConfig,
    SpectrumConfig,
    VariationConfig,
)
from qunfold.workflow.config.series_sections import ObservableConfig, SectorConfig, SeriesConfig
from qunfold.workflow.config.unfolding_sections import (
    HepdataConfig,
    NonClosureConfig,
    PlotsConfig,
    UnfoldingConfig,
)

VERSION = 1
_NOT_OF_A_SERIES = (
    *("measured", "more_measurements", "more_spectra", "truth", "predictions", "backgrounds"),
    *("unfoldings", "expectations", "rebin", "cross_section", "normalize", "pseudo_experiments"),
    *("blind", "groups", "sources", "review"),
)
_LOOK_OF_EACH_SPECTRUM = ("axis_titles", "y_title", "x_range", "y_range", "ratio_range")


class CrossSectionConfig(Section):
    """Adds NAME_cross_section to each unfolding: contents over bin width and luminosity."""

    luminosity: Positive
    """The integrated luminosity."""
    luminosity_error: NonNegative = 0.0
    """Its absolute uncertainty."""
    label: str = ""
    """The y label of its figure."""


class NormalizeConfig(Section):
    """How the shape is normalised, in place of `true`."""

    per: (
        Annotated[list[Whole], BeforeValidator(listed, json_schema_input_type=list[int] | int)]
        | None
    ) = None
    """The axes, counted from 0, each of whose bins is a slice that sums to one by itself."""
    density: bool = True
    """Divide by the bin widths along the other axes."""


class ExperimentsConfig(Section):
    """Pseudo-experiments on the truth, for bias, pulls and coverage."""

    count: Annotated[Count, Field(ge=2)] = 100
    """How many."""
    unfoldings: Words | None = None
    """Which unfoldings to test. Default: all."""


class ParallelConfig(Section):
    """Dask, from exactly one of these."""

    workers: Annotated[Count, Field(le=1024)] | None = None
    """Local worker processes."""
    scheduler: str | None = None
    """The address of a running scheduler."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        return self.one_of("workers", "scheduler")


class FurtherSpectrum(Section):
    """Another spectrum, with the keys of the first. It shares the variations that are derived."""

    response: ResponseConfig
    """What the instrument does."""
    measured: MeasuredConfig
    """The data."""
    rebin: RebinConfig | None = None
    """Merge bins before unfolding."""
    truth: PredictionConfig | None = None
    """The truth, where it is known."""
    predictions: dict[Label, PredictionConfig] = Field(default_factory=dict)
    """Expected true entries by name."""
    backgrounds: list[BackgroundConfig] = Field(default_factory=list)
    """What to subtract. The scales of those of one name are correlated."""
    variations: list[VariationConfig] = Field(default_factory=list)
    """Its own variations. Those of one name are correlated."""
    sources: list[SourceConfig] = Field(default_factory=list)
    """Its uncertainties at the level of the result. Shifts of one name are correlated."""
    unfoldings: Annotated[list[UnfoldingConfig], Field(min_length=1)] | None = None
    """Default: those of the first spectrum. Those of one name are joined."""
    plots: PlotsConfig = PlotsConfig()
    """What differs in its figures. Titles and ranges are not taken from the first."""


class Config(Section):
    """An analysis. Paths are relative to the config file."""

    version: Whole = VERSION
    """The version of this format."""
    name: Name | None = None
    """Outputs go to histograms/NAME. Default: the name of the config file."""
    title: str = ""
    """The heading of the report."""
    seed: Whole = 0
    """Of every random draw."""
    blind: bool = False
    """Give the scans and choices, and no unfolded value."""
    device: DeviceConfig | None = None
    """Where circuits are run."""
    response: ResponseConfig
    """What the instrument does."""
    measured: MeasuredConfig = MeasuredConfig.model_construct()
    """The data. Required, unless there is a `series`."""
    series: SeriesConfig | None = None
    """Many circuits or files along a coordinate such as time, for expectation values."""
    observables: list[ObservableConfig] = Field(default_factory=list)
    """What to give at each step of the series."""
    sector: SectorConfig | None = None
    """Give distributions and expectation values inside this sector, and the share outside."""
    rebin: RebinConfig | None = None
    """Merge bins before unfolding."""
    more_measurements: dict[Name, SpectrumConfig] = Field(default_factory=dict)
    """Further data by name, for the same response and backgrounds. Saved as UNFOLDING_NAME."""
    truth: PredictionConfig | None = None
    """The truth, where it is known. A state or circuit brings its own."""
    predictions: dict[Label, PredictionConfig] = Field(default_factory=dict)
    """Expected true entries by name, drawn and tested against each result."""
    backgrounds: list[BackgroundConfig] = Field(default_factory=list)
    """What to subtract."""
    variations: list[VariationConfig] = Field(default_factory=list)
    """Systematic variations."""
    sources: list[SourceConfig] = Field(default_factory=list)
    """Uncertainties that are known at the level of the result."""
    groups: dict[Label, Words] = Field(default_factory=dict)
    """Sources to add up in tables and figures, as {group: names, or patterns with *}."""
    spectrum: Name = "main"
    """The name of this first spectrum among several."""
    more_spectra: dict[Name, FurtherSpectrum] = Field(default_factory=dict)
    """Further spectra by name. Saved as NAME_UNFOLDING, and all together as UNFOLDING_joint."""
    joint_covariance: str | None = None
    """Of the data of all spectra, as FILE or FILE:KEY. Data from events bring their own."""
    ratios: dict[Name, Annotated[list[str], Field(min_length=2, max_length=2)]] = Field(
        default_factory=dict
    )
    """As {NAME: [numerator, denominator]} of two spectra. Saved as UNFOLDING_NAME."""
    gate_noise: GateNoiseConfig | None = None
    """Adds the source gate_noise."""
    unfoldings: Annotated[list[UnfoldingConfig], Field(min_length=1)] = [UnfoldingConfig()]
    """Default: one with IBU."""
    expectations: list[str | dict[str, Real]] = Field(default_factory=list)
    """Strings of I, Z, 0 and 1, or sums of them as {string: coefficient}."""
    cross_section: CrossSectionConfig | None = None
    """Derive differential cross sections."""
    normalize: bool | NormalizeConfig = False
    """Adds NAME_shape to each unfolding: the normalised shape."""
    review: bool = False
    """Put each unfolding through the standard checks."""
    universality: bool = False
    """Test a full calibration for shared and independent flip rates."""
    pseudo_experiments: ExperimentsConfig | None = None
    """Check bias, pulls and coverage."""
    exports: list[Annotated[str, Among("csv", "uhi", "hepdata", "yoda", "latex")]] = Field(
        default_factory=list
    )
    """Further formats, written into exports/."""
    hepdata: HepdataConfig = HepdataConfig()
    """What that export says of the results."""
    plots: PlotsConfig = PlotsConfig()
    """The look of figures."""
    parallel: ParallelConfig | None = None
    """Run on Dask."""

    @field_validator("version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if version != VERSION:
            raise QunfoldError(
                f"This qunfold reads version {VERSION}, not {version}. Upgrade it for a newer "
                "config."
            )
        return version

    @property
    def spectra(self) -> list[str]:
        """The names of all spectra."""
        return [self.spectrum, *self.more_spectra]

    def prefix(self, spectrum: str) -> str:
        """What the names of a spectrum's results start with."""
        return f"{spectrum}_" if spectrum in self.more_spectra else ""

    def part(self, spectrum: str) -> Self:
        """The analysis of one spectrum."""
        if spectrum not in self.more_spectra:
            return self
        of_spectrum = self.more_spectra[spectrum]
        plots = {
            key: getattr(of_spectrum.plots, key)
            for key in (*of_spectrum.plots.model_fields_set, *_LOOK_OF_EACH_SPECTRUM)
        }
        section = self.cross_section
        return self.model_copy(
            update=dict(of_spectrum)
            | {
                "spectrum": spectrum,
                "more_spectra": {},
                "more_measurements": {},
                "ratios": {},
                "unfoldings": of_spectrum.unfoldings or self.unfoldings,
                "plots": self.plots.model_copy(update=plots),
                "cross_section": section and section.model_copy(update={"label": ""}),
                "pseudo_experiments": of_spectrum.truth and self.pseudo_experiments,
            }
        )

    @property
    def closure_truths(self) -> dict[str, SpectrumConfig]:
        """The truths for closure tests, by the name of their unfolding."""
        return {
            unfolding.title: unfolding.nonclosure.truth
            for unfolding in self.unfoldings
            if isinstance(unfolding.nonclosure, NonClosureConfig) and unfolding.nonclosure.truth
        }

    @property
    def calibrations(self) -> list[ResponseConfig]:
        """The responses that are calibrated on the device."""
        shifts = [s.response for v in self.variations for s in v.shifts.values() if s.response]
        return [response for response in [self.response, *shifts] if response.circuits]

    @property
    def built_sector(self) -> Sector | None:
        """The sector as Python takes it."""
        return self.sector.build() if self.sector else None

    @property
    def measures_circuits(self) -> bool:
        """Whether the data come from the device."""
        if self.series:
            return not self.series.measurements
        return bool(self.measured.given("state", "circuit"))

    @property
    def runs_circuits(self) -> bool:
        """Whether any input comes from the device."""
        return self.measures_circuits or bool(self.calibrations)

    @model_validator(mode="after")
    def _series_stands_alone(self) -> Self:
        if not self.series and not self.given("measured"):
            raise problem_at("measured", "This key is missing.")
        self.only_with("series", "observables")
        if self.series and not self.observables:
            raise problem_at("series", "A series needs `observables`.")
        for key in self.given(*_NOT_OF_A_SERIES) if self.series else ():
            raise problem_at(key, "This does not go with a series, which gives its `observables`.")
        if self.series and set(self.exports) - {"csv", "uhi"}:
            raise problem_at("exports", "A series is exported as csv or uhi.")
        return self

    @model_validator(mode="after")
    def _calibrations_can_be_taken(self) -> Self:
        is_twirled = self.response.twirled or (self.device and self.device.twirl)
        for key in self.given("gate_noise", "universality") if is_twirled else ():
            raise problem_at(key, "This is about prepared ones, and a twirl prepares only zeros.")
        for section in self.calibrations:
            if (
                section.circuits
                and section.circuits.drift
                and not (section is self.response and self.measures_circuits)
            ):
                raise problem_at(
                    "response", "`drift` is for the response of circuits that are run."
                )
        if (
            self.response.twirled
            and self.measures_circuits
            and not (self.device and self.device.twirl)
        ):
            raise problem_at("response", "This is twirled, so the device needs `twirl` too.")
        return self

    @model_validator(mode="after")
    def _sections_fit_together(self) -> Self:
        if self.runs_circuits != (self.device is not None):
            raise problem_at(
                "device",
                "Circuits and states need a device, and a device needs circuits or a state.",
            )
        if (
            self.gate_noise
            and self.gate_noise.method == "extrapolation"
            and not self.response.circuits
        ):
            raise problem_at(
                "gate_noise",
                "Extrapolation runs a second calibration, so the response needs `circuits`.",
            )
        if self.pseudo_experiments and not (self.truth or self.measured.given("state", "circuit")):
            raise problem_at("pseudo_experiments", "These need a `truth`.")
        if self.more_measurements and (self.measured.covariance or self.measured.correlated):
            raise problem_at(
                "more_measurements",
                "The `covariance` or `correlated` of `measured` belongs to one measurement. Give "
                "each its own config, or list them under more_spectra.",
            )
        if self.expectations and (self.backgrounds or self.measured.covariance):
            raise problem_at(
                "expectations",
                "These come from the raw shots, and cannot take backgrounds or a covariance. "
                "Leave out the one or the other.",
            )
        return self

    @model_validator(mode="after")
    def _units_are_known(self) -> Self:
        for part in map(self.part, self.spectra):
            curves = [*part.predictions.values(), *filter(None, [part.truth])]
            in_picobarn = [curve.cross_section for curve in curves]
            in_picobarn += [source.units == "cross_section" for source in part.sources]
            if any(in_picobarn) and not self.cross_section:
                raise problem_at("cross_section", "A prediction or a source needs the luminosity.")
            if any(curve.shape_only for curve in curves) and not self.normalize:
                raise problem_at("predictions", "`shape_only` needs `normalize`.")
        return self

    @model_validator(mode="after")
    def _spectra_fit_together(self) -> Self:
        self.only_with("more_spectra", "joint_covariance", "ratios")
        if self.hepdata.model_fields_set and "hepdata" not in self.exports:
            raise problem_at("hepdata", "This applies only with `exports: [hepdata]`.")
        if self.more_spectra and (
            self.device or self.expectations or self.universality or self.sector
        ):
            raise problem_at("more_spectra", "These are for collider spectra, and not for qubits.")
        if self.spectrum in self.more_spectra:
            raise problem_at("more_spectra", f"The first spectrum is named {self.spectrum!r} too.")
        for name, pair in self.ratios.items():
            _check_known(("ratios", name), pair, self.spectra)
        for name in self.more_spectra:
            if self.part(name).runs_circuits:
                raise problem_at(("more_spectra", name), "A further spectrum cannot run circuits.")
        return self

    @model_validator(mode="after")
    def _unfoldings_have_own_names(self) -> Self:
        names = [unfolding.title for unfolding in self.unfoldings]
        asked = ["cross_section"] * bool(self.cross_section) + ["shape"] * bool(self.normalize)
        kinds = ["cross_section", "shape", *self.more_measurements, *self.ratios]
        kinds += [
            f"joint{ending}" for ending in ("", "_cross_section", "_shape") if self.more_spectra
        ]
        kinds += [f"{key}_{kind}" for key in self.more_measurements for kind in asked]
        derived = [f"{name}_{kind}" for name in dict.fromkeys(names) for kind in kinds]
        if len(set(derived)) < len(derived):
            raise problem_at("more_measurements", "Two results would get one name. Rename these.")
        for place, unfolding in enumerate(self.unfoldings):
            if unfolding.title in names[:place] + derived:
                raise problem_at(
                    ("unfoldings", place),
                    f"The name {unfolding.title!r} stands twice. Give this one another `name`.",
                )
            if unfolding.marginal and self.more_measurements:
                raise problem_at(
                    ("unfoldings", place, "marginal"), "This cannot be used with more_measurements."
                )
            others = (
                unfolding.nonclosure.methods
                if isinstance(unfolding.nonclosure, NonClosureConfig)
                else None
            )
            _check_known(("unfoldings", place, "nonclosure"), others, names)
        _check_known(
            ("pseudo_experiments", "unfoldings"),
            self.pseudo_experiments.unfoldings if self.pseudo_experiments else None,
            names,
        )
        return self

    @model_validator(mode="after")
    def _sources_have_own_names(self) -> Self:
        backgrounds = [background.name for background in self.backgrounds]
        for place, variation in enumerate(self.variations):
            for shift in variation.shifts.values():
                _check_known(("variations", place), list(shift.backgrounds), backgrounds)
        try:
            check_source_names(
                backgrounds,
                [v.name for v in self.variations]
                + [s.name for s in self.sources]
                + ["gate_noise"] * bool(self.gate_noise),
            )
        except QunfoldError as error:
            raise problem_at(
                (self.given("sources", "variations") or ["backgrounds"])[0], str(error)
            ) from None
        return self


def _check_known(place: tuple[str | int, ...], used: list[str] | None, known: list[str]) -> None:
    for name in used or []:
        if name not in known:
            raise problem_at(place, f"There is nothing named {name!r}. {suggest(name, known)}")
