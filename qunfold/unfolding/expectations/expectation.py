"""`expectation` and `expectations`: from the user's arguments to unbiased means at any width."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import Array, finite_array, root
from qunfold.core.errors import QunfoldError, located, warn
from qunfold.readout.bases import Bases
from qunfold.readout.counts import of_backend_result, sampler_counts
from qunfold.readout.observables import (
    ALL_LETTERS,
    ObservableLike,
    Quantity,
    Table,
    name_of,
    terms_on_bits,
)
from qunfold.readout.sectors import Sector, to_allowed
from qunfold.response.measured import MeasuredLike, to_measured
from qunfold.response.response import Response, to_response
from qunfold.uncertainty.variations import VariationsLike
from qunfold.unfolding.expectations.joint_means import Means, joint_means
from qunfold.unfolding.expectations.shot_estimates import Reading
from qunfold.unfolding.expectations.values import Expectation, Expectations


def expectation(
    counts: MeasuredLike | Bases,
    response: Response,
    observable: ObservableLike,
    *,
    sector: Sector | None = None,
    variations: VariationsLike = (),
) -> Expectation:
    """Give the readout-corrected mean of one observable.

    Args:
        counts: what was read, in any form that `unfold` takes, or as `Bases`.
        response: the readout of those bits.
        observable: a string such as "ZI1", whose rightmost letter is bit 0; a weighted sum such as
            {"ZI1": 0.5, "IIZ": 1}; or one of qiskit's operators. The letters 0 and 1 are the
            projectors on those states. Up to 20 qubits, it may also be a function of the string.
        sector, variations: as in `expectations`.

    Returns:
        An object with `value`, `error`, and its parts `stat_error`, `response_error` and
        `systematic_error`. With a sector it also has `outside`.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response.from_qubits([[[0.9, 0.2], [0.1, 0.8]]] * 2)
        >>> counts = {"00": 425, "01": 125, "10": 125, "11": 325}
        >>> round(qu.expectation(counts, response, "ZZ").value, 6)
        1.0
    """
    found = _find([counts], response, [(None, observable)], sector, variations, None)
    warn(found.warnings)
    return single(found, 0, 0, has_sector=sector is not None)


def expectations(
    measurements: Iterable[MeasuredLike | Bases],
    response: Response,
    observables: Iterable[ObservableLike] | Mapping[str, ObservableLike],
    *,
    sector: Sector | None = None,
    variations: VariationsLike = (),
    coordinate: ArrayLike | None = None,
) -> Expectations:
    """Every observable of every measurement, with their joint covariance.

    Args:
        measurements: the counts of circuits that were run independently of each other.
        response: the calibration that they share, which correlates them.
        observables: a list of what `expectation` takes, or a dict of them by name.
        sector: give the values inside this sector, and the share outside it.
        variations: `Variation` objects, or {name: response or (up, down)}.
        coordinate: a number for each measurement, such as its time. Default: 0, 1, 2 and so on.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response.from_qubits([[[0.9, 0.2], [0.1, 0.8]]] * 2)
        >>> counts = {"00": 425, "01": 125, "10": 125, "11": 325}
        >>> found = qu.expectations([counts, counts], response, ["ZZ", "I1"])
        >>> found.values.round(6).tolist()
        [[1.0, 0.5], [1.0, 0.5]]
    """
    listed = listed_measurements(measurements)
    found = _find(listed, response, _named(observables), sector, variations, coordinate)
    warn(found.warnings)
    return found


def single(found: Expectations, step: int, observable: int, *, has_sector: bool) -> Expectation:
    """One of the values."""
    weights = np.zeros(found.values.shape)
    weights[step, observable] = 1.0
    if not has_sector:
        return found.combine(weights)
    shares, errors = found.outside
    return replace(found.combine(weights), outside=(float(shares[step]), float(errors[step])))


def listed_measurements(given: Any) -> list[MeasuredLike]:
    """The items of a list, the circuits of a sampler's result, or the points of its sweep."""
    if type(given).__name__ == "PrimitiveResult" or hasattr(given, "join_data"):
        return list(sampler_counts(given))
    if hasattr(given, "num_bits"):
        return [given[point] for point in np.ndindex(given.shape)] if given.shape else [given]
    if hasattr(given, "results") and hasattr(given, "get_counts"):
        return [of_backend_result(given, place) for place in range(len(given.results))]
    is_one = isinstance(given, Mapping | str) or not isinstance(given, Iterable)
    listed = [] if is_one else list(given)
    if not listed or isinstance(listed[0], str | Number):
        raise QunfoldError("The measurements must be a list with the counts of each circuit.")
    return listed


def _named(given: Any) -> list[tuple[str | None, ObservableLike]]:
    """A string, an operator, or a dict of coefficients is one observable."""
    named: list[tuple[str | None, ObservableLike]]
    if isinstance(given, Mapping) and not any(
        isinstance(value, Number) for value in given.values()
    ):
        named = [(str(name), observable) for name, observable in given.items()]
    elif type(given).__name__ == "PauliList":
        named = [(None, pauli) for pauli in given]
    elif (
        isinstance(given, str | Mapping)
        or hasattr(given, "to_matrix")
        or hasattr(given, "as_paulis")
        or callable(given)
    ):
        named = [(None, given)]
    else:
        listed = given.tolist() if hasattr(given, "tolist") else given
        named = [
            (None, observable)
            for observable in (listed if isinstance(listed, Iterable) else [listed])
        ]
    if not named:
        raise QunfoldError("Give at least one observable.")
    return named


def _reading(measured: MeasuredLike | Bases, whole: Response, sector: Sector | None) -> Reading:
    if (
        isinstance(measured, Mapping)
        and measured
        and all(not str(k).strip("XYZ") for k in measured)
    ):
        raise QunfoldError("These are counts by basis. Give them as Bases(counts).")
    if not isinstance(measured, Bases):
        return Reading.of_measured(to_measured(measured, "The measured histogram"), whole)
    if sector is not None:
        raise QunfoldError("A sector cannot be told from shots in X or Y. Leave it out.")
    return Reading.of_bases(measured, whole)


def _parsed(observable: ObservableLike, reading: Reading) -> tuple[Quantity, list[str]]:
    """The observable on a reading's bits, and any doubt about that."""
    # qiskit's operators can be called too.
    if callable(observable) and not hasattr(observable, "num_qubits"):
        return Table.of_function(observable, reading.shots.width), []
    letters = "IZ01" if reading.bases is None else ALL_LETTERS
    return terms_on_bits(observable, reading.shots.width, reading.qubits, letters)


def _find(
    measurements: Sequence[MeasuredLike | Bases],
    response: Response,
    observables: Sequence[tuple[str | None, ObservableLike]],
    sector: Sector | None,
    variations: VariationsLike,
    coordinate: ArrayLike | None,
) -> Expectations:
    whole, count = to_response(response), len(observables)
    limits.check_means(len(measurements), count)
    steps = to_coordinate(coordinate, len(measurements))
    readings: list[Reading] = []
    known: dict[object, list[tuple[Quantity, list[str]]]] = {}
    for step, measured in enumerate(measurements):
        with located(f"Measurement {step}") if len(measurements) > 1 else nullcontext():
            reading = _reading(measured, whole, sector)
            width = reading.shots.width
            if sector is not None and readings and width != readings[0].shots.width:
                raise QunfoldError("It has another width than the first, so one sector cannot fit.")
        if (kind := (width, reading.qubits, reading.bases is None)) not in known:
            known[kind] = [_parsed(observable, reading) for _, observable in observables]
        parsed = known[kind]
        reading = replace(
            reading, notes=[*reading.notes, *(n for _, doubts in parsed for n in doubts)]
        )
        means = range(step * count, (step + 1) * count)
        readings.append(reading.asking([terms for terms, _ in parsed], means))
    labels = [
        name or name_of(terms, width)
        for (name, _), terms in zip(observables, readings[-1].observables, strict=True)
    ]
    found = joint_means(readings, whole, to_allowed(sector, width), variations)
    return as_series(found, labels, steps)


def to_coordinate(given: ArrayLike | None, steps: int) -> Array:
    """The one way in for the number of each step."""
    coordinate = finite_array(range(steps) if given is None else given, "The coordinate")
    if coordinate.shape != (steps,):
        raise QunfoldError(f"The coordinate must be one number for each of the {steps} steps.")
    return coordinate


def as_series(means: Means, labels: Sequence[str], coordinate: Array) -> Expectations:
    """Means that are numbered step by step. Labels that stand twice get their place."""
    shape, size, seen = (len(coordinate), len(labels)), len(means.raw), Counter(labels)
    errors = root(
        np.sum([np.diagonal(covariance) for covariance in means.covariances.values()], axis=0)
    )
    return Expectations(
        means.values[:size].reshape(shape),
        {name: covariance[:size, :size] for name, covariance in means.covariances.items()},
        means.raw.reshape(shape),
        means.raw_errors.reshape(shape),
        tuple(label + f" ({place})" * (seen[label] > 1) for place, label in enumerate(labels)),
        coordinate,
        tuple(means.notes),
        np.array([means.values[size:], errors[size:]]) if len(errors) > size else None,
    )
