"""A measurement of either kind, counts or a histogram, and how it is put on a response's bins."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, located
from qunfold.core.histogram import Histogram, HistogramLike, is_uhi, to_histogram
from qunfold.core.plausibility import blaming_categories
from qunfold.core.spectrum import LabelledValues, Spectrum
from qunfold.readout import bits
from qunfold.readout.counts import Counts, CountsLike, in_state_order, labelled_counts, to_counts
from qunfold.readout.keys import is_bit_string, parse_keys
from qunfold.readout.vendor_results import is_table_of_bits, tally_shots

Measured: TypeAlias = Counts | Histogram
MeasuredLike: TypeAlias = CountsLike | HistogramLike


def to_measured(source: object, what: str) -> Measured:
    """The one way in for data, truths, predictions and backgrounds."""
    if is_uhi(source):
        source = to_histogram(source, what)
    counts = to_counts(source)
    return in_state_order(to_histogram(source, what)) if counts is None else counts


def in_terms_of(measured: Measured, binning: Binning, what: str) -> Measured:
    """What only the response can tell: whether a table holds shots, and what labels stand for."""
    if isinstance(measured, Counts):
        return measured
    if len(measured.sides) == 1:
        counts = labelled_counts(measured) if binning.width else None
        return measured.on_labels(binning) if counts is None else counts
    values = measured.values
    if not measured.is_bare or binning.has_edges or not values.size:
        return measured
    is_vector = values.size == binning.size and values.size in values.shape
    can_be_shots = is_table_of_bits(values) and 2 ** values.shape[1] == binning.size
    if can_be_shots and not is_vector and (binning.width or values.size != binning.size):
        return replace(Counts.of_bits(tally_shots(values)), notes=measured.notes)
    if binning.width and not is_vector and values.shape != (2,) * binning.width:
        raise QunfoldError(
            f"{what} has the shape {values.shape}. For {binning.width} qubits, give counts of all "
            f"states in a row, or an array of 0 and 1 with the shape (shots, {binning.width})."
        )
    return measured


def at_fixed_shots(counts: bits.BitCounts) -> Spectrum:
    """Bit-string counts as a spectrum over all states."""
    values = counts.dense()
    return Spectrum(values, values, Binning.of_bits(counts.width), fixed_total=True)


def on_bins(
    source: MeasuredLike, binning: Binning, what: str, of: str = "the response"
) -> Spectrum:
    """Counts, a histogram or an array as a spectrum on the given bins, which it must fit."""
    measured = in_terms_of(to_measured(source, what), binning, what)
    if isinstance(measured, Counts):
        with located(what):
            width = binning.bit_width()
            limits.check_vector_qubits(width, "This")
            return at_fixed_shots(measured.at_width(width))
    spectrum = measured.flattened(what, binning.flow and not _is_flat(measured, binning))
    is_finer = spectrum.binning.size > binning.size and binning.has_edges
    mend = ", or merge nested ones with `rebin`" * is_finer
    with blaming_categories(measured):
        spectrum.binning.check_same(binning, what[0].lower() + what[1:], of, mend)
    shape = measured.values.shape
    is_plain = all(side.is_plain for side in measured.sides)
    if is_plain and len(shape) == len(binning.axes) > 1 and shape != binning.shape:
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
    measured = in_terms_of(to_measured(source, what), Binning.of_bits(width), what)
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


def to_prior(source: MeasuredLike, what: str) -> LabelledValues:
    """The shape of a truth, before the response is known: not negative, and not all zero."""
    measured = to_measured(source, what)
    if isinstance(measured, Histogram):
        prior = measured.flattened(what)
    else:
        measured.check_filled()
        if not measured.states_width:
            raise QunfoldError(f"{what} must have its bit strings written at full width.")
        limits.check_vector_qubits(measured.least_width, what, "Leave it out, or take 'flat'.")
        prior = on_bins(measured, Binning.of_bits(measured.least_width), what)
    if (prior.values < 0).any() or not prior.values.any():
        raise QunfoldError(f"{what} must have no negative bin, and at least one above zero.")
    return LabelledValues.of(prior)


def scaled(measured: Measured, factor: float) -> Measured:
    """Unweighted contents as those of so many times the entries."""
    if isinstance(measured, Histogram):
        values = factor * measured.values
        return replace(measured, values=values, variances=np.abs(values))
    written = {key: factor * count for key, count in measured.written.items()}
    return replace(measured, written=written, values=factor * measured.values)


def with_variances(measured: Measured, variances: object) -> Histogram:
    """A spectrum with the user's variances in place of its own."""
    if isinstance(measured, Counts):
        raise QunfoldError(
            "Counts of bit strings have the variances of their shots. For others, give an array "
            "over all states, or a whole covariance."
        )
    return measured.with_variances(variances)


def times_width(measured: Measured, binning: Binning | None = None) -> Histogram:
    """Bin contents from a density. Plain numbers take the widths of `binning`."""
    if isinstance(measured, Histogram) and not measured.guesses_variances:
        return measured.times(_volumes(measured, binning))
    if isinstance(measured, Counts):
        raise QunfoldError("per_width applies to a spectrum, and these are counts of bit strings.")
    values = measured.values * _volumes(measured, binning)
    return replace(measured, values=values, variances=np.abs(values))


def _volumes(histogram: Histogram, binning: Binning | None) -> Array:
    if any(side.axes and not side.axes[0].is_index for side in histogram.sides):
        return np.asarray(reduce(np.multiply, map(histogram.widths, range(len(histogram.sides)))))
    inside = histogram.in_range
    if binning is not None and binning.has_edges and binning.size == inside.size:
        padding = [(int(bool(side.axes)),) * 2 for side in histogram.sides]
        return np.pad(binning.volumes().reshape(inside.shape, order="F"), padding, mode="edge")
    if not all(side.axes for side in histogram.sides):
        raise QunfoldError(
            "per_width needs bin edges. Give a histogram, or multiply by the widths."
        )
    return np.ones(1)


def _is_flat(histogram: Histogram, binning: Binning) -> bool:
    """Whether one axis counts the bins of several, flow bins and all."""
    return len(histogram.sides) == 1 < len(binning.axes)
