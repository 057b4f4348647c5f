"""Reading a measurement, or its covariance, from any file."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError, check_choice, located
from qunfold.core.files import Location, locate_input
from qunfold.core.histogram import Histogram
from qunfold.io.entry import Wanted
from qunfold.io.recognition import read_content
from qunfold.readout.counts import Counts, shots_factor
from qunfold.readout.vendor_results import is_table_of_bits, tally_shots
from qunfold.response.measured import Measured, scaled

if TYPE_CHECKING:
    import hist

BIT_ORDERS = ("right", "left")


def load_measured(
    location: Location, bit_order: str = "right", shots: int | None = None, role: str = "measured"
) -> Measured:
    """The typed value behind `read_measured`."""
    check_choice("bit_order", bit_order, BIT_ORDERS)
    path, key = locate_input(location)
    with located(location):
        content = read_content(path, key, Wanted(role))
        if not isinstance(content, Counts | Histogram):
            raise QunfoldError(
                "This is a response or a calibration, where a measurement was expected."
            )
        return as_stated(without_layout(content), bit_order, shots)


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


def read_measured(
    location: Location, *, bit_order: str = "right", shots: int | None = None
) -> dict[str, float] | hist.Hist[Any] | Array:
    """Read counts or a histogram from a file.

    Args:
        location: "file" or "file:key".
        bit_order: the side of a string on which the file has bit 0, unless its format fixes that.
        shots: turns probabilities into counts.

    Returns:
        {bit string: count}, a hist.Hist, or a bare array. A dict has the attribute `qubits` if the
            file names them.
    """
    measured = load_measured(location, bit_order, shots)
    if isinstance(measured, Counts):
        return measured.to_dict()
    return measured.values if measured.is_bare else measured.to_hist()


def load_covariance(location: Location) -> Histogram:
    """The typed value behind `read_covariance`, which keeps any labels."""
    path, key = locate_input(location)
    with located(location):
        content = read_content(path, key, Wanted("covariance"))
        if not isinstance(content, Histogram):
            raise QunfoldError("Expected a matrix; found counts or a response.")
        if content.values.ndim != 2:
            raise QunfoldError(f"Expected a matrix; found the shape {content.in_range.shape}.")
        return content


def read_covariance(location: Location) -> Array:
    """Read a matrix: a TMatrixD, a TMatrixDSym, a TH2, a table or an array."""
    return load_covariance(location).in_range
