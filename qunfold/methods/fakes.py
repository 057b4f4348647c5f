"""The treatments of fakes: entries that are measured, but come from no true bin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Rng, along_rows, divide, real_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.core.spectrum import Spectrum
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Derivative, Model


class Fakes:
    """The base treatment, which leaves the fakes in the data. Data may come as columns."""

    # Whether the result is meant to be free of fakes, so that their shape matters.
    is_subtracted = False
    # Whether one factor from the data scales the fakes of all bins.
    keeps_simulated_shape = False

    def __init__(self, response: Model) -> None:
        self.response = response

    def subtract(self, data: Array) -> Array:
        """Data, free of backgrounds already, less their fakes."""
        return data

    @property
    def entry_share(self) -> Array | float:
        """How much of each measured entry is left after the subtraction."""
        return 1.0

    def subtract_from(self, data: Spectrum) -> Spectrum:
        """The same for one measurement, with its variances."""
        return replace(data, values=self.subtract(data.values))

    def expected(self, folded: Array) -> Array:
        """The fakes that go with a folded truth."""
        response = self.response
        scale = folded.sum(axis=0) / (response.reco - response.fakes).sum()
        return np.asarray(scale * along_rows(response.fakes, folded))

    def put_back(self, changes: Array) -> Array:
        """The changes of the measured data that these columns of the subtracted data stand for."""
        if not self.is_subtracted:
            return changes
        return changes + self.expected(changes) - self.expected(0 * changes)

    def put_back_parts(self) -> tuple[Array, Array]:
        """(a, b), with which `put_back(x)` is a * x + b * sum(x)."""
        size = self.response.shape[0]
        ones, first = (self.put_back(x) for x in (np.ones(size), np.eye(1, size)[0]))
        last = self.put_back(np.eye(1, size, size - 1)[0])
        shared = np.append(last[0], first[1:]) * (size > 1)
        return ones - size * shared, shared

    def jacobian(self, gain: Array) -> Array:
        """The derivative of a result by the data, given that by the subtracted data."""
        return gain

    def derivative(
        self, of_method: Derivative, gain: Callable[[], Array], data: Array
    ) -> Derivative:
        """A method's derivative by the response, with what enters through the subtraction."""
        return of_method

    def statistics(self, binning: Binning) -> Spectrum | None:
        """What is subtracted, if its statistics are a source apart from the response's."""
        return None

    def replica(self, rng: Rng) -> Model:
        """A replica of the response, in all that counts as the response's statistics."""
        return self.response.replica(rng)


class Scaled(Fakes):
    """Subtracted, scaled by the data's total over the simulation's."""

    is_subtracted = True
    keeps_simulated_shape = True

    @cached_property
    def _share(self) -> Array:
        return self.response.fakes / float(self.response.reco.sum())

    def subtract(self, data: Array) -> Array:
        return np.asarray(data - along_rows(self._share, data) * data.sum(axis=0))

    def jacobian(self, gain: Array) -> Array:
        return gain - (gain @ self._share)[:, None]

    def derivative(
        self, of_method: Derivative, gain: Callable[[], Array], data: Array
    ) -> Derivative:
        by_fakes = -(data.sum() / self.response.reco.sum()) * gain()
        by_reco = np.outer(-by_fakes @ self._share, np.ones(len(data)))
        return replace(of_method, fakes=by_fakes, reco=by_reco)


class ByPurity(Fakes):
    """Each measured bin keeps the share of its simulated entries that have a true partner."""

    is_subtracted = True

    @cached_property
    def _purity(self) -> Array:
        return 1 - divide(self.response.fakes, self.response.reco)

    def subtract(self, data: Array) -> Array:
        return along_rows(self._purity, data) * data

    @property
    def entry_share(self) -> Array | float:
        return np.where(self._purity > 0, self._purity, 1.0)

    def subtract_from(self, data: Spectrum) -> Spectrum:
        purity, covariance = self._purity, data.covariance
        covariance = None if covariance is None else covariance * np.outer(purity, purity)
        variances = purity**2 * data.variances
        return replace(
            data, values=purity * data.values, variances=variances, covariance=covariance
        )

    def expected(self, folded: Array) -> Array:
        # A bin of nothing but fakes has no signal to follow, and is scaled with the total.
        purity = along_rows(self._purity, folded)
        return np.where(purity > 0, divide(folded, purity) - folded, super().expected(folded))

    def jacobian(self, gain: Array) -> Array:
        return gain * self._purity

    def derivative(
        self, of_method: Derivative, gain: Callable[[], Array], data: Array
    ) -> Derivative:
        by_fakes = -gain() * divide(data, self.response.reco)
        return replace(of_method, fakes=by_fakes, reco=-by_fakes * (1 - self._purity))


class AtFixedScale(Fakes):
    """Subtracted like a background, at a scale that the user knows."""

    is_subtracted = True
    response: MatrixModel

    def __init__(self, response: Model, scale: float) -> None:
        super().__init__(response)
        self.scale = scale

    def subtract(self, data: Array) -> Array:
        return data - self.scale * along_rows(self.response.fakes, data)

    def expected(self, folded: Array) -> Array:
        return self.scale * along_rows(self.response.fakes, folded)

    def statistics(self, binning: Binning) -> Spectrum | None:
        fakes = self.response.unmatched
        scaled = Spectrum(self.scale * fakes.values, self.scale**2 * fakes.variances, binning)
        return scaled if self.scale else None

    def replica(self, rng: Rng) -> Model:
        return replace(self.response.replica(rng), unmatched=self.response.unmatched)


class ExtraBin(Fakes):
    """Fitted by IBU as one more true bin, as RooUnfold 2 does."""

    is_subtracted = True
    keeps_simulated_shape = True


TREATMENTS: dict[str, type[Fakes]] = {
    "scaled": Scaled,
    "purity": ByPurity,
    "extra_bin": ExtraBin,
    "ignored": Fakes,
}


def check_fakes(fakes: object, method_name: str) -> str | float:
    """The name of a treatment, or a fixed scale."""
    if not isinstance(fakes, str):
        return real_number(fakes, "fakes, unless a name,")
    check_choice("treatment of fakes", fakes, TREATMENTS)
    if fakes == "extra_bin" and method_name != "ibu":
        raise QunfoldError("fakes='extra_bin' works with IBU only. Use 'scaled' or 'purity'.")
    return fakes


def resolve_fakes(choice: str | float, *, has_purity: bool) -> str | float:
    """Where a response or a method comes with a purity, "scaled" stands for that."""
    return "purity" if has_purity and choice == "scaled" else choice


def treatment(choice: str | float, response: Model) -> Fakes:
    """The chosen treatment of this response's fakes."""
    if not response.has_fakes:
        return Fakes(response)
    if isinstance(choice, str):
        return TREATMENTS[choice](response)
    return AtFixedScale(response, choice)
