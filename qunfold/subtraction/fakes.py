"""The treatments of fakes: entries that are measured, but come from no true bin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Rng, along_rows, real_number
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.histograms.binning import Binning
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.base import Method
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Derivative, Model


class Fakes:
    """The base treatment, which leaves the fakes in the data. Data may come as columns."""

    def __init__(self, response: Model) -> None:
        self.response = response

    def subtract(self, data: Array) -> Array:
        """Data, free of backgrounds already, less their fakes."""
        return data

    def expected(self, folded: Array) -> Array:
        """The fakes that go with a folded truth."""
        response = self.response
        return float(folded.sum() / (response.reco - response.fakes).sum()) * response.fakes

    def response_to_unfold(self) -> Model:
        """The response that the method sees."""
        return self.response

    def jacobian(self, gain: Array) -> Array:
        """The derivative of a result by the data, given that by the subtracted data."""
        return gain

    def derivative(self, own: Derivative, gain: Callable[[], Array], data: Array) -> Derivative:
        """A method's derivative by the response, with what enters through the subtraction."""
        return own

    def statistics(self, binning: Binning) -> Spectrum | None:
        """What is subtracted, if its statistics are a source apart from the response's."""
        return None

    def replica(self, rng: Rng) -> Model:
        """A replica of the response, in all that counts as the response's statistics."""
        return self.response.replica(rng)


class Scaled(Fakes):
    """Subtracted, scaled by the data's total over the simulation's."""

    @cached_property
    def _share(self) -> Array:
        return self.response.fakes / float(self.response.reco.sum())

    def subtract(self, data: Array) -> Array:
        return np.asarray(data - along_rows(self._share, data) * data.sum(axis=0))

    def jacobian(self, gain: Array) -> Array:
        return gain - (gain @ self._share)[:, None]

    def derivative(self, own: Derivative, gain: Callable[[], Array], data: Array) -> Derivative:
        by_fakes = -(data.sum() / self.response.reco.sum()) * gain()
        return replace(own, fakes=by_fakes, reco_total=-by_fakes @ self._share)


class AtFixedScale(Fakes):
    """Subtracted like a background, at a scale that the user knows."""

    response: MatrixModel

    def __init__(self, response: Model, scale: float) -> None:
        super().__init__(response)
        self.scale = scale

    def subtract(self, data: Array) -> Array:
        return data - self.scale * along_rows(self.response.fakes, data)

    def expected(self, folded: Array) -> Array:
        return self.scale * self.response.fakes

    def statistics(self, binning: Binning) -> Spectrum | None:
        fakes = self.response.unmatched
        scaled = Spectrum(self.scale * fakes.values, self.scale**2 * fakes.variances, binning)
        return scaled if self.scale else None

    def replica(self, rng: Rng) -> Model:
        return replace(self.response.replica(rng), unmatched=self.response.unmatched)


class ExtraBin(Fakes):
    """Fitted by IBU as one more true bin, as RooUnfold 2 does."""

    response: MatrixModel

    def response_to_unfold(self) -> Model:
        return self.response.with_fakes_bin()


TREATMENTS: dict[str, type[Fakes]] = {"scaled": Scaled, "extra_bin": ExtraBin, "ignored": Fakes}


def check_fakes(fakes: object, method: Method) -> str | float:
    """The name of a treatment, or a fixed scale."""
    if not isinstance(fakes, str):
        return real_number(fakes, "fakes, unless a name,")
    check_choice("treatment of fakes", fakes, TREATMENTS)
    if fakes == "extra_bin" and method.name != "ibu":
        raise QunfoldError("fakes='extra_bin' works with IBU only. Use 'scaled' or a fixed scale.")
    return fakes


def treatment(choice: str | float, response: Model) -> Fakes:
    """The chosen treatment of this response's fakes."""
    if not response.has_fakes:
        return Fakes(response)
    if isinstance(choice, str):
        return TREATMENTS[choice](response)
    return AtFixedScale(response, choice)
