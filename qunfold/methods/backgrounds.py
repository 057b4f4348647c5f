"""Backgrounds, as users state them and as they lie on the data's bins."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from qunfold.core.arrays import Array, real_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, check_name, located
from qunfold.core.histogram import Histogram, HistogramLike, to_fraction
from qunfold.core.spectrum import Spectrum
from qunfold.response.measured import MeasuredLike, on_bins, to_measured, with_variances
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
        fraction: in place of a histogram, the share of the data that is background: one number, or
            one for each bin. Its `variances` are those of the shares.
    """

    histogram: MeasuredLike | None = field(default=None, repr=False)
    scale: float = 1.0
    scale_error: float = 0.0
    name: str = "background"
    variances: HistogramLike | None = field(default=None, repr=False, kw_only=True)
    fraction: HistogramLike | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_name(self.name)
        if (self.histogram is None) == (self.fraction is None):
            raise QunfoldError(f"The background {self.name!r} needs a histogram or a fraction.")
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
        if named.fraction is not None:
            backgrounds.append(named)
            continue
        histogram = response._aligned(to_measured(named.histogram, what), what)
        if named.variances is not None:
            with located(what):
                histogram = with_variances(histogram, named.variances)
        backgrounds.append(replace(named, histogram=histogram, variances=None))
    return tuple(backgrounds)


@dataclass(frozen=True, eq=False)
class BinnedBackground:
    """A background on the bins of the data, before its scale is applied.

    Attributes:
        is_fraction: it has been taken off the data already, and only its uncertainties are left.
        is_free: a likelihood fits its scale, without a constraint.
    """

    name: str
    spectrum: Spectrum
    scale: float
    scale_error: float
    is_fraction: bool = False
    is_free: bool = False

    @property
    def scaled(self) -> Spectrum:
        """What is subtracted, with its statistics."""
        unscaled, scale = self.spectrum, 0.0 if self.is_fraction else self.scale
        return Spectrum(
            scale * unscaled.values, self.scale**2 * unscaled.variances, unscaled.binning
        )

    @property
    def normalisation_shift(self) -> Array:
        """How that changes when the scale moves by its uncertainty."""
        return self.scale_error * self.spectrum.values


def shares_of(background: Background, binning: Binning) -> Spectrum:
    """The fraction in each bin, before its scale is applied. Without variances it is exact."""
    what = f"The fraction of {background.name!r}"
    given = to_fraction(background.fraction, what)
    assert given is not None
    given = given if given.sides else Histogram.of_array(np.full(binning.size, given.values))
    if background.variances is not None:
        with located(what):
            given = given.with_variances(background.variances)
    shares = on_bins(given, binning, what)
    return replace(shares, variances=shares.variances * (not given.is_unweighted))


def kept_share(backgrounds: Sequence[Background], binning: Binning) -> Array | float:
    """What the backgrounds that are fractions leave of each bin of the data."""
    fractions = (item for item in backgrounds if item.fraction is not None)
    shares = [item.scale * shares_of(item, binning).values for item in fractions]
    if shares and (np.min(shares) < 0 or np.sum(shares, axis=0).max() >= 1):
        raise QunfoldError(
            "The backgrounds' fractions of the data must not be negative, and must add up to less "
            "than 1. Do not give them in percent."
        )
    return 1.0 - sum(shares)
