"""Reading a measurement, or its covariance, from any file."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, TypeGuard, cast

from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError, check_choice, located, warn
from qunfold.core.files import Location, locate_input
from qunfold.core.histogram import Histogram, HistogramLike
from qunfold.core.progress import step
from qunfold.io.entry import Wanted
from qunfold.io.formats.root import of_graph
from qunfold.io.recognition import read_content
from qunfold.readout.counts import Counts, shots_factor
from qunfold.readout.keys import BIT_ORDERS
from qunfold.readout.vendor_results import is_table_of_bits, tally_shots
from qunfold.response.measured import (
    Measured,
    MeasuredLike,
    scaled,
    times_width,
    to_measured,
    with_variances,
)

if TYPE_CHECKING:
    import hist


def is_location(source: object) -> TypeGuard[Location]:
    """Whether this names a file, rather than being the thing itself."""
    return isinstance(source, str | os.PathLike)


def load_measured(
    source: Location | MeasuredLike,
    bit_order: str = "right",
    shots: int | None = None,
    role: str = "measured",
    per_width: bool = False,
) -> Measured:
    """The typed value behind `read_measured`."""
    check_choice("bit_order", bit_order, BIT_ORDERS)
    if not is_location(source):
        is_graph = getattr(source, "classname", "").startswith("TGraph")
        given = to_measured(of_graph(source) if is_graph else source, "The histogram")
        warn(given.notes if isinstance(given, Histogram) else ())
        return as_stated(without_layout(given), bit_order, shots)
    path, key = locate_input(source)
    with located(source):
        content = read_content(path, key, Wanted(role, per_width=per_width))
        if not isinstance(content, Counts | Histogram):
            raise QunfoldError(
                "This is a response or a calibration, where a measurement was expected."
            )
        return as_stated(without_layout(content), bit_order, shots)


def load_variances(source: Location | HistogramLike) -> HistogramLike:
    """Variances from a file, or as they were given."""
    if not is_location(source):
        return cast(HistogramLike, source)
    found = load_measured(source, role="covariance")
    if isinstance(found, Counts):
        raise QunfoldError(f"{source}: Expected one variance for each bin; found counts.")
    return found


def without_layout(content: Measured) -> Measured:
    """A file's bare table as what it holds: a row or a column of bins, or one row a shot."""
    if isinstance(content, Counts) or not content.is_bare or content.values.ndim != 2:
        return content
    if 1 in content.values.shape:
        return Histogram.of_array(content.values.ravel())
    # No spectrum of two axes has nothing but 0 and 1.
    return (
        Counts.of_bits(tally_shots(content.values)) if is_table_of_bits(content.values) else content
    )


def as_stated(measured: Measured, bit_order: str, shots: int | None) -> Measured:
    """A measurement in our bit order, and as counts if it came as probabilities of given shots."""
    if isinstance(measured, Histogram):
        if bit_order == "left":
            raise QunfoldError("bit_order applies to counts by bit string, and this is a spectrum.")
        if shots is None:
            return measured
        if not measured.is_unweighted:
            raise QunfoldError("The histogram has variances of its own. Leave out shots.")
        return scaled(measured, shots_factor(measured.values, shots))
    measured.check_filled()
    measured.check_keys()
    measured = measured if shots is None else measured.with_shots(shots)
    return measured.mirrored() if bit_order == "left" else measured


@step("Reading")
def read_measured(
    location: Location | MeasuredLike,
    *,
    bit_order: str = "right",
    shots: int | None = None,
    variances: Location | HistogramLike | None = None,
    per_width: bool = False,
) -> dict[str, float] | hist.Hist[Any] | Array:
    """Read counts or a histogram, and say what their source leaves open.

    Args:
        location: "file" or "file:key"; or the counts, the histogram or the array itself.
        bit_order: the side of a string on which bit 0 is, unless the format fixes that.
        shots: turns probabilities into counts.
        variances: one for each bin, or where they are, for contents that are no plain counts.
        per_width: the contents and their errors are divided by the bin width, which is undone.

    Returns:
        {bit string: count}, a hist.Hist, or a bare array. A dict has the attribute `qubits` if the
            file names them.

    Example:
        >>> import qunfold as qu
        >>> qu.read_measured({"100": 90, "000": 10}, bit_order="left")
        {'001': 90, '000': 10}
    """
    measured = load_measured(location, bit_order, shots, per_width=per_width)
    if variances is not None:
        measured = with_variances(measured, load_variances(variances))
    measured = times_width(measured) if per_width else measured
    if isinstance(measured, Counts):
        return measured.to_dict()
    return measured.values if measured.is_bare else measured.to_hist()


def load_covariance(location: Location) -> Histogram:
    """The typed value behind `read_covariance`, which keeps any labels."""
    content = load_signed(location)
    if content.values.ndim > 2:
        raise QunfoldError(
            f"{location}: Expected a matrix; found the shape {content.in_range.shape}."
        )
    return content


def load_signed(location: Location) -> Histogram:
    """Shifts or shares, which may be negative, on the bins that they came with."""
    with located(location):
        content = read_content(*locate_input(location), Wanted("covariance"))
        if not isinstance(content, Histogram):
            raise QunfoldError("Expected a matrix or a spectrum; found counts or a response.")
        is_row = content.is_bare and content.values.size > 1 and 1 in content.values.shape
        return Histogram.of_array(content.values.ravel()) if is_row else content


def read_covariance(location: Location) -> Array:
    """Read a matrix: a TMatrixD, a TMatrixDSym, a TH2, a table or an array; or its diagonal."""
    return load_covariance(location).in_range
