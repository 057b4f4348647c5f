"""Several results as one, with the covariance between them; and its parts and their ratios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.core.binning import Binning, Grid
from qunfold.core.errors import Doubt, QunfoldError, check_choice, listing, to_doubts
from qunfold.core.histogram import HistogramLike
from qunfold.core.matrix_checks import matrix_of, to_covariance
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.resolution_matrix import Smearing
from qunfold.unfolding.diagnostics.diagnose import Checks
from qunfold.unfolding.result.derived import mapped

if TYPE_CHECKING:
    from qunfold.unfolding.result.result import Result

# Between the name of a result and those of the blocks within it.
_WITHIN = "/"


def _diagonal(blocks: list[Array]) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))


def joined(
    results: Mapping[str, Result], of_data: HistogramLike | None, data: Array | None
) -> Result:
    """Sources with signed shifts are correlated by name, and others if they are of one origin.

    Args:
        of_data, data: the covariance of all measured bins, and their contents if it came with them.
    """
    for name, result in results.items():
        if not result._bins.is_fully_covered or not result._budget:
            raise QunfoldError(f"The result {name!r} has no covariance of all its bins to join.")
        if any(source.is_group for source in result._budget.values()):
            raise QunfoldError(
                f"The result {name!r} has groups, whose members can no longer be paired with those "
                "of another. Join first, and group then."
            )
    parts, notes = list(results.values()), []
    if len({part._quantity for part in parts}) > 1:
        raise QunfoldError(
            f"The results hold {listing(part._quantity for part in parts)}. Join those of one kind."
        )
    blocks = (block for name, part in results.items() for block in _blocks(name, part._binning))
    bins = ReportedBins(Binning.of_blocks(blocks))
    sources = dict.fromkeys(source for part in parts for source in part._budget)
    budget = {source: _of_source(source, parts, bins) for source in sources}
    if of_data is not None:
        budget["stat"] = _of_shared_events(results, of_data, data)
    has_smearing = all(part._find_smearing for part in parts)
    is_apart = has_smearing and _share_their_data(parts) and not _are_of_one_result(parts)
    if is_apart and (of_data is None or all(part.method == parts[0].method for part in parts)):
        notes.append(
            Doubt(
                "shared_data",
                "The results are of the very same data, but were unfolded or saved apart. Their "
                "sources without signed shifts are taken as independent"
                + (
                    ", but for `stat`."
                    if of_data is not None
                    else ". Give join the data's covariance."
                ),
            )
        )
    # Their bins are counted within the part that they name.
    notes += [
        Doubt(note.code, f"{name}: {note}", note.bins)
        for name, part in results.items()
        for note in to_doubts(part.warnings)
    ]
    return replace(
        parts[0],
        values=np.concatenate([part.values for part in parts]),
        _bins=bins,
        _budget=budget,
        _checks=Checks(),
        _scan=None,
        warnings=to_doubts(notes),
        _find_smearing=partial(_smearing, parts) if has_smearing else None,
        _find_asymmetry=partial(_asymmetry, parts)
        if any(p._find_asymmetry for p in parts)
        else None,
        _find_bounds=partial(_bounds, parts) if all(part._find_bounds for part in parts) else None,
    )


def _asymmetry(parts: list[Result]) -> Array:
    return np.hstack([part._asymmetry for part in parts])


def _bounds(parts: list[Result]) -> Array:
    return np.hstack([part._bounds for part in parts])


def _blocks(name: str, binning: Binning) -> list[Grid]:
    if binning.width is not None:
        return [Grid((), (), name, binning.size, tuple(map(binning.label, range(binning.size))))]
    names = (f"{name}{_WITHIN}{grid.name}" if grid.name else name for grid in binning.grids)
    return [
        replace(grid, name=full_name) for grid, full_name in zip(binning.grids, names, strict=True)
    ]


def _of_source(source: str, parts: list[Result], bins: ReportedBins) -> Uncertainty:
    given = [part._budget[source] for part in parts if source in part._budget]
    signed = [entry.shifts for entry in given if entry.shifts is not None]
    if not signed:
        blocks = [[_between(source, one, other) for other in parts] for one in parts]
        return Uncertainty.of_covariance(np.block(blocks), given[0].propagation)
    kinds = {
        (entry.is_ensemble, None if entry.shifts is None else len(entry.shifts)) for entry in given
    }
    if len(kinds) > 1:
        raise QunfoldError(
            f"The source {source!r} has other sides or members in one result than in another, so "
            "they cannot be paired. Vary both alike, or name them apart."
        )
    count, found = len(signed[0]), iter(signed)
    rows = [next(found) if source in p._budget else np.zeros((count, len(p.values))) for p in parts]
    return bins.of_sides(np.hstack(rows), count, given[0].is_ensemble)


def _between(source: str, one: Result, other: Result) -> Array:
    """The covariance of two results from one source. It is zero unless they are of one origin."""
    if source in one._budget and source in other._budget:
        if one is other:
            return one._budget[source].covariance
        (first, left), (second, right) = (
            entry.origin or (entry.covariance, np.eye(len(entry.covariance)))
            for entry in (one._budget[source], other._budget[source])
        )
        if first is second:
            return np.asarray(left @ first @ right.T)
    return np.zeros((len(one.values), len(other.values)))


def _are_of_one_result(parts: list[Result]) -> bool:
    entries = [part._budget.get("stat") for part in parts]
    return len({entry and id((entry.origin or [entry.covariance])[0]) for entry in entries}) == 1


def _share_their_data(parts: list[Result]) -> bool:
    """As two methods on one measurement do, and the parts of a joint result."""
    first, *others = (part._smearing.measured for part in parts)
    return bool(others and len(first)) and all(np.array_equal(first, other) for other in others)


def _of_shared_events(
    results: Mapping[str, Result], of_data: HistogramLike, data: Array | None
) -> Uncertainty:
    jacobians, parts = [], list(results.values())
    for name, result in results.items():
        if (
            result._find_smearing is None
            or result._smearing.jacobian is None
            or "stat" not in result._budget
        ):
            raise QunfoldError(f"The result {name!r} does not know how it moves with its data.")
        jacobians.append(result._smearing.jacobian)
    what, jacobian = "The covariance of all measured bins", _diagonal(jacobians)
    measured = np.concatenate([part._smearing.measured for part in parts])
    if _share_their_data(parts) and len(matrix_of(of_data, Binning(0), what)) < len(measured):
        jacobian, measured = np.vstack(jacobians), parts[0]._smearing.measured
    if data is not None and (
        data.shape != measured.shape or not np.allclose(data, measured, atol=0)
    ):
        raise QunfoldError(
            f"These are not the data that {listing(results)} were unfolded from. Fill them on the "
            "measured bins of the responses, and give each result the name of its spectrum."
        )
    matrix = to_covariance(of_data, Binning(len(measured)), what)
    covariance, start = jacobian @ matrix @ jacobian.T, 0
    for result in results.values():
        # A result that is larger in every direction, as by the variance of empty bins, stays so.
        block, stated = (
            slice(start, start := start + len(result.values)),
            result._budget["stat"].covariance,
        )
        if np.linalg.eigvalsh(stated - covariance[block, block])[0] > -1e-9 * np.trace(stated):
            covariance[block, block] = stated
    return Uncertainty.of_covariance((covariance + covariance.T) / 2, "exact")


def _smearing(parts: list[Result]) -> Smearing:
    each = [part._smearing for part in parts]
    jacobians = [smearing.jacobian for smearing in each if smearing.jacobian is not None]
    return Smearing(
        _diagonal([smearing.resolution for smearing in each]),
        np.concatenate([smearing.offset for smearing in each]),
        _diagonal([smearing.remainder for smearing in each]),
        _diagonal(jacobians) if len(jacobians) == len(each) else None,
        np.concatenate([smearing.measured for smearing in each]),
    )


def _find(binning: Binning, name: str) -> tuple[Indices, Binning]:
    """The places and the bins of a part."""
    known = [grid.name for grid in binning.blocks if grid.name]
    if not known:
        raise QunfoldError("Only a joint result, or one on a tree of bins, has parts.")
    check_choice(
        "part", name, dict.fromkeys([*known, *(block.split(_WITHIN)[0] for block in known)])
    )
    places, grids = [], []
    for place, grid in binning.each_grid():
        if grid.name == name or grid.name.startswith(name + _WITHIN):
            places.append(np.arange(place.start, place.stop))
            grids.append(replace(grid, name=grid.name[len(name) + 1 :]))
    first, flows = grids[0], {flow for block in grids for flows in block.flows for flow in flows}
    if len(grids) > 1 or len(flows) > 1:
        return np.concatenate(places), Binning.of_blocks(grids)
    if first.axes:
        return places[0], Binning.of_axes(first.axes, flows.pop())
    return places[0], Binning(first.size, categories=first.labels)


def part(result: Result, name: str) -> Result:
    """The bins of one spectrum or node."""
    places, binning = _find(result._binning, name)
    matrix = np.eye(len(result.values))[places]
    kept = mapped(result, matrix, result.values[places], matrix.T)
    return replace(kept, _bins=ReportedBins(binning))


def ratio(result: Result, numerator: str, denominator: str) -> Result:
    """One part over another, bin by bin."""
    (above, binning), (below, other) = (_find(result._binning, n) for n in (numerator, denominator))
    binning.check_same(
        other, repr(numerator), repr(denominator), ", or merge() them before joining"
    )
    values, unit = result.values, np.eye(len(result.values))
    if (values[below] <= 0).any():
        raise QunfoldError(
            f"The denominator {denominator!r} is not above zero in bins "
            f"{other.name_bins(values[below] <= 0)}. merge() or drop them before joining."
        )
    quotient = values[above] / values[below]
    matrix = (unit[above] - quotient[:, None] * unit[below]) / values[below, None]
    divided = mapped(replace(result, _find_smearing=None), matrix, quotient, matrix.T)
    return replace(divided, _bins=ReportedBins(binning), _quantity="ratio")
