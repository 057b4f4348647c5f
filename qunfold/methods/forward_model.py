"""The forward model: the data that a truth is expected to give, and what is uncertain about that.

The ensemble of truths, the choice of strength, `compare`, the bounds and the likelihood all take
their expectation from here.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.histograms.counting import pseudo_count
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.ibu_steps import rough_estimate
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.readout import bits
from qunfold.readout.pseudo_counts import with_pseudo_counts
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Model
from qunfold.response.product import is_readout, readout_of, simplest_model


def variation_shifts(changes: Array) -> Array:
    """From a row for each side or member, columns with their mean outer product as covariance."""
    return np.asarray(changes.T / np.sqrt(len(changes)))


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """expected = matrix @ truth + offset + shifts @ nuisances, on the measured bins.

    Attributes:
        ensembles: the names of the variations that are ensembles.
        added: by name, the shifts of sources of the user's own.
    """

    dataset: Dataset
    varied: Varied = field(default_factory=dict)
    ensembles: Collection[str] = ()
    added: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def matrix(self) -> Array:
        """The response, with the fakes that follow the signal."""
        return self.dataset.fakes.put_back(self.dataset.response.matrix)

    @cached_property
    def fixed_fakes(self) -> Array:
        """The fakes that are expected whatever the truth."""
        return self.dataset.fakes.expected(np.zeros(self.dataset.response.shape[0]))

    @cached_property
    def offset(self) -> Array:
        """All that is expected without any signal."""
        return self.dataset.background + self.fixed_fakes

    def expected(self, truth: Array) -> Array:
        """The mean of the data, with every nuisance parameter at zero."""
        return self.dataset.fakes.put_back(self.dataset.response.fold(truth)) + self.offset

    @cached_property
    def rough_truth(self) -> Array:
        """One that describes the data well enough to give each source its size."""
        dataset = self.dataset
        return rough_estimate(dataset.response, dataset.binning, dataset.signal_alone.values)

    @cached_property
    def sides(self) -> dict[str, Sequence[ForwardModel]]:
        """By variation, the model under each of its sides or members."""
        return {name: list(map(ForwardModel, own)) for name, own in self.varied.items()}

    def fakes_shift(self, truth: Array) -> Array:
        """The fakes if they follow the signal bin by bin, less those of the simulated shape."""
        response = self.dataset.response
        if not self.dataset.fakes.is_subtracted or not response.has_spectrum:
            return np.zeros(response.shape[0])
        folded, matched = response.fold(truth), response.reco - response.fakes
        overall = folded.sum() / matched.sum()
        return response.fakes * np.where(matched > 0, divide(folded, matched) - overall, 0.0)

    def shifts(self, truth: Array) -> dict[str, Array]:
        """By source, a column for each nuisance parameter: the expectation's change at +1."""
        shifts = {}
        if self.dataset.fakes.is_subtracted:
            shifts["fakes"] = self.fakes_shift(truth)[:, None]
        for background in self.dataset.backgrounds:
            if background.scale_error:
                shifts[f"{background.name}_norm"] = background.normalisation_shift[:, None]
        nominal = self.expected(truth) if self.varied else 0.0
        for name, sides in self.sides.items():
            changes = np.array([side.expected(truth) - nominal for side in sides])
            shifts[name] = variation_shifts(changes)
        return shifts | dict(self.added)

    @property
    def is_calibrated(self) -> bool:
        """Whether the response is a calibration of qubits, and no simulation."""
        return self.dataset.binning.width is not None and is_readout(self.dataset.response)

    def _fakes_variances(self, truth: Array) -> Array:
        fakes, response = self.dataset.fakes, self.dataset.response
        if not fakes.is_subtracted or not isinstance(response, MatrixModel):
            return np.zeros(response.shape[0])
        scale = divide(fakes.expected(response.fold(truth)), response.fakes)
        return scale**2 * response.unmatched.variances

    def samples(self, truth: Array) -> dict[str, Spectrum]:
        """By source, the parts of the expectation that are sums of simulated entries."""
        dataset, response = self.dataset, self.dataset.response
        samples = {f"{own.name}_stat": own.scaled for own in dataset.backgrounds}
        if isinstance(response, MatrixModel) and not self.is_calibrated:
            signal = self.expected(truth) - dataset.background
            variances = response.sample_variances(truth) + self._fakes_variances(truth)
            samples["response"] = Spectrum(signal, variances, dataset.measured.binning)
        return {name: own for name, own in samples.items() if own.variances.any()}

    def response_variances(self, truth: Array) -> Array:
        """Those of the expectation, from the finite simulation or calibration."""
        return self.dataset.response.fold_variance(truth) + self._fakes_variances(truth)

    @cached_property
    def _calibration(self) -> Model:
        """The response of qubits with its pseudo-counts."""
        counts = bits.BitCounts.of_vector(self.dataset.measured.values.clip(0))
        return simplest_model(with_pseudo_counts(readout_of(self.dataset.response), counts))

    def covariance(self, truth: Array) -> Array:
        """That of the expectation, from all sources but the data's own statistics."""
        response = self._calibration if self.is_calibrated else self.dataset.response
        variances = self._fakes_variances(truth)
        for name, sample in self.samples(truth).items():
            weights = sample.entry_weights
            variances = variances + pseudo_count(sample.values / weights) * weights**2
            variances += 0.0 if name == "response" else sample.variances
        shifts = np.hstack([np.empty((len(variances), 0)), *self.shifts(truth).values()])
        return np.asarray(response.fold_covariance(truth) + np.diag(variances) + shifts @ shifts.T)
