"""The means of many circuits that share a calibration, with the covariance of each source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qunfold.core.arrays import Array, Indices, divide, root
from qunfold.core.errors import Doubt, QunfoldError, located
from qunfold.readout.counts import Counts
from qunfold.readout.keys import places_of
from qunfold.readout.means import (
    MOST_PROJECTED,
    CalibrationNoise,
    ClusterNoise,
    TwirlNoise,
    through_clusters,
    through_twirl,
)
from qunfold.readout.observables import Setting, Term, Terms, eigenvalues, products
from qunfold.readout.sectors import Allowed
from qunfold.readout.shots import Shots
from qunfold.response.measured import Measured
from qunfold.response.response import Response
from qunfold.uncertainty.settings import check_source_names
from qunfold.uncertainty.variations import VariationsLike, to_variations
from qunfold.unfolding.input_warnings import doubts_about

# From this many shots on, their own spread is a fair error.
_FEW_SHOTS = 5

# A sector is refused if it holds under this share of the shots, or under three of its errors.
_LEAST_SHARE, _RESOLVED = 0.01, 3.0
# It is doubted under this share, or under ten errors, where a ratio's error is no longer Gaussian.
_SMALL_SHARE, _PRECISE = 0.2, 10.0
# A share that is this many errors above all shots is no fluctuation.
_IMPOSSIBLE = 4.0
# A variance below this share of a typical one is what is left of terms that cancel.
_ROUNDING = 1e-12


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
            projected = [
                (c, tuple(x for x in letters if x[1] != "Z")) for c, letters in terms if letters
            ]
            if not projected or not all(letters for _, letters in projected):
                continue
            matches = np.any(
                [products(letters, self.shots.rows) for _, letters in projected], axis=0
            )
            pseudo_count = max(1 - self.shots.counts @ matches / _FEW_SHOTS, 0.0)
            # One shot that is read rightly stands for more true ones.
            weight = max(
                abs(c) / np.prod([1 - rates[bit, int(letter)] for bit, letter in factors])
                for c, factors in projected
            )
            variances[number] = pseudo_count * (weight / self.shots.counts.sum()) ** 2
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
            from qunfold.readout.sector_means import through_sector

            estimates, slopes = through_sector(
                shots, readout, self.observables, sector, bool(noise)
            )
        for place, of_cluster in slopes.items():
            if noise is not None:
                renumbered = of_cluster._replace(means=self.means[of_cluster.means])
                noise.add(readout.factors[place], self.origins, renumbered)
        return estimates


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
        values[reading.means] += reading.estimates(sector, None) @ reading.shots.shares
    return values


def _with_statistics(
    readings: Sequence[Reading], size: int, whole: Response, sector: Allowed | None
) -> tuple[Array, dict[str, Array]]:
    noise = TwirlNoise(whole._twirl, size) if whole._twirl else ClusterNoise(whole._readout, size)
    values, of_shots = np.zeros(size), np.zeros((size, size))
    for reading in readings:
        assert reading.means is not None
        estimates = reading.estimates(sector, None if whole._model.is_exact else noise)
        values[reading.means] += estimates @ reading.shots.shares
        of_shots[np.ix_(reading.means, reading.means)] += reading.shots.covariance(estimates)
        of_shots[reading.means, reading.means] += reading.unseen_variances()
    return values, {"stat": of_shots, "response": noise.covariance()}


def as_read(readings: Sequence[Reading], size: int, sector: Allowed | None) -> tuple[Array, Array]:
    """The means without any correction, and their errors. A sector is a plain cut."""
    values, variances = np.zeros(size), np.zeros(size)
    for reading in readings:
        rows, counts = reading.shots.rows, reading.shots.counts
        kept = counts if sector is None else counts * sector.holds(rows)
        shares = divide(kept, kept.sum()) if kept.any() else np.full(len(kept), np.nan)
        each = np.array([eigenvalues(terms, rows) for terms in reading.observables])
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


def _without_rounding(
    covariances: dict[str, Array], readings: Sequence[Reading]
) -> dict[str, Array]:
    """A constant, such as a sector's own charge, gets no variance at all."""
    total = np.sum([np.diagonal(covariance) for covariance in covariances.values()], axis=0)
    usual = np.zeros(len(total))
    for reading in readings:
        sizes = [sum(abs(term.coefficient) for term in terms) for terms in reading.observables]
        usual[reading.means] += np.square(sizes) / reading.shots.counts.sum()
    varies = total > _ROUNDING * usual
    return {
        name: (matrix + matrix.T) / 2 * np.outer(varies, varies)
        for name, matrix in covariances.items()
    }


def _share_notes(sector: Allowed, shares: Array, errors: Array) -> list[str]:
    """Refuse a sector that holds next to nothing, and doubt one that holds little."""
    notes: list[str] = []
    for number, (share, error) in enumerate(zip(shares, errors, strict=True)):
        whose = f"measurement {number}" if len(shares) > 1 else "the data"
        found = f"{sector.name} holds {100 * share:.1f} +- {100 * error:.1f} % of {whose}"
        if share < max(_LEAST_SHARE, _RESOLVED * error):
            raise QunfoldError(
                f"{found}, too little to say anything inside it. Check its numbers, and that bit 0 "
                "is the rightmost; or take more shots."
            )
        if share < max(_SMALL_SHARE, _PRECISE * error):
            notes.append(
                Doubt(
                    "sector_share",
                    f"{found}. Check that it is the right one; errors inside it are rough.",
                )
            )
        if share > 1 + _IMPOSSIBLE * error + 1e-9:
            notes.append(
                Doubt(
                    "sector_share",
                    f"{found}, which cannot be. If shots outside it were discarded, give them all; "
                    "if not, the response overstates the readout's errors.",
                )
            )
    return notes


class _Conditioning:
    """From the means of O P and of the projector P, to their ratio and to the share outside."""

    def __init__(self, readings: Sequence[Reading], size: int) -> None:
        self.size, self.readings = size, []
        self.projector_of: Indices = np.zeros(size, dtype=np.intp)
        for number, reading in enumerate(readings, size):
            assert reading.means is not None
            self.projector_of[reading.means] = number
            observables = [*reading.observables, [Term(1.0, ())]]
            self.readings.append(reading.asking(observables, [*reading.means, number]))

    def values(self, means: Array) -> Array:
        inside = divide(means[: self.size], means[self.projector_of])
        return np.concatenate([inside, 1 - means[self.size :]])

    def covariance(self, means: Array, covariance: Array) -> Array:
        from scipy.sparse import csr_array

        places_of_means, shares = np.arange(len(means)), means[self.projector_of]
        slopes = [1 / shares, -np.ones(len(self.readings)), -means[: self.size] / shares**2]
        places = (
            np.r_[places_of_means, places_of_means[: self.size]],
            np.r_[places_of_means, self.projector_of],
        )
        jacobian = csr_array((np.concatenate(slopes), places))
        return np.asarray(jacobian @ (jacobian @ covariance).T)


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
    raw, raw_errors = as_read(readings, size, None)
    given = None if sector is None else _Conditioning(readings, size)
    if given is not None:
        readings, size = given.readings, size + len(readings)
    values, covariances = _with_statistics(readings, size, whole, sector)
    if sector is not None and given is not None:
        errors = root(np.diagonal(covariances["stat"] + covariances["response"]))
        notes += _share_notes(sector, values[given.size :], errors[given.size :])
        covariances = {
            name: given.covariance(values, matrix) for name, matrix in covariances.items()
        }
        values = given.values(values)
    for name, sides in _varied(readings, variations).items():
        moved = (_sums(side, size, sector) for side in sides)
        shifts = (
            np.array([means if given is None else given.values(means) for means in moved]) - values
        )
        covariances[name] = shifts.T @ shifts / len(sides)
    covariances = _without_rounding(covariances, readings)
    return Means(values, covariances, raw, raw_errors, list(dict.fromkeys(notes)))
