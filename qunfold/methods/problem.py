"""`Problem`: one measurement with its response, and the forward model that joins them.

The forward model gives the data that a truth is expected to give, and what is uncertain about that.
The ensemble of truths, the choice of strength, `compare`, the bounds and the likelihood all use it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from qunfold.core.arrays import Array, Rng, along_rows, divide
from qunfold.core.binning import Binning
from qunfold.core.spectrum import Spectrum, pseudo_count, smoothed_entry_weights
from qunfold.methods.backgrounds import BinnedBackground
from qunfold.methods.fakes import ByPurity, ExtraBin, Fakes, treatment
from qunfold.methods.ibu_loop import rough_estimate
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.pseudo_counts import with_pseudo_counts
from qunfold.readout.sectors import SectorShare
from qunfold.response.fine_truth import FineTruth
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Model
from qunfold.response.qubit_product import is_readout, readout_of, simplest_model


def variation_shifts(changes: Array) -> Array:
    """From a row for each side or member, columns with their mean outer product as covariance."""
    return np.asarray(changes.T / np.sqrt(len(changes)))


@dataclass(frozen=True, eq=False)
class Problem:
    """expected = matrix @ truth + offset + shifts @ nuisances, on the measured bins.

    A method needs only `data`, `response`, `binning` and `simulated`. Toys and variations are
    changed copies.

    Attributes:
        measured: the data as they were measured.
        binning: the true bins.
        fakes_choice: the name of a treatment of fakes, or their fixed scale.
        fine: the response on finer true bins, if there is one.
        variations: by name, the problem on each side, or of each member of an ensemble.
        ensembles: the names of the variations that are ensembles.
        added_shifts: by name, the shifts of the sources that a user has added.
        strings: of many qubits, those that are the measured bins, by falling count after the
            subtraction. None if the data are on all bins.
        requested: of many qubits, strings that the result must list, and give a covariance.
        qubits: the qubit of each bit, if that was said.
        lacks_shots: the data are probabilities of which nothing says how precise they are.
        warnings: those about the inputs.
        data_change: in a variation of the data, how far they are from the nominal ones.
        kept_share: the share of each bin that is in `measured`, where backgrounds were given as
            fractions of the data.
        nominal_truth: in a replica, the simulated truth of the response that it was drawn from.
    """

    measured: Spectrum
    response: Model
    binning: Binning
    fakes_choice: str | float = "scaled"
    backgrounds: tuple[BinnedBackground, ...] = ()
    fine: FineTruth | None = None
    variations: Mapping[str, Sequence[Problem]] = field(default_factory=dict)
    ensembles: Collection[str] = ()
    added_shifts: Mapping[str, Array] = field(default_factory=dict)
    strings: bits.Bits | None = None
    requested: bits.Bits | None = None
    sector: SectorShare | None = None
    qubits: tuple[int, ...] | None = None
    lacks_shots: bool = False
    warnings: Sequence[str] = ()
    data_change: Array | float = 0.0
    kept_share: Array | float = 1.0
    nominal_truth: Array | None = None

    # What a method sees.

    @cached_property
    def data(self) -> Spectrum:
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
    def simulated(self) -> Array:
        """The simulated truth as a prior or bias vector. It stays put in replicas."""
        truth = self.response.truth if self.nominal_truth is None else self.nominal_truth
        return truth[: self.response.shape[1]]

    @property
    def scaled_simulation(self) -> Array:
        """The simulated truth, scaled so that its fold has the total of the data."""
        scale = self.data.values.sum() / self.response.fold(self.simulated).sum()
        return np.asarray(scale * self.simulated)

    @property
    def entry_weights(self) -> Array:
        """The size of one entry of `data` in each bin, which removing fakes by a factor shrinks."""
        return smoothed_entry_weights(self.measured) * self.fakes.entry_share

    @property
    def with_fakes_bin(self) -> Problem:
        """The same, with one more true bin for the fakes if IBU is to fit their amount."""
        return self._fakes_as_bin if isinstance(self.fakes, ExtraBin) else self

    @cached_property
    def _fakes_as_bin(self) -> Problem:
        return replace(self, response=cast(MatrixModel, self.response).with_fakes_bin())

    @property
    def data_without_fakes(self) -> Spectrum:
        """`data`, but with the fakes taken off also where IBU is to fit their amount."""
        is_left_in = isinstance(self.fakes, ExtraBin)
        return replace(self, fakes_choice="scaled").data if is_left_in else self.data

    @cached_property
    def readout(self) -> Readout:
        """The response as clusters of qubits."""
        return readout_of(self.response)

    @cached_property
    def counts(self) -> bits.BitCounts:
        """Of many qubits, the counts less backgrounds."""
        assert self.strings is not None
        return bits.BitCounts(self.strings, self.subtract(self.measured.values))

    def replica(self, rng: Rng) -> Problem:
        """The same data with a replica of the response. The prior stays as it is."""
        truth = self.with_fakes_bin.simulated
        return replace(self, response=self.fakes.replica(rng), nominal_truth=truth)

    # What is taken off the data.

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

    # The forward model.

    @cached_property
    def matrix(self) -> Array:
        """The response, with the fakes that follow the signal."""
        return self.fakes.put_back(self.response.matrix)

    @cached_property
    def fixed_fakes(self) -> Array:
        """The fakes that are expected whatever the truth."""
        return self.fakes.expected(np.zeros(self.response.shape[0]))

    @cached_property
    def offset(self) -> Array:
        """All that is expected without any signal."""
        return self.background + self.fixed_fakes

    def expected(self, truth: Array) -> Array:
        """The mean of the data, with every nuisance parameter at zero."""
        return self.fakes.put_back(self.response.fold(truth)) + self.offset

    @cached_property
    def rough_truth(self) -> Array:
        """One that describes the data well enough to give each source its size."""
        return rough_estimate(self.response, self.binning, self.data_without_fakes.values)

    def fakes_shift(self, truth: Array) -> Array:
        """The fakes if they follow the signal bin by bin, less those of the simulated shape."""
        response = self.response
        # A purity that comes with mere probabilities has no simulated shape to be compared with.
        lacks_shape = isinstance(self.fakes, ByPurity) and not response.has_spectrum
        if not self.fakes.is_subtracted or lacks_shape:
            return np.zeros(response.shape[0])
        folded, matched = response.fold(truth), response.reco - response.fakes
        overall = folded.sum() / matched.sum()
        return response.fakes * np.where(matched > 0, divide(folded, matched) - overall, 0.0)

    def shifts(self, truth: Array) -> dict[str, Array]:
        """By source, a column for each nuisance parameter: the expectation's change at +1."""
        shifts = {}
        if self.fakes.is_subtracted:
            shifts["fakes"] = self.fakes_shift(truth)[:, None]
        for background in self.backgrounds:
            if background.scale_error:
                shifts[f"{background.name}_norm"] = background.normalisation_shift[:, None]
        nominal = self.expected(truth) if self.variations else 0.0
        for name, sides in self.variations.items():
            changes = np.array(
                [side.expected(truth) - side.data_change - nominal for side in sides]
            )
            shifts[name] = variation_shifts(changes)
        return shifts | dict(self.added_shifts)

    @property
    def is_calibrated(self) -> bool:
        """Whether the response is a calibration of qubits, and no simulation."""
        return self.binning.width is not None and is_readout(self.response)

    def _fakes_variances(self, truth: Array) -> Array:
        fakes, response = self.fakes, self.response
        if not fakes.is_subtracted or not isinstance(response, MatrixModel):
            return np.zeros(response.shape[0])
        scale = divide(fakes.expected(response.fold(truth)), response.fakes)
        return scale**2 * response.unmatched.variances

    def samples(self, truth: Array) -> dict[str, Spectrum]:
        """By source, the parts of the expectation that are sums of simulated entries."""
        response = self.response
        samples = {f"{background.name}_stat": background.scaled for background in self.backgrounds}
        if isinstance(response, MatrixModel) and not self.is_calibrated:
            signal = self.expected(truth) - self.background
            variances = response.sample_variances(truth) + self._fakes_variances(truth)
            samples["response"] = Spectrum(signal, variances, self.measured.binning)
        return {name: sample for name, sample in samples.items() if sample.variances.any()}

    def response_variances(self, truth: Array) -> Array:
        """Those of the expectation, from the finite simulation or calibration."""
        return self.response.fold_variance(truth) + self._fakes_variances(truth)

    @cached_property
    def _calibration(self) -> Model:
        """The response of qubits with its pseudo-counts."""
        counts = bits.BitCounts.of_vector(self.measured.values.clip(0))
        return simplest_model(with_pseudo_counts(self.readout, counts))

    def covariance(self, truth: Array) -> Array:
        """That of the expectation, from all sources but the data's own statistics."""
        response = self._calibration if self.is_calibrated else self.response
        variances = self._fakes_variances(truth)
        for name, sample in self.samples(truth).items():
            weights = sample.entry_weights
            variances = variances + pseudo_count(sample.values / weights) * weights**2
            variances += 0.0 if name == "response" else sample.variances
        shifts = np.hstack([np.empty((len(variances), 0)), *self.shifts(truth).values()])
        return np.asarray(response.fold_covariance(truth) + np.diag(variances) + shifts @ shifts.T)
