"""What `expectation` and `expectations` give."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, divide, finite_array, read_only, root
from qunfold.core.chi_square import Chi2, chi2
from qunfold.core.errors import Doubt, QunfoldError, check_choice, warn
from qunfold.core.text import with_error
from qunfold.unfolding import functions_of_values
from qunfold.unfolding.functions_of_values import Derived

if TYPE_CHECKING:
    import hist

# What fits on a small terminal.
_ROWS, _COLUMNS = 12, 4


@dataclass(frozen=True)
class Expectation:
    """An expectation value, with its errors from the shots, the calibration and all other sources.

    With a sector, `outside` is the share of the true shots that lie outside it, and its error.
    """

    value: float
    stat_error: float
    response_error: float
    systematic_error: float = 0.0
    outside: tuple[float, float] | None = None

    @property
    def error(self) -> float:
        """The total uncertainty."""
        return math.hypot(self.stat_error, self.response_error, self.systematic_error)

    def __str__(self) -> str:
        return with_error(self.value, self.error)


@dataclass(frozen=True, eq=False, repr=False)
class Expectations:
    """Many observables over many measurements. Its constructor is not public.

    Attributes:
        values: the corrected values, as [measurement, observable].
        covariances: for each source, the covariance of `values.ravel()`.
        raw: the values of all shots as they were read, with no correction and no sector.
        raw_errors: the errors of those, from the shots.
        labels: the name of each observable.
        coordinate: a number for each measurement, such as its time.
        warnings: why not to trust the values, if there is a reason.
    """

    values: Array
    covariances: Mapping[str, Array]
    raw: Array
    raw_errors: Array
    labels: tuple[str, ...]
    coordinate: Array
    warnings: tuple[str, ...]
    _outside: Array | None
    # In place of the covariances, for figures and tables.
    _errors: Array | None = None

    def __post_init__(self) -> None:
        for array in (self.values, self.raw, self.raw_errors, *self.covariances.values()):
            read_only(array)

    @cached_property
    def covariance(self) -> Array:
        """The total covariance of `values.ravel()`."""
        total = np.zeros((self.values.size,) * 2)
        for part in self.covariances.values():
            total += part
        return read_only(total)

    @property
    def errors(self) -> Array:
        """The total uncertainties, as [measurement, observable]."""
        if self._errors is not None:
            return self._errors
        variances = np.sum([np.diagonal(part) for part in self.covariances.values()], axis=0)
        return root(variances).reshape(self.values.shape)

    @property
    def correlation(self) -> Array:
        """The total correlation of `values.ravel()`; zero for values with no uncertainty."""
        scale = divide(1.0, self.errors.ravel())
        return self.covariance * np.outer(scale, scale)

    @property
    def outside(self) -> tuple[Array, Array]:
        """For each measurement, the share of the true shots outside the sector; and its errors."""
        if self._outside is None:
            raise QunfoldError("The share outside was not computed. It needs a sector.")
        return self._outside[0].copy(), self._outside[1].copy()

    def _like_values(self, given: ArrayLike, what: str) -> Array:
        array = finite_array(given, what)
        if array.shape not in (self.values.shape, (self.values.size,)):
            raise QunfoldError(
                f"{what} must have the shape {self.values.shape} of the values; got {array.shape}."
            )
        return array.ravel()

    def combine(self, weights: ArrayLike) -> Expectation:
        """The sum of weights times values, such as an energy that was measured in three bases."""
        flat = self._like_values(weights, "The weights")
        variances = {
            name: max(float(flat @ covariance @ flat), 0.0)
            for name, covariance in self.covariances.items()
        }
        parts = variances.pop("stat"), variances.pop("response"), sum(variances.values())
        stat, response, systematic = map(math.sqrt, parts)
        return Expectation(float(flat @ self.values.ravel()), stat, response, systematic)

    def apply(self, function: Callable[[Array], ArrayLike]) -> Derived:
        """Any smooth function of `values[measurement, observable]`, with its covariance by source.

        Example:
            >>> import qunfold as qu
            >>> response = qu.Response.from_qubits([[[0.9, 0.2], [0.1, 0.8]]], shots=4000)
            >>> found = qu.expectations([{"0": 700, "1": 300}, {"0": 850, "1": 150}], response, "Z")
            >>> found.apply(lambda values: values[0, 0] / values[1, 0])
            0.500 ± 0.053
        """
        return functions_of_values.apply(function, self.values, self.covariances)

    def chi2(self, prediction: ArrayLike) -> Chi2:
        """Test a prediction of all values, as [measurement, observable]. Constants are left out."""
        predicted, errors = self._like_values(prediction, "The prediction"), self.errors.ravel()
        varies, values = errors > 0, self.values.ravel()
        if not np.allclose(values[~varies], predicted[~varies], atol=1e-6):
            warn(
                [
                    Doubt(
                        "untested_bins",
                        "The prediction differs in values that have no error, which chi2 leaves "
                        "out.",
                    )
                ]
            )
        of_model = np.diagonal(self.covariances.get("readout_model", np.zeros((1, 1))))
        if varies.sum() > 1 and (of_model > errors**2 / 2).any():
            text = (
                "The readout model's error dominates, and its correlations are only roughly known, "
                "so chi2 may reject a true prediction. Twirl the readout, or test single values."
            )
            warn([Doubt("untested_model", text)])
        if not varies.any():
            return Chi2(0.0, 0)
        return chi2(
            (values - predicted)[varies] / errors[varies], self.correlation[np.ix_(varies, varies)]
        )

    def select(self, observables: Sequence[int | str]) -> Expectations:
        """The same for some of the observables, which are given by name or by place."""
        places = []
        for wanted in [observables] if isinstance(observables, str | int) else observables:
            if isinstance(wanted, str) or not 0 <= wanted < len(self.labels):
                check_choice("observable", wanted, self.labels)
            places.append(self.labels.index(wanted) if isinstance(wanted, str) else wanted)
        kept = np.arange(self.values.size).reshape(self.values.shape)[:, places].ravel()
        return Expectations(
            self.values[:, places],
            {name: covariance[np.ix_(kept, kept)] for name, covariance in self.covariances.items()},
            self.raw[:, places],
            self.raw_errors[:, places],
            tuple(self.labels[place] for place in places),
            self.coordinate,
            self.warnings,
            self._outside,
        )

    @property
    def hist(self) -> hist.Hist[Any]:
        """A hist.Hist over (step, observable), with Weight storage."""
        return series_hist(self, self.values, self.errors)

    def __repr__(self) -> str:
        rows = table_of(self, _ROWS, _COLUMNS)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        steps, observables = self.values.shape
        if steps > _ROWS or observables > _COLUMNS:
            lines.append(
                f"This is cut short: there are {steps} steps of {observables} observables."
            )
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def to_be_shown(found: Expectations, labels: Sequence[str]) -> Expectations:
    """`select` without the covariances, of which a long series has no room for a copy."""
    places = list(map(found.labels.index, labels))
    return replace(replace(found, covariances={}).select(places), _errors=found.errors[:, places])


def shares_outside(found: Expectations) -> Array | None:
    """[share or error, measurement], if there is a sector."""
    return found._outside  # noqa: SLF001 (the class is of this module)


def step_edges(coordinate: Array) -> Array:
    """Edges halfway between rising coordinates; for any others, those around 0, 1, 2 and so on."""
    gaps = np.diff(coordinate)
    if not len(gaps) or (gaps <= 0).any():
        return np.arange(len(coordinate) + 1) - 0.5 + (0.0 if len(gaps) else coordinate[0])
    first, last = coordinate[0] - gaps[0] / 2, coordinate[-1] + gaps[-1] / 2
    return np.concatenate([[first], coordinate[:-1] + gaps / 2, [last]])


def series_hist(found: Expectations, values: Array, errors: Array) -> hist.Hist[Any]:
    """Any numbers [measurement, observable] on the axes of these."""
    import hist

    steps = hist.axis.Variable(step_edges(found.coordinate), name="step", flow=False)
    names = hist.axis.StrCategory(found.labels, name="observable", overflow=False)
    made = hist.Hist(steps, names, storage=hist.storage.Weight())
    made[...] = np.stack([values, errors**2], axis=-1)
    return made


def table_of(found: Expectations, rows: int, columns: int, title: str = "step") -> list[list[str]]:
    """The first values with their errors, below a header."""
    cells = zip(found.values.T, found.errors.T, strict=True)
    shown = list(zip(found.labels, cells, strict=True))[:columns]
    shown += [] if shares_outside(found) is None else [("outside", found.outside)]
    table = [[title, *(f"{step:g}" for step in found.coordinate)]]
    table += [[name, *map(with_error, *numbers)] for name, numbers in shown]
    return [list(row) for row in zip(*table, strict=True)][: rows + 1]
