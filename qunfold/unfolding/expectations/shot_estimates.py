"""The shots of one measurement, and each shot's unbiased estimate of its observables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qunfold.core.arrays import Array, Indices, Mask
from qunfold.core.errors import QunfoldError, located
from qunfold.readout.bases import Bases, taken_in
from qunfold.readout.counts import Counts
from qunfold.readout.keys import places_of
from qunfold.readout.means import (
    MOST_PROJECTED,
    CalibrationNoise,
    Slopes,
    TwirlNoise,
    tabulated,
    through_clusters,
    through_table,
    through_twirl,
)
from qunfold.readout.model import Readout
from qunfold.readout.observables import (
    Quantity,
    Setting,
    Table,
    Term,
    Terms,
    after_rotation,
    eigenvalues,
    name_of,
    support,
)
from qunfold.readout.sectors import Allowed
from qunfold.readout.shots import Shots
from qunfold.response.measured import Measured
from qunfold.response.response import Response
from qunfold.unfolding.diagnostics.input_warnings import doubts_about

# A value that is this many errors beyond what is possible is no fluctuation.
IMPOSSIBLE = 4.0


@dataclass(frozen=True, eq=False)
class Reading:
    """The shots of one circuit, on the response of the qubits that it read.

    Attributes:
        origins: for each bit, that of the whole calibration.
        means: for each observable, the number of the mean that it adds to.
        bases: "X", "Y" or "Z" for each row and bit, if the shots were taken in several bases.
    """

    shots: Shots
    response: Response
    origins: Sequence[int]
    notes: Sequence[str]
    observables: Sequence[Quantity] = ()
    means: Indices | None = None
    bases: NDArray[np.str_] | None = None

    @classmethod
    def of_bases(cls, given: Bases, whole: Response) -> Reading:
        """All shots together, each with its basis."""
        parts, bases = [], []
        for basis, counts in taken_in(given):
            with located(f"The basis {basis!r}"):
                parts.append(part := cls.of_measured(counts, whole))
                if len(basis) != part.shots.width:
                    raise QunfoldError(f"It needs a letter for each of {part.shots.width} bits.")
                if part.origins != parts[0].origins:
                    raise QunfoldError(
                        "It was read on other qubits than the first. Read all alike."
                    )
            bases.append(np.tile(list(basis[::-1]), (len(part.shots.counts), 1)))
        notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        shots = Shots.stacked([part.shots for part in parts])
        return replace(parts[0], shots=shots, notes=notes, bases=np.vstack(bases))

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

    @property
    def support(self) -> set[int]:
        """The bits that its observables depend on."""
        return {bit for quantity in self.observables for bit in support(quantity, self.shots.width)}

    def asking(self, observables: Sequence[Quantity], means: Sequence[int]) -> Reading:
        """The same with its observables."""
        return replace(self, observables=observables, means=np.array(means, dtype=np.intp))

    def of_setting(self, setting: Setting, first: int) -> Reading:
        """The same with the terms of a setting, whose observable 0 is the mean `first`."""
        return self.asking(
            list(setting.terms.values()), [first + number for number in setting.terms]
        )

    def qubit_notes(self, sector: Allowed | None) -> list[str]:
        """Refuse a dead qubit among those that matter, and name any doubt about them."""
        response, readout = self.response, self.response._readout
        if sector is not None:
            return response._check_qubits() + response._cluster_notes * (
                sector.width > MOST_PROJECTED
            )
        used = self.support
        if response._twirl is None:
            used = {bit for f in readout.factors if used.intersection(f.bits) for bit in f.bits}
        return response._check_qubits(sorted(used))

    def by_term(self) -> Iterator[tuple[int, Mask, Reading]]:
        """For each term: its observable's number, the rows whose bases fit, and their reading."""
        assert self.bases is not None and self.means is not None
        for number, terms in enumerate(self.observables):
            if isinstance(terms, Table):
                raise QunfoldError("A function of the bit string needs the counts of one basis.")
            for term in terms:
                wanted, letters = after_rotation(term.letters)
                fits = (self.bases[:, list(wanted)] == np.array([*wanted.values()], str)).all(
                    axis=1
                )
                if not self.shots.counts[fits].any():
                    name = name_of([Term(1.0, term.letters)], self.shots.width)
                    raise QunfoldError(f"No basis measures {name}. Add one that has its letters.")
                shots = Shots(self.shots.rows[fits], self.shots.counts[fits])
                part = replace(self, shots=shots, bases=None)
                yield (
                    number,
                    fits,
                    part.asking([[Term(term.coefficient, letters)]], [self.means[number]]),
                )

    def _over_bases(self, per_row: Callable[[Reading], Array]) -> Array:
        """Numbers for all rows, with the mean and the spread of the terms' separate means."""
        numbers = np.zeros((len(self.observables), len(self.shots.counts)))
        for number, fits, part in self.by_term():
            (each,) = per_row(part)
            numbers[number] += (mean := each @ part.shots.shares)
            numbers[number, fits] += (each - mean) / self.shots.shares[fits].sum()
        return numbers

    def as_read(self) -> Array:
        """Each row's eigenvalue, as [observable, row]."""
        if self.bases is not None:
            return self._over_bases(Reading.as_read)
        return np.array([eigenvalues(quantity, self.shots.rows) for quantity in self.observables])

    def estimates(self, sector: Allowed | None, noise: CalibrationNoise | None = None) -> Array:
        """Each row's unbiased estimate as [observable, row]. Their slopes are added to `noise`."""
        assert self.means is not None
        if self.bases is not None:
            return self._over_bases(lambda part: part.estimates(sector, noise))
        shots, readout, errors = self.shots, self.response._readout, self.response._twirl
        if errors is not None and (sector is None or sector.width <= MOST_PROJECTED):
            estimates, influence = through_twirl(shots, errors, self.observables, sector)
            if isinstance(noise, TwirlNoise):
                noise.influence[self.means] += influence
            return estimates
        estimates, slopes = through_readout(shots, readout, self.observables, sector, bool(noise))
        for place, of_cluster in slopes if noise else ():
            assert noise is not None
            renumbered = of_cluster._replace(means=self.means[of_cluster.means])
            noise.add(readout.factors[place], self.origins, renumbered)
        return estimates


def through_readout(
    shots: Shots,
    readout: Readout,
    quantities: Sequence[Quantity],
    sector: Allowed | None = None,
    wants_slopes: bool = False,
) -> tuple[Array, list[tuple[int, Slopes]]]:
    """The estimates [quantity, row] through the clusters, and their slopes by a cluster's place."""
    found: list[tuple[list[int], tuple[Array, dict[int, Slopes]]]] = []
    sums: dict[int, Terms] = {}
    for number, quantity in enumerate(quantities):
        if isinstance(quantity, Table):
            table = tabulated(quantity, shots.width, sector)
            found.append(([number], through_table(shots, readout, table)))
        else:
            sums[number] = quantity
    terms = list(sums.values())
    if terms and (sector is None or len(readout.factors) == 1):
        found.append((list(sums), through_clusters(shots, readout, terms, sector)))
    elif terms and sector is not None:
        # Imported late, since it loads numba.
        from qunfold.readout.sector_sums import through_sector

        found.append((list(sums), through_sector(shots, readout, terms, sector, wants_slopes)))
    estimates, slopes = np.empty((len(quantities), len(shots.counts))), []
    for numbers, (rows, by_place) in found:
        estimates[numbers] = rows
        for place, one in by_place.items():
            slopes.append((place, one._replace(means=np.array(numbers)[one.means])))
    return estimates, slopes
