"""Reading a response: a finished one, a calibration, probabilities or a migration matrix."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.binning import Binning, to_binning
from qunfold.core.errors import QunfoldError, check_choice, located, warn
from qunfold.core.files import Location, locate_input
from qunfold.core.histogram import Histogram, to_fraction
from qunfold.core.progress import step
from qunfold.io.entry import Content, Wanted
from qunfold.io.formats.cirq import of_confusion_object
from qunfold.io.formats.ibm_rates import of_backend, with_instructions
from qunfold.io.measurements import is_location, load_measured, load_variances
from qunfold.io.parsers.root_objects import read_binning_tree
from qunfold.io.recognition import read_content
from qunfold.readout.calibration import (
    Calibration,
    CalibrationLike,
    calibration_of_matrix,
    to_calibration,
)
from qunfold.readout.counts import Counts
from qunfold.readout.keys import BIT_ORDERS, QubitsLike, qubit_list
from qunfold.readout.model_fitting import ModelChoice
from qunfold.response.from_fractions import from_fractions, purity_of
from qunfold.response.measured import Measured
from qunfold.response.migration import (
    TRANSPOSED,
    Flow,
    flow_by_side,
    from_migration,
    from_probabilities,
    to_matrix,
    to_total,
)
from qunfold.response.probabilities_or_entries import can_be_probabilities
from qunfold.response.rebinning import EdgesLike
from qunfold.response.response import Response


@dataclass(frozen=True)
class _Stated:
    """The arguments of `read_response` that say how to take what the file holds."""

    truth: Measured | None
    reco: Measured | None
    fractions: tuple[Histogram | None, Histogram | None]
    truth_axis: str
    model: ModelChoice | None
    bit_order: str
    wanted: Wanted

    @property
    def has_totals(self) -> bool:
        return any((self.truth, self.reco, *self.fractions))

    def check_whole(self) -> None:
        """Refuse what applies to a matrix only."""
        if self.has_totals or self.truth_axis != "y":
            raise QunfoldError(
                "This is a whole response, to which totals, fractions and truth_axis do not apply."
            )


@step("Reading")
def read_response(
    location: object,
    *,
    truth: Location | None = None,
    reco: Location | None = None,
    truth_axis: str = "y",
    flow: Flow | None = None,
    model: str | Sequence[Sequence[int]] | None = None,
    qubits: QubitsLike | None = None,
    shots: ArrayLike | None = None,
    bit_order: str = "right",
    efficiency: Location | None = None,
    purity: Location | None = None,
    truth_binning: Location | EdgesLike | None = None,
    measured_binning: Location | EdgesLike | None = None,
    fake_fraction: Location | None = None,
    variances: Location | None = None,
) -> Response:
    """Read a calibration, a migration matrix, a RooUnfoldResponse, or the rates of each qubit.

    Args:
        location: "file" or "file:key"; a qiskit backend or Target, for the rates that it publishes;
            or Cirq's TensoredConfusionMatrices.
        truth, reco: where all generated and all reconstructed entries are.
        truth_axis: "y" (or columns), as in RooUnfold; "x" if the matrix is [true, measured].
        flow: as in `Response`. Default: no, or what a RooUnfoldResponse says.
        model: for calibration counts, as in `Response.from_calibration`. Default: "auto" for
            counts by prepared state, and the full matrix for a matrix.
        qubits: the qubit on which each bit of the calibration was read. Of a file that names its
            qubits, the ones to take, as in `Response.select`.
        shots: those behind each column of a file of probabilities.
        bit_order: the side of a string on which the file has bit 0.
        efficiency, purity, fake_fraction, variances: where these are, as in `Response`.
        truth_binning, measured_binning: what the bins of a matrix on flat indices are: a stored
            TUnfoldBinning, or the edges of each axis, which may be ragged.
    """
    check_choice("truth_axis", truth_axis, ("y", "x"))
    check_choice("bit_order", bit_order, BIT_ORDERS)
    kinds = getattr(qubits, "instructions", {})
    qubits = None if qubits is None else qubit_list(qubits, may_repeat=True)
    stated = _Stated(
        truth=load_measured(truth) if truth else None,
        reco=load_measured(reco) if reco else None,
        fractions=(_fraction(efficiency), purity_of(_fraction(purity), _fraction(fake_fraction))),
        truth_axis=truth_axis,
        model=model,
        bit_order=bit_order,
        wanted=Wanted("response", flow, shots, qubits),
    )
    content = _content(location, stated.wanted, kinds)
    if variances is not None:
        if not isinstance(content, Histogram):
            raise QunfoldError(f"{location}: variances apply only to a migration matrix.")
        content = content.with_variances(load_variances(variances))
    binnings = (
        _binning(measured_binning, "measured_binning"),
        _binning(truth_binning, "truth_binning"),
    )
    with located(location):
        match content:
            case Response() as finished:
                stated.check_whole()
                response = _finished(finished, stated)
            case Calibration() as calibration:
                stated.check_whole()
                response = _calibrated(calibration, stated)
            case Histogram() as histogram:
                matrix = _oriented(histogram, truth_axis)
                response = _reading_of(matrix, stated)(matrix, stated)
            case Counts():
                raise QunfoldError(
                    "These are the counts of one circuit, where {prepared: {measured: count}} "
                    "was expected."
                )
        return _on_qubits(_on_binnings(response, *binnings), qubits)


def _fraction(location: Location | None) -> Histogram | None:
    given = load_measured(location, role="fraction") if location else None
    return to_fraction(given, "The fraction")


def _binning(given: Location | EdgesLike | None, name: str) -> Binning | None:
    with located(name):
        if isinstance(given, str | os.PathLike):
            return read_binning_tree(given)
        return None if given is None else to_binning(given)


def _content(source: object, wanted: Wanted, kinds: Mapping[int, str]) -> Content:
    if hasattr(source, "confusion_matrices"):
        return of_confusion_object(source)
    if any(hasattr(source, name) for name in ("properties", "target", "operation_names")):
        return with_instructions(of_backend(source, wanted.shots), source, kinds)
    path, key = locate_input(cast(Location, source))
    with located(source):
        return read_content(path, key, wanted)


def _oriented(histogram: Histogram, truth_axis: str) -> Histogram:
    if len(histogram.sides) not in (2, 4, 6) or not histogram.values.size:
        raise QunfoldError(
            "A response needs two axes with bins, but this has the shape "
            f"{histogram.values.shape}. Is it a measurement?"
        )
    return to_matrix(histogram.transposed() if truth_axis == "x" else histogram, "The response")


def _reading_of(matrix: Histogram, stated: _Stated) -> Callable[[Histogram, _Stated], Response]:
    """A matrix is the one thing that does not say what it is, and this is where that is decided."""
    if stated.has_totals or not matrix.is_unweighted or len(matrix.sides) > 2:
        return _as_migration
    has_states = all(side.width for side in matrix.sides)
    # The labels "0" and "1" are those of a qubit only if the user speaks of one.
    has_states |= stated.wanted.qubits is not None and bool(matrix.sides[0].categories)
    if has_states or stated.model is not None or stated.bit_order == "left":
        return _as_calibration
    return _as_probabilities if can_be_probabilities(matrix.in_range) else _as_migration


def _as_probabilities(matrix: Histogram, stated: _Stated) -> Response:
    return Response.from_probabilities(matrix, shots=stated.wanted.shots)


def _as_calibration(matrix: Histogram, stated: _Stated) -> Response:
    calibration = calibration_of_matrix(matrix.in_range, stated.wanted.qubits)
    return _calibrated(calibration, replace(stated, model=stated.model or "full"))


def _as_migration(matrix: Histogram, stated: _Stated) -> Response:
    shots = stated.wanted.shots
    takes_shots = stated.truth is not None and can_be_probabilities(matrix.in_range)
    if stated.model or stated.bit_order == "left" or (shots is not None and not takes_shots):
        raise QunfoldError(
            "model, shots and bit_order do not apply to a simulated migration matrix."
        )
    truth, reco = to_total(stated.truth, "truth"), to_total(stated.reco, "reco")
    flow = stated.wanted.flow or False
    if not any(stated.fractions):
        response = Response._of(*from_migration(matrix, truth, reco, flow, shots))
    elif shots is None:
        response = Response._of(*from_fractions(matrix, (truth, reco), stated.fractions, flow))
    else:
        raise QunfoldError("shots does not apply with an efficiency or a purity.")
    warn(response.warnings)
    return response


def _finished(response: Response, stated: _Stated) -> Response:
    # The order of a file's keys means nothing for rates of named qubits.
    if stated.model is not None or (stated.bit_order != "right" and not response._named_qubits):
        raise QunfoldError(
            "This is a finished response, to which model and bit_order do not apply."
        )
    flow = stated.wanted.flow
    if flow is not None and flow_by_side(flow) != (response._measured.flow, response._true.flow):
        raise QunfoldError(
            f"This response was not saved with flow={flow!r}. Fill it again to change that."
        )
    warn(response.warnings)
    return response


def _calibrated(calibration: Calibration, stated: _Stated) -> Response:
    if stated.bit_order == "left":
        calibration = calibration.mirrored()
    if not calibration.holds_probabilities:
        if stated.wanted.shots is not None:
            raise QunfoldError(
                "The file holds counts, which give their own shots. Leave out shots."
            )
        return Response._of_calibration(calibration, stated.model or "auto")
    limits.check_matrix_qubits(calibration.width, "A table of probabilities")
    if stated.model not in (None, "full") or not calibration.is_complete:
        raise QunfoldError(
            "The file holds probabilities, which must cover all states and take no model. Give "
            "counts."
        )
    table = Histogram.of_array(calibration.table(range(calibration.width)))
    model = from_probabilities(table, stated.wanted.shots).model
    return Response._of_qubits(model, calibration.qubits)


def _on_qubits(response: Response, qubits: Sequence[int] | None) -> Response:
    """Qubits that the file names are picked from it. Only those that it does not are renamed."""
    if qubits is None:
        return response
    wanted, named = qubit_list(qubits, may_repeat=True), response._named_qubits
    is_as_wide = len(wanted) == len(response.qubits)
    if named and (set(wanted) & set(named) or not is_as_wide):
        return response.select(wanted)
    if not is_as_wide:
        raise QunfoldError(
            f"{len(wanted)} qubits are listed, but the response has {len(response.qubits)}. To use "
            "some of them, call select(), or in a config list them under `measured`."
        )
    return _named(response, qubit_list(wanted))


def _named(response: Response, qubits: tuple[int, ...]) -> Response:
    named = Response._of_qubits(response._model, qubits, response._notes)
    drift = tuple(_named(side, qubits) for side in response._drift)
    return named._with(twirl=response._twirl, drift=drift, check=response._check)


def load_calibration(location: Location, bit_order: str = "right") -> Calibration:
    """The typed value behind `read_calibration`."""
    check_choice("bit_order", bit_order, BIT_ORDERS)
    with located(location):
        content = read_content(*locate_input(location), Wanted("response"))
        if isinstance(content, Histogram):
            content = calibration_of_matrix(_oriented(content, "y").in_range)
        if not isinstance(content, Calibration):
            raise QunfoldError("This does not hold counts for each prepared state.")
        return content.mirrored() if bit_order == "left" else content


def load_twirled(location: Location, bit_order: str) -> Counts | Calibration:
    """The counts of the all-zero state, as they are or nested under that state."""
    with located(location):
        content = read_content(*locate_input(location), Wanted("measured"))
    if isinstance(content, Calibration):
        return content.mirrored() if bit_order == "left" else content
    counts = load_measured(location, bit_order)
    if not isinstance(counts, Counts):
        raise QunfoldError(f"{location}: A twirled calibration must be counts by bit string.")
    return counts


def read_calibration(
    location: Location | CalibrationLike, *, bit_order: str = "right"
) -> dict[str, dict[str, float]]:
    """Read {prepared: {measured: count}}, with clean keys in Qiskit's order."""
    if not is_location(location):
        return to_calibration(location, None, bit_order).to_dict()
    return load_calibration(location, bit_order).to_dict()


def read_exact_readout(location: Location) -> Response:
    """A response to simulate with: a calibration of all states is kept whole, not modelled."""
    with located(location):
        content = read_content(*locate_input(location), Wanted("response"))
    is_complete = isinstance(content, Calibration) and content.is_complete
    return read_response(location, model="full" if is_complete else None)


def _on_binnings(response: Response, measured: Binning | None, true: Binning | None) -> Response:
    """A response whose matrix only counts its bins, with what they are."""
    for name, new, present in (
        ("measured", measured, response._measured),
        ("truth", true, response._true),
    ):
        if new is not None and not new.matches(present):
            other = response._true if name == "measured" else response._measured
            raise QunfoldError(
                f"{name}_binning has {new}, but that axis of the migration matrix has {present}. "
                + (TRANSPOSED if new.size == other.size else "Give the bins that it was filled on.")
            )
    return response._with(measured=measured or response._measured, true=true or response._true)
