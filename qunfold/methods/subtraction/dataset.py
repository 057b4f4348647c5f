"""From what was measured to the problem that a method solves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from qunfold.core.arrays import Array, Rng, along_rows
from qunfold.core.errors import QunfoldError
from qunfold.histograms.binning import Binning
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.base import Method, Problem
from qunfold.methods.priors.likelihood import Entries, entry_weights
from qunfold.methods.subtraction.backgrounds import BinnedBackground
from qunfold.methods.subtraction.fakes import Fakes, treatment
from qunfold.response.fine_truth import FineTruth
from qunfold.response.model import Model


def _entries(measured: Spectrum, fakes: Fakes) -> Entries:
    # Where fakes are removed by a factor, an entry's weight shrinks by it.
    return Entries(entry_weights(measured) * fakes.entry_share, measured.covariance is not None)


@dataclass(frozen=True, eq=False)
class Dataset:
    """One measurement with its response. Toys and variations are changed copies of it.

    Attributes:
        measured: the data, on all measured bins or, of many qubits, on a list of strings.
        binning: the true bins.
        fakes_choice: the name of a treatment of fakes, or their fixed scale.
        simulated: the simulated truth, where that is not this response's own.
        fine: the response on finer true bins, if there is one.
    """

    measured: Spectrum
    response: Model
    binning: Binning
    fakes_choice: str | float = "scaled"
    backgrounds: tuple[BinnedBackground, ...] = ()
    simulated: Array | None = None
    fine: FineTruth | None = None

    @cached_property
    def fakes(self) -> Fakes:
        """How the fakes are dealt with."""
        return treatment(self.fakes_choice, self.response)

    @cached_property
    def background(self) -> Array:
        """The sum of the scaled backgrounds."""
        scaled = (background.scaled.values for background in self.backgrounds)
        return sum(scaled, np.zeros(len(self.measured.values)))

    def subtract(self, data: Array) -> Array:
        """Data less backgrounds and fakes."""
        if self.backgrounds:
            data = data - along_rows(self.background, data)
        return self.fakes.subtract(data)

    def restored(self, folded: Array) -> Array:
        """A fold of these data's result, with what was subtracted put back."""
        return folded + self.measured.values - self.signal.values

    def expected(self, truth: Array) -> Array:
        """The measurement that a truth gives on average, with fakes and backgrounds."""
        folded = self.response.fold(truth)
        return folded + self.fakes.expected(folded) + self.background

    @cached_property
    def signal(self) -> Spectrum:
        """The subtracted data. As in TUnfold, the backgrounds' errors enter the fit weights."""
        variances, covariance = self.measured.variances, self.measured.covariance
        for background in self.backgrounds:
            added = background.scaled.variances
            variances = variances + added
            covariance = None if covariance is None else covariance + np.diag(added)
            if background.scale_error:
                shift = background.normalisation_shift
                covariance = np.diag(variances) if covariance is None else covariance
                covariance = covariance + np.outer(shift, shift)
                variances = variances + shift**2
        values = (
            self.measured.values - self.background if self.backgrounds else self.measured.values
        )
        data = Spectrum(values, variances, self.measured.binning, covariance=covariance)
        return self.fakes.subtract_from(data) if self.fakes.is_subtracted else data

    @property
    def signal_alone(self) -> Spectrum:
        """The same, but without the fakes also where the method is to fit their amount."""
        if self.fakes_choice == "extra_bin":
            return replace(self, fakes_choice="scaled").signal
        return self.signal

    @cached_property
    def problem(self) -> Problem:
        """What a method sees."""
        response = self.fakes.response_to_unfold()
        simulated = response.truth if self.simulated is None else self.simulated
        entries = partial(_entries, self.measured, self.fakes)
        return Problem(self.signal, response, self.binning, simulated[: response.shape[1]], entries)

    def replica(self, rng: Rng) -> Dataset:
        """The same data with a replica of the response. The prior stays as it is."""
        return replace(self, response=self.fakes.replica(rng), simulated=self.problem.simulated)

    def check_something_left(self) -> None:
        """Refuse data that the subtraction empties."""
        if self.subtract(self.measured.values).sum() <= 0:
            raise QunfoldError(
                "Nothing is left of the data after backgrounds and fakes. Check their scales, and "
                "that the response's matrix, truth and reco are of the same events."
            )

    def unfold(self, method: Method) -> Array:
        """The values alone, at a fixed strength."""
        return method.solve(self.problem).values[: self.binning.size]

    def unfold_others(self, method: Method, values: Array, variances: Array | None) -> Array:
        """Unfold other measurements, one in each column.

        With their variances, each is unfolded as it would be alone. Without, all keep the fit
        weights of these data.
        """
        if variances is None or not method.weighs_data or self.measured.covariance is not None:
            return method.solve(self.problem).apply(self.subtract(values))[: self.binning.size]
        others = (
            replace(self, measured=replace(self.measured, values=own, variances=spread))
            for own, spread in zip(values.T, variances.T, strict=True)
        )
        return np.column_stack([other.unfold(method) for other in others])


# By name, the dataset on each side of a variation, or of each member of an ensemble.
Varied: TypeAlias = Mapping[str, Sequence[Dataset]]
