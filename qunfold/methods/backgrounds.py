"""Backgrounds, as users state them and as they lie on the data's bins."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from qunfold.core.arrays import Array, real_number
from qunfold.core.errors import check_name, located
from qunfold.core.histogram import HistogramLike
from qunfold.core.spectrum import Spectrum
from qunfold.response.measured import MeasuredLike, to_measured, with_variances
from qunfold.response.response import Response


@dataclass(frozen=True, eq=False)
class Background:
    """A histogram to subtract from the data.

    Args:
        histogram: the background on the measured bins, in any form that the data may have.
        scale: multiplies it, as the data's luminosity over the simulation's does.
        scale_error: the absolute uncertainty of `scale`.
        name: the result gains the sources `<name>_stat` and, with a scale error, `<name>_norm`.
        variances: the sum of squared weights in each bin, for a `histogram` that is an array.
    """

    histogram: MeasuredLike = field(repr=False)
    scale: float = 1.0
    scale_error: float = 0.0
    name: str = "background"
    variances: HistogramLike | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_name(self.name)
        real_number(self.scale, f"The scale of {self.name!r}")
        real_number(self.scale_error, f"The scale_error of {self.name!r}")


# Backgrounds, plain histograms in their place, or {name: histogram}.
BackgroundsLike: TypeAlias = (
    Background | MeasuredLike | Sequence[Background | MeasuredLike] | Mapping[str, MeasuredLike]
)


def to_backgrounds(given: object, response: Response) -> tuple[Background, ...]:
    """The one way in for backgrounds. Each comes out named, and with a typed histogram."""
    if isinstance(given, Mapping):
        given = [Background(histogram, name=name) for name, histogram in given.items()]
    backgrounds = []
    for place, item in enumerate(given if isinstance(given, list | tuple) else [given], 1):
        named = (
            item if isinstance(item, Background) else Background(item, name=f"background{place}")
        )
        what = f"The background {named.name!r}"
        histogram = response._aligned(to_measured(named.histogram, what), what)
        if named.variances is not None:
            with located(what):
                histogram = with_variances(histogram, named.variances)
        backgrounds.append(replace(named, histogram=histogram, variances=None))
    return tuple(backgrounds)


@dataclass(frozen=True, eq=False)
class BinnedBackground:
    """A background on the bins of the data, before its scale is applied."""

    name: str
    spectrum: Spectrum
    scale: float
    scale_error: float

    @property
    def scaled(self) -> Spectrum:
        """What is subtracted, with its statistics."""
        unscaled = self.spectrum
        return Spectrum(
            self.scale * unscaled.values, self.scale**2 * unscaled.variances, unscaled.binning
        )

    @property
    def normalisation_shift(self) -> Array:
        """How that changes when the scale moves by its uncertainty."""
        return self.scale_error * self.spectrum.values
