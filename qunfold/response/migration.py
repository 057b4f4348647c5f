"""Building a response from simulated histograms or from probabilities, with checks."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import Array, Mask, divide
from qunfold.core.binning import Axis, Binning
from qunfold.core.errors import Doubt, QunfoldError, listing, warning_on_error
from qunfold.core.histogram import Histogram, to_histogram
from qunfold.core.matrix_checks import ROUNDING, check_probabilities, shots_per_column
from qunfold.core.plausibility import blaming_categories, density_notes, doubts_of
from qunfold.core.spectrum import Spectrum
from qunfold.readout.counts import in_state_order
from qunfold.response.matrix import MatrixModel, Tally
from qunfold.response.probabilities_or_entries import (
    AS_PROBABILITIES,
    WITHOUT_STATISTICS,
    as_entries,
    can_be_probabilities,
    check_normalisation,
    doubts,
    is_normalised,
)

TRANSPOSED = (
    "It would fit if transposed: the matrix must be [measured, true], with measured on x. "
    "Transpose it, or for a file state that truth is on x."
)
# The totals that go with each axis of a migration matrix.
_TOTALS = ("reco", "truth")
# No simulation reconstructs this many times the entries that it can match.
_MOST_FAKES = 20

# All, none, or as TUnfold has it those of the truth alone.
Flow: TypeAlias = bool | Literal["truth"]


class Migration(NamedTuple):
    """What a builder found: the first fields of a `Response`."""

    model: MatrixModel
    measured: Binning
    true: Binning
    notes: tuple[str, ...] = ()
    has_purity: bool = False


def to_matrix(source: object, what: str, variances: object = None) -> Histogram:
    """A histogram, an array or a scipy sparse matrix with two axes, [measured, true]."""
    shape = getattr(source, "shape", ())
    if len(shape) == 2:
        limits.check_matrix(*shape)
    if hasattr(source, "toarray"):
        source = source.toarray()
    matrix = to_histogram(source, what)
    matrix = in_state_order(matrix if variances is None else matrix.with_variances(variances))
    has_several = matrix.values.ndim in (4, 6) and not matrix.is_bare
    if (matrix.values.ndim != 2 and not has_several) or matrix.values.size == 0:
        with blaming_categories(matrix):
            raise QunfoldError(
                f"{what} must have two axes, [measured, true], but has shape "
                f"{matrix.values.shape}. For several observables, give their measured axes and "
                "then their true ones, or fill it on their flat indices."
            )
    limits.check_matrix(*(math.prod(side.size for side in half) for half in _halves(matrix)))
    return matrix


def _halves(matrix: Histogram) -> tuple[tuple[Binning, ...], tuple[Binning, ...]]:
    middle = len(matrix.sides) // 2
    return matrix.sides[:middle], matrix.sides[middle:]


def _on_flat_indices(
    matrix: Histogram, totals: list[Histogram | None], flows: tuple[bool, bool]
) -> tuple[Histogram, list[Histogram | None]]:
    """A matrix of several axes a side as one of two, and its totals: by default its projections."""
    middle, complete = len(matrix.sides) // 2, list[Histogram | None]()
    for place, (half, total) in enumerate(zip(_halves(matrix), totals, strict=True)):
        others = tuple(range(middle) if place else range(middle, 2 * middle))
        projection = Histogram(matrix.values.sum(others), matrix.variances.sum(others), half)
        if total is not None:
            name = f"the {_TOTALS[place]} histogram"
            given, wanted = (
                one.flattened(name, flows[place]).binning for one in (total, projection)
            )
            given.check_same(wanted, name, "the migration matrix")
        complete.append(total or projection)
    kept = tuple(matrix.kept(axis, flows[axis >= middle]) for axis in range(2 * middle))
    rows = math.prod(matrix.values[kept].shape[:middle])
    flat = [array[kept].reshape(rows, -1, order="F") for array in (matrix.values, matrix.variances)]
    return Histogram(flat[0], flat[1], tuple(map(Binning, flat[0].shape))), complete


def to_total(source: object, name: str) -> Histogram | None:
    """All generated ("truth") or all reconstructed ("reco") entries, if they were given."""
    return None if source is None else in_state_order(to_histogram(source, f"The {name} histogram"))


def _is_index_axis(side: Binning) -> bool:
    return not side.axes or side.axes[0].edges == tuple(range(side.size + 1))


def _side(side: Binning, total: Spectrum | None, flow: bool) -> tuple[Binning, bool]:
    """The bins of one axis of the migration matrix, and whether its own flow bins are used."""
    uses_flow = flow and bool(side.axes)
    bins = Binning.of_axes(side.axes, flow) if side.axes else side
    if total is None or total.binning.is_plain:
        return bins, uses_flow
    bins = bins if any(bins.titles) else bins.with_titles(total.binning.titles)
    is_flat = len(total.binning.axes) > 1 or _is_index_axis(side)
    return (
        (total.binning, False) if is_flat and side.size == total.binning.size else (bins, uses_flow)
    )


def _remainder(total: Spectrum, matched: Tally, has_variances: bool) -> Tally:
    """Misses or fakes: the entries of `total` that are not in the migration matrix."""
    values = total.values - matched.values
    values[np.abs(values) <= 1e-12 * np.abs(total.values)] = 0.0
    weight = np.where(matched.values > 0, divide(matched.variances, matched.values), 1.0)
    guessed = np.abs(values) * weight
    if not has_variances:
        return Tally(values, guessed)
    variances = total.variances - matched.variances
    return Tally(
        values, np.where(variances >= -ROUNDING * total.variances, variances, guessed).clip(0)
    )


def _excess(projection: Array, total: Array) -> Mask:
    return projection - total > ROUNDING * np.abs(total)


def _fits_transposed(counts: Array, totals: list[Spectrum | None]) -> bool:
    return all(
        total is None
        or (
            len(total.values) == counts.shape[1 - side]
            and not _excess(counts.sum(axis=side), total.values).any()
        )
        for side, total in enumerate(totals)
    )


def _flat_totals(
    reco: Histogram | None, truth: Histogram | None, flows: tuple[bool, bool]
) -> list[Spectrum | None]:
    flat_reco = None if reco is None else reco.flattened("The reco histogram", flows[0])
    if truth is None:
        return [flat_reco, None]
    flat_truth = truth.flattened("The truth histogram", flows[1])
    if truth.is_bare and truth.values.ndim > 1:
        # An array of several dimensions has no edges, but its bins still have neighbours.
        axes = (Axis(tuple(map(float, range(size + 1)))) for size in truth.values.shape)
        flat_truth = replace(flat_truth, binning=Binning.of_axes(axes))
    return [flat_reco, flat_truth]


def _check_cells(counts: Array, is_bare: bool) -> None:
    if not counts.any():
        raise QunfoldError("The migration matrix is empty. Check its selection and its ranges.")
    if is_bare and (counts < 0).any():
        raise QunfoldError(
            f"The migration matrix is negative at {listing(np.argwhere(counts < 0).tolist())}. "
            "For negative weights, give a histogram with variances."
        )


def _check_total(
    counts: Array, totals: list[Spectrum | None], place: int, binning: Binning
) -> list[str]:
    """Refuse a total on other bins than its axis, and name bins where it holds too little."""
    total, name = totals[place], _TOTALS[place]
    assert total is not None
    try:
        total.binning.check_same(binning, f"the {name} histogram", "the migration matrix")
    except QunfoldError as error:
        hint = TRANSPOSED if _fits_transposed(counts, totals) else ""
        raise QunfoldError(f"{error} {hint}".strip()) from None
    excess = _excess(counts.sum(axis=1 - place), total.values)
    if not excess.any():
        return []
    cause = "Unless negative weights explain it, they are not from the same events."
    cause = TRANSPOSED if _fits_transposed(counts, totals) else cause
    return [
        Doubt(
            "inconsistent_response",
            f"The migration matrix holds more than the {name} histogram in bins "
            f"{binning.name_bins(excess)}. {cause}",
            excess,
        )
    ]


def _as_simulated(
    matrix: Histogram,
    kept: tuple[slice, ...],
    totals: list[Spectrum | None],
    shots: ArrayLike | None,
) -> tuple[Histogram, list[str]]:
    """The matrix as entries, though it may have come normalised, and what had to be assumed."""
    cells, (reco, truth) = matrix.values[kept], totals
    if truth is not None and len(truth.values) == cells.shape[1]:
        check_normalisation(cells, truth.values)
    if truth is None:
        are_probabilities = shots is not None or can_be_probabilities(cells)
        if reco is not None and are_probabilities and reco.values.sum() > _MOST_FAKES * cells.sum():
            raise QunfoldError(
                "The matrix seems to hold probabilities, which tell the fakes in the reco "
                "histogram only together with the truth. Give that too."
            )
        notes = doubts(cells, None)
    elif len(truth.values) != cells.shape[1]:
        return matrix, []
    elif shots is not None or is_normalised(cells, truth.values):
        entries = as_entries(matrix, kept, truth.values, shots)
        unknown = WITHOUT_STATISTICS * (not entries.variances.any())
        note = Doubt("response_normalisation", AS_PROBABILITIES + unknown)
        return entries, [note] * (shots is None)
    else:
        notes = doubts(cells, truth.values)
    if ((cells != 0) & (matrix.variances[kept] == 0)).any():
        notes.append(
            Doubt(
                "missing_variances",
                "The migration matrix has filled cells without a variance, whose statistics are "
                "left out. In ROOT, SetBinContent after Sumw2 needs SetBinError too.",
            )
        )
    return matrix, notes


def from_migration(
    migration: Histogram,
    truth: Histogram | None,
    reco: Histogram | None,
    flow: Flow,
    shots: ArrayLike | None = None,
) -> Migration:
    """Cells, misses and fakes. Entries in unused flow bins count as misses and fakes.

    `shots` says that the matrix holds probabilities, and from how many entries a column.
    """
    flows, as_given = flow_by_side(flow), migration
    if len(migration.sides) > 2:
        migration, (reco, truth) = _on_flat_indices(migration, [reco, truth], flows)
    reco, truth = (
        total and total.on_labels(side)
        for total, side in zip((reco, truth), migration.sides, strict=True)
    )
    totals = _flat_totals(reco, truth, flows)
    sides = list(map(_side, migration.sides, totals, flows))
    kept = tuple(migration.kept(place, uses_flow) for place, (_, uses_flow) in enumerate(sides))
    _check_cells(migration.values[kept], migration.is_bare)
    given_matrix = migration
    migration, notes = _as_simulated(migration, kept, totals, shots)
    counts, variances = migration.values[kept], migration.variances[kept]
    if migration is given_matrix and not notes:
        notes += doubts_of(as_given, "The migration matrix")
    notes += density_notes(as_given)
    remainders = []
    for place, (given, total) in enumerate(zip((reco, truth), totals, strict=True)):
        binning, other = sides[place][0], 1 - place
        matched = Tally(counts.sum(axis=other), variances.sum(axis=other))
        if given is None or total is None:
            projected, spread = (part[kept[place]] for part in migration.projection(place))
            total, has_variances = Spectrum(projected, spread, binning), True
        else:
            with blaming_categories(given):
                notes += _check_total(counts, totals, place, binning)
            notes += doubts_of(given, f"The {_TOTALS[place]} histogram", has_errors=True)
            has_variances = not (given.is_bare or migration.is_bare) and migration is given_matrix
        remainders.append(_remainder(total, matched, has_variances))
    model = MatrixModel.of_arrays(counts, variances, misses=remainders[1], fakes=remainders[0])
    return Migration(model, sides[0][0], sides[1][0], notes=tuple(notes))


def from_probabilities(given: Histogram, shots: ArrayLike | None) -> Migration:
    """Columns that sum to less than 1 have misses."""
    matrix = given.in_range
    if matrix.ndim > 2:
        raise QunfoldError("Give a matrix of several axes a side to Response itself.")
    with warning_on_error(density_notes(given)):
        check_probabilities(matrix, "The matrix", lossless=False)
    generated = (
        np.ones(matrix.shape[1]) if shots is None else shots_per_column(shots, matrix.shape[1])
    )
    counts, lost = matrix * generated, 1 - matrix.sum(axis=0)
    lossless = bool(np.abs(lost).max() < 1e-12)
    misses = np.zeros(len(lost)) if lossless else generated * lost
    noisy = float(shots is not None)
    model = MatrixModel.of_arrays(
        counts, counts * noisy, Tally(misses, np.abs(misses) * noisy), fixed_shots=lossless
    )
    return Migration(model, given.sides[0], given.sides[1], tuple(density_notes(given)))


def flow_by_side(flow: object) -> tuple[bool, bool]:
    """For the measured and for the true side."""
    if flow not in (True, False, "truth"):
        raise QunfoldError(f"flow must be True, False or 'truth'; got {flow!r}.")
    return bool(flow) and flow != "truth", bool(flow)
