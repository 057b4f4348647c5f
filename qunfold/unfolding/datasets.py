"""The data, backgrounds and variations of a call, all put on the same measured bins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from qunfold.checks.bins import input_notes, negative_data_notes
from qunfold.checks.data import variance_notes
from qunfold.core.arrays import Array, falling
from qunfold.core.errors import QunfoldError, located, suggest
from qunfold.histograms.binning import Binning
from qunfold.histograms.covariance import matrix_of, to_covariance
from qunfold.histograms.spectrum import Spectrum
from qunfold.measured import (
    MeasuredLike,
    at_fixed_shots,
    on_bins,
    on_strings,
    strings_with_variances,
)
from qunfold.methods import IBU
from qunfold.methods.subtraction.backgrounds import BinnedBackground
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.readout import bits
from qunfold.readout.counts import Counts
from qunfold.readout.keys import parse_keys
from qunfold.response.matrix import MatrixModel
from qunfold.response.sums import with_truth
from qunfold.uncertainty.variations import Side
from qunfold.unfolding.request import Request

# Puts a histogram on those bins. Its second argument names the histogram in messages.
Placing: TypeAlias = Callable[[MeasuredLike, str], Spectrum]


@dataclass(frozen=True, eq=False)
class Datasets:
    """The nominal dataset, those of the variations, and the doubts about the inputs."""

    nominal: Dataset
    varied: Varied
    notes: list[str]


def on_all_bins(request: Request, *, needs_signal: bool = True) -> Datasets:
    """For the dense estimator; or, without the need of any signal, for a test of a fold."""
    response, true = request.response, request.response._true
    data, notes = _all_bins(request)
    if request.measured_covariance is None:
        notes += variance_notes(data, "The measured histogram", "which are taken as Poisson")
        data = data.with_all_variances()
    if needs_signal and not data.values.any():
        raise QunfoldError("The measured histogram is empty. Check its file and its ranges.")
    if request.measured_covariance is not None:
        matrix = to_covariance(request.measured_covariance, data.binning, "measured_covariance")
        data = data.with_covariance(matrix)
    # The data can tell what bins are that the response only counts.
    is_untold = true.is_plain and response._measured.is_plain
    if true.size == data.binning.size and (is_untold or data.binning.width):
        true = data.binning
    if true.width is not None:
        notes += response._check_qubits()

    def place(histogram: MeasuredLike, what: str) -> Spectrum:
        return on_bins(histogram, data.binning, what)

    nominal, varied = _with_variations(request, data, true, data.binning, place)
    if needs_signal or data.fixed_total:
        nominal.check_something_left()
    for item in nominal.backgrounds:
        notes += variance_notes(item.spectrum, f"The background {item.name!r}", "taken as exact")
    notes += input_notes(nominal, subtracts=not request.method.fits_counts)
    if not request.method.fits_counts:
        notes += negative_data_notes(
            nominal.signal,
            min(data.mean_weight, 1.0),
            is_clipped=needs_signal and isinstance(request.method, IBU),
        )
    return Datasets(nominal, varied, [*request.doubts, *notes])


def _all_bins(request: Request) -> tuple[Spectrum, list[str]]:
    measured = request.measured
    if isinstance(measured, Counts):
        counts, notes = request.response._bit_counts(measured)
        return at_fixed_shots(counts), notes
    data = on_bins(measured, request.response._measured, "The measured histogram")
    if measured.is_bare and request.measured_covariance is None and data.values.min() < 0:
        raise QunfoldError(
            f"The measured counts are negative in bins {data.binning.name_bins(data.values < 0)}, "
            "and a bare array is Poisson. Give a histogram with variances, a measured_covariance, "
            "or backgrounds."
        )
    return data, []


def on_listed_strings(request: Request) -> tuple[Datasets, bits.Bits]:
    """For a sparse estimator, with the strings that are its measured bins."""
    response = request.response
    states = Binning.of_bits(response._readout.width)
    counts, notes = response._bit_counts(request.measured)
    notes += response._check_qubits()
    covariance = _covariance_of_strings(request, counts)
    strings, values = _listed_strings(request, counts, covariance)
    listed = Binning(len(strings))
    data = Spectrum(values, values, listed, fixed_total=True)
    if covariance is not None:
        data = data.with_covariance(_matrix_on(strings, *covariance))

    def place(histogram: MeasuredLike, what: str) -> Spectrum:
        contents, variances = strings_with_variances(histogram, counts.width, what)
        return Spectrum(contents.at(strings), variances.at(strings), listed)

    nominal, varied = _with_variations(request, data, states, states, place)
    nominal.check_something_left()
    return Datasets(nominal, varied, [*request.doubts, *notes]), strings


def requested_strings(request: Request) -> bits.Bits:
    """Those that the user listed in `strings`."""
    width = request.response._readout.width
    if not request.strings:
        return bits.from_indices(np.arange(0), width)
    with located("strings"):
        return parse_keys(request.strings, width)


def _covariance_of_strings(
    request: Request, counts: bits.BitCounts
) -> tuple[bits.Bits, Array] | None:
    """The user's covariance and its strings: all states, or the observed ones in rising order."""
    if request.measured_covariance is None:
        return None
    states, what = Binning.of_bits(counts.width), "measured_covariance"
    matrix = matrix_of(request.measured_covariance, states, what)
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


def _matrix_on(strings: bits.Bits, own: bits.Bits, matrix: Array) -> Array:
    """A matrix over its `own` strings, on a longer list of them."""
    # Counted from 1, a string that is not among them reads the row of zeros in front.
    places = bits.BitCounts(own, np.arange(1.0, len(own) + 1)).at(strings).astype(np.intp)
    return np.pad(matrix, (1, 0))[np.ix_(places, places)]


def _listed_strings(
    request: Request, counts: bits.BitCounts, covariance: tuple[bits.Bits, Array] | None
) -> tuple[bits.Bits, Array]:
    """Every string that any input fills, by falling count after the subtraction; and the data."""

    def filled(name: str, histogram: MeasuredLike) -> bits.BitCounts:
        return on_strings(histogram, counts.width, f"The background {name!r}")

    subtracted = [(item.scale, filled(item.name, item.histogram)) for item in request.backgrounds]
    more = [background.bits for _, background in subtracted]
    for sides in request.variations.values():
        more += [filled(*named).bits for side in sides for named in side.backgrounds.items()]
    if covariance is not None:
        more.append(covariance[0])
    strings = bits.distinct(np.concatenate([counts.bits, *more]))[0] if more else counts.bits
    values = counts.at(strings) if more else counts.counts
    order = falling(values - sum(scale * own.at(strings) for scale, own in subtracted))
    return strings[order], values[order]


def _with_variations(
    request: Request, data: Spectrum, true: Binning, measured: Binning, place: Placing
) -> tuple[Dataset, Varied]:
    backgrounds = tuple(
        BinnedBackground(
            item.name,
            place(item.histogram, f"The background {item.name!r}"),
            item.scale,
            item.scale_error,
        )
        for item in request.backgrounds
    )
    nominal = Dataset(
        data, request.response._model, true, request.fakes, backgrounds, fine=request.response._fine
    )
    varied: dict[str, list[Dataset]] = {name: [] for name in request.variations}
    for name, sides in request.variations.items():
        for side in sides:
            with located(side.place):
                varied[name].append(_changed(nominal, side, measured, place))
    return nominal, varied


def _changed(nominal: Dataset, side: Side, measured: Binning, place: Placing) -> Dataset:
    known = {background.name: background for background in nominal.backgrounds}
    for name, histogram in side.backgrounds.items():
        if name not in known:
            raise QunfoldError(f"There is no background {name!r}. {suggest(name, known)}")
        known[name] = replace(known[name], spectrum=place(histogram, f"The background {name!r}"))
    changed = replace(nominal, backgrounds=tuple(known.values()))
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
