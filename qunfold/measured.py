"""A measurement of either kind, counts or a histogram, and how it is put on a response's bins."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError, located
from qunfold.histograms.binning import Binning
from qunfold.histograms.histogram import Histogram, HistogramLike, is_uhi, to_histogram
from qunfold.histograms.spectrum import Spectrum
from qunfold.readout import bits
from qunfold.readout.counts import Counts, CountsLike, to_counts
from qunfold.readout.keys import is_bit_string, parse_keys
from qunfold.readout.labels import in_state_order

Measured: TypeAlias = Counts | Histogram
MeasuredLike: TypeAlias = CountsLike | HistogramLike


def to_measured(source: object, what: str) -> Measured:
    """The one way in for data, truths, predictions and backgrounds."""
    if is_uhi(source):
        source = to_histogram(source, what)
    counts = to_counts(source)
    return in_state_order(to_histogram(source, what)) if counts is None else counts


def at_fixed_shots(counts: bits.BitCounts) -> Spectrum:
    """Bit-string counts as a spectrum over all states."""
    values = counts.dense()
    return Spectrum(values, values, Binning.of_bits(counts.width), fixed_total=True)


def on_bins(source: MeasuredLike, binning: Binning, what: str) -> Spectrum:
    """Counts, a histogram or an array as a spectrum on the given bins, which it must fit."""
    measured = to_measured(source, what)
    if isinstance(measured, Counts):
        with located(what):
            width = binning.bit_width()
            limits.check_vector_qubits(width, "This")
            return at_fixed_shots(measured.at_width(width))
    spectrum = measured.flattened(what, binning.flow)
    spectrum.binning.check_same(binning, what[0].lower() + what[1:], "the response")
    shape = measured.values.shape
    if measured.is_bare and len(shape) == len(binning.axes) > 1 and shape != binning.shape:
        raise QunfoldError(f"{what} has shape {shape}, but the axes are {binning.shape}.")
    return spectrum if binning.is_plain else replace(spectrum, binning=binning)


def strings_with_variances(
    source: MeasuredLike, width: int, what: str
) -> tuple[bits.BitCounts, bits.BitCounts]:
    """The contents and the variances of the filled strings, of counts or of all states."""
    if is_uhi(source):
        source = to_histogram(source, what)
        labels = source.sides[0].categories if len(source.sides) == 1 else ()
        if labels and all(map(is_bit_string, labels)):
            rows = parse_keys(labels, width)
            return bits.BitCounts(rows, source.values), bits.BitCounts(rows, source.variances)
    measured = to_measured(source, what)
    if isinstance(measured, Counts):
        with located(what):
            counts = measured.at_width(width)
        return counts, counts
    limits.check_vector_qubits(width, "An array of counts")
    spectrum = on_bins(measured, Binning.of_bits(width), what)
    filled = np.flatnonzero((spectrum.values != 0) | (spectrum.variances != 0))
    rows = bits.from_indices(filled, width)
    return bits.BitCounts(rows, spectrum.values[filled]), bits.BitCounts(
        rows, spectrum.variances[filled]
    )


def on_strings(source: MeasuredLike, width: int, what: str) -> bits.BitCounts:
    """The contents alone."""
    return strings_with_variances(source, width, what)[0]


def to_prior(source: MeasuredLike, what: str) -> Array:
    """The shape of a truth, before the response is known: not negative, and not all zero."""
    measured = to_measured(source, what)
    if isinstance(measured, Histogram):
        values = measured.flattened(what).values
    else:
        measured.check_filled()
        if not measured.states_width:
            raise QunfoldError(f"{what} must have its bit strings written at full width.")
        limits.check_vector_qubits(measured.least_width, what, "Leave it out, or take 'flat'.")
        values = on_bins(measured, Binning.of_bits(measured.least_width), what).values
    if (values < 0).any() or not values.any():
        raise QunfoldError(f"{what} must have no negative bin, and at least one above zero.")
    return values
