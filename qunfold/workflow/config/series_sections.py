"""The config's sections for a series of circuits, its observables, and a sector."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from qunfold.core.errors import QunfoldError, located
from qunfold.readout.observables import Term, name_of, to_terms
from qunfold.readout.sectors import Sector
from qunfold.workflow.config.fields import (
    Among,
    Count,
    Name,
    Qubits,
    Real,
    Section,
    Whole,
    Words,
    listed,
    problem_at,
)
from qunfold.workflow.config.input_sections import SpectrumConfig

_LETTERS = "IXYZ01"
Reals = Annotated[
    list[Real],
    Field(min_length=1),
    BeforeValidator(listed, json_schema_input_type=list[float] | float),
]


class ChargeConfig(Section):
    """A condition on some of the bits."""

    bits: Annotated[list[Whole], Field(min_length=1)]
    """Counted in the measured string, from 0 on the right."""
    value: Whole
    """Their number of ones, or its parity."""


class SectorConfig(Section):
    """The strings that conserved charges allow. All conditions must hold."""

    ones: Whole | list[ChargeConfig] | None = None
    """The number of ones, or a list of conditions on subsets."""
    parity: Whole | list[ChargeConfig] | None = None
    """0 for an even number of ones and 1 for an odd one, or such a list."""
    strings: Words | None = None
    """All the strings that are allowed."""

    def build(self) -> Sector:
        """The sector itself."""
        return Sector(_by_bits(self.ones), parity=_by_bits(self.parity), strings=self.strings)

    @model_validator(mode="after")
    def _is_a_sector(self) -> Self:
        self.build()
        return self


def _by_bits(given: int | list[ChargeConfig] | None) -> Any:
    if not isinstance(given, list):
        return given
    if len({tuple(charge.bits) for charge in given}) < len(given):
        raise QunfoldError("One list of bits stands twice. Keep one.")
    return {tuple(charge.bits): charge.value for charge in given}


class SeriesConfig(Section):
    """Steps from exactly one of measurements, circuits and circuit. It replaces `measured`."""

    measurements: Annotated[list[SpectrumConfig], Field(min_length=1)] | None = None
    """The counts of each step: a file, or any histogram as under `truth`."""
    circuits: Annotated[list[str], Field(min_length=1)] | None = None
    """An OpenQASM or QPY file for each step."""
    circuit: str | None = None
    """One such file, with `parameters` to sweep, or with a `step` to repeat after it."""
    parameters: dict[str, Reals] | None = None
    """By name, a value for each step, or one for all."""
    step: str | None = None
    """A circuit that is appended so many times, such as one Trotter step."""
    repeats: Annotated[list[Annotated[Whole, Field(le=10_000)]], Field(min_length=1)] | None = None
    """For each step of the series, how often."""
    coordinate: list[Real] | None = None
    """A number for each step. Default: the repeats, the one swept parameter, or 0, 1, 2."""
    title: str = "Step"
    """That of the coordinate, for figures and tables."""
    shots: Count = 8192
    """For each step and basis."""
    qubits: Qubits | None = None
    """The qubit on which each bit was read, or on which the circuits start; bit 0 first."""

    @property
    def _swept(self) -> list[list[float]]:
        return [values for values in (self.parameters or {}).values() if len(values) > 1]

    @property
    def length(self) -> int:
        """The number of steps."""
        lists: list[Any] = [self.measurements, self.circuits, self.repeats, *self._swept]
        return next((len(listed) for listed in lists if listed), 1)

    @property
    def positions(self) -> Sequence[float]:
        """The coordinate of each step."""
        swept = self._swept[0] if len(self._swept) == 1 else None
        return self.coordinate or self.repeats or swept or range(self.length)

    def parameters_at(self, step: int) -> dict[str, float]:
        """The values of one step."""
        return {
            name: values[step % len(values)] for name, values in (self.parameters or {}).items()
        }

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.one_of("measurements", "circuits", "circuit")
        self.only_with("circuit circuits", "parameters", "shots")
        self.only_with("circuit", "step")
        self.only_with("step", "repeats")
        self.only_with("repeats", "step")
        if any(len(values) != self.length for values in self._swept):
            raise problem_at(
                "parameters", f"Give each one value, or one for each of {self.length} steps."
            )
        if len(self.positions) != self.length or self.coordinate == []:
            raise problem_at("coordinate", f"Give one number for each of the {self.length} steps.")
        return self


@dataclass(frozen=True)
class Observables:
    """What one entry of `observables` stands for. `sites` is None unless there is one for each."""

    name: str
    labels: list[str]
    terms: list[list[Term]]
    sites: list[int] | None


class ObservableConfig(Section):
    """From exactly one of terms and each. A string alone is its terms."""

    name: Name | None = None
    """For tables and figures. Default: its letters."""
    terms: str | dict[str, Real] | None = None
    """A string of I, X, Y, Z, 0 and 1 with bit 0 rightmost, or {string: coefficient}."""
    each: str | dict[str, Real] | None = None
    """The same for a few neighbours. It is put at every site, with its last letter on that bit."""
    sites: Annotated[list[Whole], Field(min_length=1)] | None = None
    """With each: the bits at which to put it. Default: all at which it fits."""
    scale: Reals = [1.0]
    """Multiplies it. With each, a list starts at site 0 and repeats along the chain."""
    offset: Reals = [0.0]
    """Is added to it, in the same way."""
    combine: Annotated[str, Among("sum", "mean")] | None = None
    """With each: give this over the sites, in place of one value for each."""

    @model_validator(mode="before")
    @classmethod
    def _letters_alone(cls, data: object) -> object:
        return {"terms": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.one_of("terms", "each")
        self.only_with("each", "sites", "combine")
        if self.terms and len(self.scale) + len(self.offset) > 2:
            raise QunfoldError("With `terms`, scale and offset are one number each.")
        return self

    def _at_site(self, terms: list[Term], site: int) -> list[Term]:
        scale, offset = (values[site % len(values)] for values in (self.scale, self.offset))
        moved = [
            Term(scale * c, tuple((bit + site, x) for bit, x in letters)) for c, letters in terms
        ]
        return moved + [Term(offset, ())] * bool(offset)

    def at_width(self, width: int) -> Observables:
        """Written out for so many bits."""
        if self.each is None:
            terms = self._at_site(to_terms(self.terms, width, _LETTERS), 0)
            name = self.name or name_of(terms, width)
            return Observables(name, [name], [terms], None)
        pairs = {self.each: 1.0} if isinstance(self.each, str) else self.each
        pattern = [t for text, c in pairs.items() for t in to_terms({text: c}, len(text), _LETTERS)]
        last = width - max(map(len, pairs), default=width + 1)
        sites, name = self.sites or list(range(last + 1)), self.name or "+".join(pairs)
        if not sites or max(sites) > last or len(set(sites)) < len(sites):
            raise QunfoldError(
                f"{name!r} does not fit {width} bits at those sites, each taken once."
            )
        each = [self._at_site(pattern, site) for site in sites]
        if self.combine is None:
            return Observables(name, [f"{name} {site}" for site in sites], each, sites)
        weight = 1 / len(sites) if self.combine == "mean" else 1.0
        summed = [Term(weight * c, letters) for terms in each for c, letters in terms]
        return Observables(name, [name], [summed], None)


def observables_at(sections: Sequence[ObservableConfig], width: int) -> list[Observables]:
    """All entries, written out."""
    with located("observables"):
        written = [section.at_width(width) for section in sections]
        names = Counter(label for family in written for label in {family.name, *family.labels})
        for name in (name for name, count in names.items() if count > 1):
            raise QunfoldError(f"The name {name!r} stands twice. Give each its own `name`.")
    return written
