"""One circuit's shots with the observables that are wanted of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qunfold.core.arrays import Array, Indices
from qunfold.measured import Measured
from qunfold.qubits.means.calibration_noise import CalibrationNoise, TwirlNoise
from qunfold.qubits.means.clusters import through_clusters
from qunfold.qubits.means.twirled import MOST_PROJECTED, through_twirl
from qunfold.readout.bases import Setting
from qunfold.readout.counts import Counts
from qunfold.readout.keys import places_of
from qunfold.readout.observables import Terms, products
from qunfold.readout.sectors import Allowed
from qunfold.readout.shots import Shots
from qunfold.response.response import Response
from qunfold.unfolding.input_warnings import doubts_about

# From this many shots on, their own spread is a fair error.
_FEW_SHOTS = 5


@dataclass(frozen=True, eq=False)
class Reading:
    """The shots of one circuit, on the response of the qubits that it read.

    Attributes:
        origins: for each bit, that of the whole calibration.
        means: for each observable, the number of the mean that it adds to.
    """

    shots: Shots
    response: Response
    origins: Sequence[int]
    notes: Sequence[str]
    observables: Sequence[Terms] = ()
    means: Indices | None = None

    @classmethod
    def of_measured(cls, measured: Measured, whole: Response) -> Reading:
        """Without observables yet."""
        response = whole._matched_to(measured)
        origins: Sequence[int] = range(response._readout.width)
        if response is not whole:
            origins = places_of(response.qubits, whole._taken_on or whole.qubits)
        counts, notes = response._bit_counts(measured)
        by_mask = measured.by_mask if isinstance(measured, Counts) else None
        notes = [*response._notes, *doubts_about(measured, response), *notes]
        return cls(by_mask or Shots.of_counts(counts), response, origins, notes)

    @property
    def qubits(self) -> tuple[int, ...] | None:
        """The qubit of each bit, if that was said."""
        return self.response._taken_on or self.response._named_qubits

    def asking(self, observables: Sequence[Terms], means: Sequence[int]) -> Reading:
        """The same with its observables."""
        return replace(self, observables=observables, means=np.array(means, dtype=np.intp))

    def of_setting(self, setting: Setting, first: int) -> Reading:
        """The same with the terms of a setting, whose observable 0 is the mean `first`."""
        return self.asking(list(setting.terms.values()), [first + own for own in setting.terms])

    def qubit_notes(self, sector: Allowed | None) -> list[str]:
        """Refuse a dead qubit among those that matter, and name any doubt about them."""
        response, readout = self.response, self.response._readout
        if sector is not None:
            return response._check_qubits() + response._cluster_notes * (
                sector.width > MOST_PROJECTED
            )
        used = {bit for terms in self.observables for _, letters in terms for bit, _ in letters}
        if response._twirl is None:
            used = {bit for f in readout.factors if used.intersection(f.bits) for bit in f.bits}
        return response._check_qubits(sorted(used))

    def unseen_variances(self) -> Array:
        """What each mean's variance may lack, if its projectors match almost no shot.

        A string that happens not to occur shows no spread, yet its chance is known only to a shot.
        """
        variances, rates = np.zeros(len(self.observables)), self.response._flip_rates
        assert rates is not None
        for number, terms in enumerate(self.observables):
            projected = [(c, tuple(x for x in own if x[1] != "Z")) for c, own in terms if own]
            if not projected or not all(letters for _, letters in projected):
                continue
            matches = np.any([products(own, self.shots.rows) for _, own in projected], axis=0)
            lacking = max(1 - self.shots.counts @ matches / _FEW_SHOTS, 0.0)
            # One shot that is read rightly stands for more true ones.
            weight = max(
                abs(c) / np.prod([1 - rates[bit, int(letter)] for bit, letter in own])
                for c, own in projected
            )
            variances[number] = lacking * (weight / self.shots.counts.sum()) ** 2
        return variances

    def estimates(self, sector: Allowed | None, noise: CalibrationNoise | None) -> Array:
        """Each row's unbiased estimate as [observable, row]. Their slopes are added to `noise`."""
        assert self.means is not None
        shots, readout, errors = self.shots, self.response._readout, self.response._twirl
        if errors is not None and (sector is None or sector.width <= MOST_PROJECTED):
            estimates, influence = through_twirl(shots, errors, self.observables, sector)
            if isinstance(noise, TwirlNoise):
                noise.influence[self.means] += influence
            return estimates
        if sector is None or len(readout.factors) == 1:
            estimates, slopes = through_clusters(shots, readout, self.observables, sector)
        else:
            # Imported late, since it loads numba.
            from qunfold.qubits.means.sector_paths import through_sector

            estimates, slopes = through_sector(
                shots, readout, self.observables, sector, bool(noise)
            )
        for place, own in slopes.items():
            if noise is not None:
                renumbered = own._replace(means=self.means[own.means])
                noise.add(readout.factors[place], self.origins, renumbered)
        return estimates
