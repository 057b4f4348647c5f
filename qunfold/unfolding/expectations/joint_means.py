"""The means of many circuits that share a calibration, with the covariance of each source."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qunfold.core.arrays import Array, Mask, divide, root, row_blocks
from qunfold.core.errors import Doubt, QunfoldError, located
from qunfold.core.progress import step, track
from qunfold.core.text import with_error
from qunfold.readout.means import (
    ClusterNoise,
    TwirlNoise,
)
from qunfold.readout.model import Readout
from qunfold.readout.model_error import ModelCheck
from qunfold.readout.observables import (
    Quantity,
    Table,
    Term,
    after_rotation,
    value_range,
)
from qunfold.readout.sectors import Allowed
from qunfold.readout.shots import Shots
from qunfold.response.response import Response
from qunfold.uncertainty.settings import check_source_names
from qunfold.uncertainty.variations import VariationsLike, to_variations
from qunfold.unfolding.expectations.in_sector import Conditioning, share_notes
from qunfold.unfolding.expectations.shot_estimates import IMPOSSIBLE, Reading, through_readout
from qunfold.unfolding.expectations.unseen_noise import unseen_variances

# A variance below this share of a typical one is what is left of terms that cancel.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Means:
    """Corrected means, and those of the shots as they were read.

    With a sector, the means are followed by the share outside it of each reading.
    """

    values: Array
    covariances: dict[str, Array]
    raw: Array
    raw_errors: Array
    notes: list[str]


def _sums(readings: Sequence[Reading], size: int, sector: Allowed | None) -> Array:
    values = np.zeros(size)
    for reading in readings:
        values[reading.means] += reading.estimates(sector) @ reading.shots.shares
    return values


def _with_statistics(
    readings: Sequence[Reading], size: int, whole: Response, sector: Allowed | None
) -> tuple[Array, dict[str, Array], Array]:
    """The means, their covariances, and the variances that those of the shots lack."""
    noise = TwirlNoise(whole._twirl, size) if whole._twirl else ClusterNoise(whole._readout, size)
    values, unseen, of_shots = np.zeros(size), np.zeros(size), np.zeros((size, size))
    for reading in track(readings, len(readings), "Measurements"):
        assert reading.means is not None
        estimates = reading.estimates(sector, None if whole._model.is_exact else noise)
        values[reading.means] += estimates @ reading.shots.shares
        of_shots[np.ix_(reading.means, reading.means)] += reading.shots.covariance(estimates)
        unseen[reading.means] += unseen_variances(reading, estimates, sector)
    return values, {"stat": of_shots, "response": noise.covariance()}, unseen


def _of_model(readings: Sequence[Reading], size: int, check: ModelCheck) -> Array:
    """The covariance from the readout model's error.

    Two measurements share it as far as their states are alike: by exp(-d^2), with d the
    distance between their bits' mean values. For basis states d^2 counts the bits that differ.
    """
    covariance = np.zeros((size, size))
    if not check.evidence.shows_crosstalk:
        return covariance
    known: dict[Hashable, Array] = {}
    shifts, states = None, np.zeros((size, 1 + check.evidence.calibration.width))
    for reading in track(readings, len(readings), "Readout model"):
        if (part := reading.response._check) is None or reading.means is None:
            continue
        asked = [
            one if isinstance(one, Table) else tuple(Term(c, after_rotation(x)[1]) for c, x in one)
            for one in reading.observables
        ]
        if (key := (part.positions, *asked)) not in known:
            estimates = partial(_estimates, quantities=asked)
            known[key] = part.shifts(reading.response._readout, asked, estimates)
        shifts = np.zeros((size, known[key].shape[1])) if shifts is None else shifts
        shifts[reading.means] += known[key]
        ones = reading.shots.shares @ reading.shots.rows
        states[np.ix_(reading.means, np.array([-1, *part.positions]))] += np.append(1.0, ones)
    states[:] = divide(states, states[:, -1:])
    squares = (states**2).sum(axis=1)
    for rows in row_blocks(size) if shifts is not None else ():
        assert shifts is not None
        alike = np.exp(2 * states[rows] @ states.T - squares[rows, None] - squares)
        covariance[rows] = shifts[rows] @ shifts.T * alike
    return covariance


def _estimates(shots: Shots, readout: Readout, quantities: Sequence[Quantity]) -> Array:
    return through_readout(shots, readout, quantities)[0]


def _range_notes(readings: Sequence[Reading], values: Array, errors: Array) -> list[str]:
    ends = np.zeros((len(values), 2))
    for reading in readings:
        ends[reading.means] += list(map(value_range, reading.observables))
    beyond = np.maximum(ends[:, 0] - values, values - ends[:, 1]) - 1e-9 * np.abs(ends).max(axis=1)
    is_impossible = beyond > IMPOSSIBLE * errors
    if not is_impossible.any():
        return []
    worst = np.where(is_impossible, divide(beyond, errors), -1).argmax()
    text = (
        f"The value {with_error(values[worst], errors[worst])} lies far outside its observable's "
        f"range, {ends[worst, 0]:g} to {ends[worst, 1]:g}, so the calibration does not fit the "
        "data. Calibrate close in time and on the same qubits, and twirl the readout."
    )
    return [Doubt("impossible_value", text, is_impossible)]


def as_read(readings: Sequence[Reading], size: int, sector: Allowed | None) -> tuple[Array, Array]:
    """The means without any correction, and their errors. A sector is a plain cut."""
    values, variances = np.zeros(size), np.zeros(size)
    for reading in readings:
        rows, counts = reading.shots.rows, reading.shots.counts
        kept = counts if sector is None else counts * sector.holds(rows)
        shares = divide(kept, kept.sum()) if kept.any() else np.full(len(kept), np.nan)
        each = reading.as_read()
        means = each @ shares
        values[reading.means] += means
        variances[reading.means] += (each - means[:, None]) ** 2 @ shares / (kept.sum() or 1.0)
    return values, root(variances)


def _varied(
    readings: Sequence[Reading], variations: VariationsLike
) -> dict[str, list[list[Reading]]]:
    """By the name of a variation, all readings under each of its sides."""
    varied: dict[str, list[list[Reading]]] = {}
    for reading in readings:
        named = to_variations(variations, reading.response)
        check_source_names([], [name for name, _ in named])
        for name, sides in named:
            lists = varied.setdefault(name, [[] for _ in sides])
            for of_side, side in zip(lists, sides, strict=True):
                with located(side.place):
                    if side.response is None or side.backgrounds or side.measured:
                        raise QunfoldError("Expectation values take no backgrounds.")
                    if side.response._readout.width != reading.shots.width:
                        raise QunfoldError("Its response has another width. Name its qubits.")
                of_side.append(replace(reading, response=side.response))
    return varied


def _constants(covariances: dict[str, Array], readings: Sequence[Reading]) -> Mask:
    """The means whose variance is only rounding, as that of a sector's own charge is."""
    total = np.sum([np.diagonal(covariance) for covariance in covariances.values()], axis=0)
    usual = np.zeros(len(total))
    for reading in readings:
        sizes = np.abs(list(map(value_range, reading.observables))).max(axis=1)
        usual[reading.means] += np.square(sizes) / reading.shots.counts.sum()
    return np.asarray(total <= _ROUNDING * usual)


@step(
    "Expectation values",
    "Each source is a matrix over all values. Take fewer steps or observables at a time.",
)
def joint_means(
    readings: Sequence[Reading],
    whole: Response,
    sector: Allowed | None = None,
    variations: VariationsLike = (),
) -> Means:
    """`whole` is the response that all readings were matched to."""
    size = 1 + max(int(reading.means.max()) for reading in readings if reading.means is not None)
    notes = [
        note for reading in readings for note in (*reading.notes, *reading.qubit_notes(sector))
    ]
    asked, (raw, raw_errors) = readings, as_read(readings, size, None)
    given = None if sector is None else Conditioning(readings, size)
    if given is not None:
        readings, size = given.readings, size + len(readings)
    values, covariances, unseen = _with_statistics(readings, size, whole, sector)
    if sector is not None and given is not None:
        errors = root(
            np.diagonal(covariances["stat"]) + np.diagonal(covariances["response"]) + unseen
        )
        notes += share_notes(sector, values[given.size :], errors[given.size :])
        covariances = {
            name: given.covariance(values, matrix) for name, matrix in covariances.items()
        }
        values = given.values(values)
    covariances["stat"][np.diag_indices(size)] += unseen
    for name, sides in _varied(readings, variations).items():
        moved = (_sums(side, size, sector) for side in sides)
        shifts = (
            np.array([means if given is None else given.values(means) for means in moved]) - values
        )
        covariances[name] = shifts.T / len(sides) @ shifts
    is_constant = _constants(covariances, readings)
    if whole._check is not None:
        # Few calibration states lie inside a sector, so the error is that without it.
        covariances.setdefault("readout_model", _of_model(asked, size, whole._check))
    for matrix in filter(np.any, covariances.values()):
        matrix[is_constant], matrix[:, is_constant] = 0.0, 0.0
        for rows in row_blocks(size):
            matrix[rows] = (matrix[rows] + matrix[:, rows].T) / 2
            matrix[:, rows] = matrix[rows].T.copy()
    errors = root(np.sum([np.diagonal(matrix) for matrix in covariances.values()], axis=0))
    notes += _range_notes(asked, values[: len(raw)], errors[: len(raw)])
    return Means(values, covariances, raw, raw_errors, list(dict.fromkeys(notes)))
