"""The data, backgrounds and variations of a call, all put on the same measured bins."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from qunfold.core.arrays import Array, falling
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, located, suggest
from qunfold.core.histogram import Histogram, HistogramLike
from qunfold.core.matrix_checks import matrix_of, to_covariance
from qunfold.core.plausibility import covariance_notes
from qunfold.core.spectrum import Spectrum
from qunfold.methods.backgrounds import Background, BinnedBackground, kept_share, shares_of
from qunfold.methods.problem import Problem
from qunfold.readout import bits
from qunfold.readout.counts import Counts
from qunfold.readout.keys import parse_keys
from qunfold.readout.sectors import SectorShare
from qunfold.response.matrix import MatrixModel
from qunfold.response.measured import (
    Measured,
    MeasuredLike,
    at_fixed_shots,
    on_bins,
    on_strings,
    scaled,
    strings_with_variances,
    to_measured,
)
from qunfold.response.rebinning import covariance_onto, histogram_onto, response_onto
from qunfold.response.response import Response
from qunfold.response.sums import with_truth
from qunfold.uncertainty.variations import Side
from qunfold.unfolding.diagnostics.input_warnings import is_without_shots, variance_notes

# Puts a histogram on those bins. Its second argument names the histogram in messages.
Placing: TypeAlias = Callable[[MeasuredLike, str], Spectrum]


@dataclass(frozen=True, eq=False)
class Histograms:
    """What a call gives on the measured side, each still on the bins that it came with."""

    measured: Measured
    covariance: HistogramLike | None
    backgrounds: tuple[Background, ...]
    variations: Mapping[str, Sequence[Side]]

    @property
    def lacks_shots(self) -> bool:
        """Whether the data are probabilities of which nothing says how precise they are."""
        return self.covariance is None and is_without_shots(self.measured)

    def scaled(self, shots: float) -> Histograms:
        """Probabilities as so many shots."""
        backgrounds = tuple(replace(item, scale=item.scale * shots) for item in self.backgrounds)
        return replace(self, measured=scaled(self.measured, shots), backgrounds=backgrounds)

    def rebinned(self, response: Response) -> Histograms:
        """With finer, nested bins merged into those of the response."""
        measured, true = response._measured, response._true

        def merged(given: MeasuredLike, what: str) -> Measured:
            typed = to_measured(given, what)
            with located(what):
                return histogram_onto(typed, measured) if isinstance(typed, Histogram) else typed

        def of_side(side: Side) -> Side:
            with located(side.place):
                varied = side.response and response_onto(side.response, measured, true)
                named = side.backgrounds.items()
                backgrounds = {name: merged(h, f"The background {name!r}") for name, h in named}
                data = side.measured and merged(side.measured, "The varied data")
            return replace(side, response=varied, backgrounds=backgrounds, measured=data)

        data, covariance = merged(self.measured, "The measured histogram"), self.covariance
        if covariance is not None and isinstance(self.measured, Histogram):
            matrix = matrix_of(covariance, measured, "measured_covariance")
            covariance = covariance_onto(matrix, self.measured, measured)
        backgrounds = tuple(
            item
            if item.histogram is None
            else replace(item, histogram=merged(item.histogram, f"The background {item.name!r}"))
            for item in self.backgrounds
        )
        variations = {name: list(map(of_side, sides)) for name, sides in self.variations.items()}
        return Histograms(data, covariance, backgrounds, variations)


def on_all_bins(
    inputs: Histograms,
    response: Response,
    fakes: str | float,
    sector: SectorShare | None,
    may_be_empty: bool,
) -> tuple[Problem, list[str]]:
    """The problem on every measured bin, and what had to be assumed."""
    true, (data, notes) = response._true, _all_bins(inputs, response)
    if inputs.covariance is None:
        notes += variance_notes(data, "The measured histogram", "which are taken as Poisson")
        data = data.with_all_variances()
    if not may_be_empty and not data.values.any():
        raise QunfoldError("The measured histogram is empty. Check its file and its ranges.")
    if inputs.covariance is not None:
        matrix = to_covariance(inputs.covariance, data.binning, "measured_covariance")
        given = inputs.measured
        if isinstance(given, Histogram) and given.tells_variances:
            notes += covariance_notes(matrix, data.variances)
        data = data.with_covariance(matrix)
    # The data can tell what bins are that the response only counts.
    is_untold = true.is_plain and response._measured.is_plain
    if true.size == data.binning.size and (is_untold or data.binning.width):
        true = data.binning
    if true.width is not None:
        notes += response._check_qubits()

    def place(histogram: MeasuredLike, what: str) -> Spectrum:
        return on_bins(histogram, data.binning, what)

    bare = Problem(data, response._model, true, fakes, fine=response._fine, sector=sector)
    problem = _completed(bare, inputs, data.binning, place)
    for item in (item for item in problem.backgrounds if not item.is_fraction):
        notes += variance_notes(item.spectrum, f"The background {item.name!r}", "taken as exact")
    return problem, notes


def _all_bins(inputs: Histograms, response: Response) -> tuple[Spectrum, list[str]]:
    measured = inputs.measured
    if isinstance(measured, Counts):
        counts, notes = response._bit_counts(measured)
        return at_fixed_shots(counts), notes
    data = on_bins(measured, response._measured, "The measured histogram")
    if measured.is_bare and inputs.covariance is None and data.values.min() < 0:
        raise QunfoldError(
            f"The measured counts are negative in bins {data.binning.name_bins(data.values < 0)}, "
            "and a bare array is Poisson. Give a histogram with variances, a measured_covariance, "
            "or backgrounds."
        )
    return data, []


def on_listed_strings(
    inputs: Histograms,
    response: Response,
    requested: str | Iterable[str],
    fakes: str | float,
    sector: SectorShare | None,
) -> tuple[Problem, list[str]]:
    """The same on the strings that any input fills."""
    if any(side.measured for sides in inputs.variations.values() for side in sides):
        raise QunfoldError("The data can be varied on all bins only, which is up to ten qubits.")
    states = Binning.of_bits(response._readout.width)
    counts, notes = response._bit_counts(inputs.measured)
    notes += response._check_qubits()
    covariance = _covariance_of_strings(inputs, counts)
    strings, values = _listed_strings(inputs, counts, covariance)
    listed = Binning(len(strings))
    data = Spectrum(values, values, listed, fixed_total=True)
    if covariance is not None:
        data = data.with_covariance(_matrix_on(strings, *covariance))
    keys = [requested] if isinstance(requested, str) else list(requested)
    with located("strings"):
        named = parse_keys(keys, counts.width) if keys else strings[:0]

    def place(histogram: MeasuredLike, what: str) -> Spectrum:
        contents, variances = strings_with_variances(histogram, counts.width, what)
        return Spectrum(contents.at(strings), variances.at(strings), listed)

    bare = Problem(
        data, response._model, states, fakes, strings=strings, requested=named, sector=sector
    )
    return _completed(bare, inputs, states, place), notes


def _covariance_of_strings(
    inputs: Histograms, counts: bits.BitCounts
) -> tuple[bits.Bits, Array] | None:
    """The user's covariance and its strings: all states, or the observed ones in rising order."""
    if inputs.covariance is None:
        return None
    states, what = Binning.of_bits(counts.width), "measured_covariance"
    matrix = matrix_of(inputs.covariance, states, what)
    if matrix.shape == (len(counts.counts),) * 2:
        return counts.bits, to_covariance(matrix, Binning(len(matrix)), what)
    if matrix.shape != (states.size,) * 2:
        raise QunfoldError(
            f"{what} has shape {matrix.shape}. It must cover the {len(counts.counts)} observed "
            f"strings in numerical order, or all 2^{counts.width} states."
        )
    used = np.flatnonzero(matrix.any(axis=0) | matrix.any(axis=1))
    checked = to_covariance(matrix[np.ix_(used, used)], Binning(len(used)), what)
    return bits.from_indices(used, counts.width), checked


def _matrix_on(strings: bits.Bits, covered: bits.Bits, matrix: Array) -> Array:
    """A matrix over the `covered` strings, on a longer list of them."""
    # Counted from 1, a string that is not among them reads the row of zeros in front.
    places = bits.BitCounts(covered, np.arange(1.0, len(covered) + 1)).at(strings).astype(np.intp)
    return np.pad(matrix, (1, 0))[np.ix_(places, places)]


def _listed_strings(
    inputs: Histograms, counts: bits.BitCounts, covariance: tuple[bits.Bits, Array] | None
) -> tuple[bits.Bits, Array]:
    """Every string that any input fills, by falling count after the subtraction; and the data."""

    def filled(name: str, histogram: MeasuredLike | None) -> bits.BitCounts:
        if histogram is None:
            raise QunfoldError(f"The background {name!r} of bit strings must be given as counts.")
        return on_strings(histogram, counts.width, f"The background {name!r}")

    subtracted = [(item.scale, filled(item.name, item.histogram)) for item in inputs.backgrounds]
    more = [background.bits for _, background in subtracted]
    for sides in inputs.variations.values():
        more += [filled(*named).bits for side in sides for named in side.backgrounds.items()]
    if covariance is not None:
        more.append(covariance[0])
    strings = bits.distinct(np.concatenate([counts.bits, *more]))[0] if more else counts.bits
    values = counts.at(strings) if more else counts.counts
    order = falling(
        values - sum(scale * background.at(strings) for scale, background in subtracted)
    )
    return strings[order], values[order]


def _completed(bare: Problem, inputs: Histograms, measured: Binning, place: Placing) -> Problem:
    """With its backgrounds and variations."""
    backgrounds = tuple(_binned(item, bare.measured, place) for item in inputs.backgrounds)
    kept = kept_share(inputs.backgrounds, measured)
    nominal = replace(
        bare, measured=bare.measured.times(kept), backgrounds=backgrounds, kept_share=kept
    )
    variations: dict[str, list[Problem]] = {name: [] for name in inputs.variations}
    for name, sides in inputs.variations.items():
        for side in sides:
            with located(side.place):
                variations[name].append(_changed(nominal, side, measured, place))
    ensembles = tuple(name for name, sides in inputs.variations.items() if sides[0].is_member)
    return replace(nominal, variations=variations, ensembles=ensembles)


def _binned(item: Background, data: Spectrum, place: Placing) -> BinnedBackground:
    if item.histogram is not None:
        spectrum = place(item.histogram, f"The background {item.name!r}")
    elif data.fixed_total:
        raise QunfoldError(f"The background {item.name!r} of bit strings must be given as counts.")
    else:
        spectrum = shares_of(item, data.binning).times(data.values)
    return BinnedBackground(
        item.name, spectrum, item.scale, item.scale_error, item.histogram is None
    )


def _changed(nominal: Problem, side: Side, measured: Binning, place: Placing) -> Problem:
    known = {background.name: background for background in nominal.backgrounds}
    for name, histogram in side.backgrounds.items():
        if name not in known:
            raise QunfoldError(f"There is no background {name!r}. {suggest(name, known)}")
        if known[name].is_fraction:
            raise QunfoldError(
                f"The background {name!r} is a fraction. Vary it by its scale_error."
            )
        known[name] = replace(known[name], spectrum=place(histogram, f"The background {name!r}"))
    changed = replace(nominal, backgrounds=tuple(known.values()))
    if side.measured is not None:
        data = (
            place(side.measured, "The varied data").with_all_variances().times(nominal.kept_share)
        )
        data = (
            data
            if nominal.measured.covariance is None
            else replace(nominal.measured, values=data.values)
        )
        changed = replace(changed, measured=data, data_change=data.values - nominal.measured.values)
    if side.response is None:
        return changed
    side.response._true.check_same(nominal.binning, "its truth", "the nominal truth")
    side.response._measured.check_same(measured, "its measured side", "the data")
    model = side.response._model
    if (
        side.response._lacks_spectrum
        and nominal.binning.width is None
        and nominal.response.has_spectrum
    ):
        # Otherwise a flat prior would count as part of the variation.
        model = with_truth(cast(MatrixModel, model), nominal.response.truth)
    return replace(changed, response=model, fine=None)
