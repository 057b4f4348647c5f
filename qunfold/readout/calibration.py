"""Calibration counts as a typed value, and which states a calibration prepares."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, check_choice, listing, located
from qunfold.readout import bits
from qunfold.readout.counts import Counts, CountsLike, to_counts
from qunfold.readout.keys import (
    BIT_ORDERS,
    Key,
    QubitsLike,
    are_levels,
    is_tuple_key,
    key_width,
    parse_keys,
    qubit_list,
    repeated_keys,
)
from qunfold.readout.shots import Shots

# Columns of probabilities add up to 1, and those of counts to 2 or more. This lies halfway.
PROBABILITY_SUM = 1.5

DESIGNS = ("auto", "full", "two", "balanced", "pairs")


# Up to here the full design takes at most 64 circuits, which is no more than a wide `pairs`.
_FULL_UP_TO = 6


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each circuit's prepared string, and one row for every string that a circuit gave."""

    prepared: bits.Bits
    circuit: Indices
    measured: bits.Bits
    counts: Array
    # The qubit on which each bit was read, if that was said.
    qubits: tuple[int, ...] | None = None
    # Those on which a Device took it, if the user has not named any.
    taken_on: tuple[int, ...] | None = None
    # The shots of the all-zero state, if they were twirled; or the error strings of all states.
    twirl: Shots | None = None
    # Whether it was twirled or symmetrised.
    is_flipped: bool = False
    # Its source fixes the order of the bits.
    states_order: bool = False

    @property
    def width(self) -> int:
        """The number of qubits."""
        return int(self.prepared.shape[1])

    @cached_property
    def shots(self) -> Array:
        """The shots of each circuit."""
        return np.bincount(self.circuit, self.counts).astype(np.float64)

    @property
    def holds_probabilities(self) -> bool:
        """Whether each circuit's entries are fractions that add up to about 1."""
        return bool(self.shots.max() <= PROBABILITY_SUM and (self.counts % 1).any())

    @property
    def is_complete(self) -> bool:
        """Whether all 2^n states were prepared."""
        return len(self.prepared) == 1 << self.width

    def mirrored(self) -> Calibration:
        """A calibration whose keys had bit 0 on the left, with it on the right."""
        if self.states_order:
            return self
        twirl = self.twirl and self.twirl.of_bits(range(self.width - 1, -1, -1))
        prepared, measured = self.prepared[:, ::-1], self.measured[:, ::-1]
        return replace(self, prepared=prepared, measured=measured, twirl=twirl)

    def joined(self, other: Calibration) -> Calibration:
        """The mean of two calibrations of the same qubits, with as many shots as it is worth."""
        ours, others = (one.qubits or one.taken_on for one in (self, other))
        if self.width != other.width or (ours and others and ours != others):
            raise QunfoldError(
                f"The calibration before has the qubits {listing(ours or range(self.width), 30)}, "
                f"and the one after {listing(others or range(other.width), 30)}. Take both alike."
            )
        if (self.twirl is None) != (other.twirl is None):
            raise QunfoldError("Only one of the two calibrations is twirled. Take both alike.")
        shots = np.array([self.counts.sum(), other.counts.sum()])
        first, second = 2 * shots[::-1] / shots.sum()
        prepared, places = bits.distinct(np.concatenate([self.prepared, other.prepared]))
        circuit = places[np.concatenate([self.circuit, other.circuit + len(self.prepared)])]
        # The test for clusters takes each row as all there is of its cell.
        cells = np.hstack([np.concatenate([self.measured, other.measured]), prepared[circuit]])
        rows, cell = bits.distinct(cells)
        circuits = np.empty(len(rows), dtype=np.intp)
        circuits[cell] = circuit
        return replace(
            self,
            prepared=prepared,
            circuit=circuits,
            measured=rows[:, : self.width],
            counts=np.bincount(cell, np.r_[first * self.counts, second * other.counts]).astype(
                np.float64
            ),
            twirl=self.twirl and other.twirl and self.twirl.joined(other.twirl, first, second),
        )

    def missing(self, positions: Sequence[int]) -> list[str]:
        """The states of some bits that no circuit prepared."""
        seen = np.unique(bits.to_indices(self.prepared, positions))
        absent = np.setdiff1d(np.arange(2 ** len(positions)), seen)
        return bits.to_strings(bits.from_indices(absent, len(positions)))

    def table(self, positions: Sequence[int]) -> Array:
        """Counts [measured, prepared] of some bits, summed over all others."""
        size = 2 ** len(positions)
        prepared = bits.to_indices(self.prepared, positions)[self.circuit]
        cells = bits.to_indices(self.measured, positions) * size + prepared
        return np.bincount(cells, self.counts, size * size).reshape(size, size).astype(np.float64)

    def to_dict(self) -> dict[str, dict[str, float]]:
        """{prepared: {measured: count}}."""
        names = bits.to_strings(self.prepared)
        nested: dict[str, dict[str, float]] = {name: {} for name in names}
        rows = zip(self.circuit, bits.to_strings(self.measured), self.counts.tolist(), strict=True)
        for circuit, measured, count in rows:
            nested[names[circuit]][measured] = count
        return nested


class DeviceCalibration(dict[str, dict[str, float]]):
    """{prepared: {measured: count}}, which remembers the qubits that it was taken on."""

    taken_on: tuple[int, ...] | None = None
    is_flipped = False
    # The error strings of all states by mask, if a sampler twirled them.
    errors: Shots | None = None


# {prepared: {measured: count}}
CalibrationLike: TypeAlias = Mapping[str, CountsLike] | Mapping[int, CountsLike] | Calibration


def _width(prepared: list[Key], outcomes: list[Counts]) -> int:
    width, is_stated = key_width(prepared)
    if is_stated:
        return width
    if are_levels([*prepared, *(key for counts in outcomes for key in counts.written)]):
        raise QunfoldError(
            "Its states 0, 1 and 2 may be the levels of a qutrit. For that, give the 3 x 3 matrix "
            "[measured, prepared] to Response, and the data as a list. For two qubits, list them "
            "in `qubits`."
        )
    widest, is_stated = max((c.least_width, c.states_width) for c in outcomes if c.written)
    if is_stated and widest >= width:
        return widest
    # Every qubit must be prepared as 1 somewhere, so a usable calibration spans its width.
    if widest <= width and parse_keys(prepared, width, trust_width=True).any(axis=0).all():
        return width
    raise QunfoldError(
        "The width of the calibration is unknown: its keys are numbers, or have lost their "
        "leading zeros. Give the list of qubits, or write the keys at full width."
    )


def _check_survival(prepared: list[Key], outcomes: Mapping[Key, Counts]) -> None:
    """Refuse {qubit: {prepared: right shots}}, which has the shape of a calibration."""
    seen = {str(key) for counts in outcomes.values() for key in counts.written}
    if len(prepared) > 2 and seen <= {"0", "1"}:
        raise QunfoldError(
            f"The calibration has {len(prepared)} prepared states, and only ever reads 0 and 1. If "
            "it lists the right shots of each qubit, save it as {'shots': ..., 'survival': ...}."
        )


def _outcomes(source: object) -> dict[Key, Counts]:
    """The counts of each prepared state."""
    nested = source if isinstance(source, Mapping) else {}
    outcomes = {}
    for prepared, outcome in nested.items():
        with located(f"The calibration's state {prepared!r}"):
            counts = to_counts(outcome)
        if counts is not None:
            outcomes[prepared] = counts
    if len(outcomes) < len(nested) or not any(counts.written for counts in outcomes.values()):
        raise QunfoldError(
            "A calibration must be {prepared: {measured: count}}, with at least one count."
        )
    return outcomes


def to_calibration(
    source: object, qubits: QubitsLike | None = None, bit_order: str = "right"
) -> Calibration:
    """The one way in for {prepared: {measured: count}}, whose bit i was read on `qubits[i]`."""
    check_choice("bit_order", bit_order, BIT_ORDERS)
    if isinstance(source, Calibration):
        source = source.mirrored() if bit_order == "left" else source
        return (
            source if qubits is None else replace(source, qubits=qubit_list(qubits, source.width))
        )
    names = None if qubits is None else qubit_list(qubits)
    outcomes = _outcomes(source)
    names = names or next((counts.qubits for counts in outcomes.values() if counts.qubits), None)
    keys = list(outcomes)
    _check_survival(keys, outcomes)
    with located("The calibration"):
        width = len(names) if names else _width(keys, list(outcomes.values()))
        is_mirrored = bit_order == "left" and not is_tuple_key(keys[0])
        prepared, places = bits.distinct(parse_keys(keys, width)[:, :: -1 if is_mirrored else 1])
    if len(prepared) < len(keys):
        raise QunfoldError(
            f"The calibration: one prepared state stands twice, as {repeated_keys(keys, places)}."
        )
    circuits = []
    for index in np.argsort(places):
        with located(f"The calibration's state {keys[index]!r}"):
            counts = outcomes[keys[index]]
            counts = counts.mirrored(width) if bit_order == "left" else counts
            counts = counts.on_qubits(names or ())
            circuits.append(counts.at_width(width, trust_width=True))
    is_twirl = len(keys) == 1 and not prepared.any() and counts.is_twirled
    return Calibration(
        prepared,
        np.repeat(np.arange(len(circuits)), [len(circuit.counts) for circuit in circuits]),
        np.concatenate([circuit.bits for circuit in circuits]),
        np.concatenate([circuit.counts for circuit in circuits]),
        names,
        None if names else getattr(source, "taken_on", None),
        (counts.by_mask or Shots.of_counts(circuits[0]))
        if is_twirl
        else getattr(source, "errors", None),
        getattr(source, "is_flipped", False),
    )


def calibration_of_matrix(matrix: Array, qubits: QubitsLike | None = None) -> Calibration:
    """From counts [measured, prepared] over all states."""
    states = Binning.of_bits(Binning(len(matrix)).bit_width())
    if matrix.shape != (states.size, states.size):
        raise QunfoldError(f"A readout model needs a square matrix; this one is {matrix.shape}.")
    nested = {}
    for prepared, column in enumerate(matrix.T):
        if column.any():
            nested[states.label(prepared)] = bits.BitCounts.of_vector(column).to_dict()
    return to_calibration(nested, qubits)


def joined_calibration(
    prepared: Sequence[str], outcomes: Sequence[Counts], qubits: QubitsLike | None = None
) -> Calibration:
    """From each circuit's prepared string and counts. Circuits of one state are added up."""
    merged: dict[str, Counter[str]] = {}
    for state, counts in zip(prepared, outcomes, strict=True):
        clean = counts.at_width(len(state), trust_width=True)
        merged.setdefault(state, Counter()).update(clean.to_dict())
    return replace(to_calibration(merged, qubits), states_order=True)


def to_twirled_calibration(
    source: object, qubits: QubitsLike | None = None, bit_order: str = "right"
) -> Calibration:
    """The one way in for the counts of the all-zero state under a twirl, nested or not."""
    is_nested = isinstance(source, Mapping) and any(isinstance(v, Mapping) for v in source.values())
    if not is_nested and not isinstance(source, Calibration):
        counts = to_counts(source)
        if counts is None:
            raise QunfoldError("Give the twirled counts of the all-zero state, as {string: count}.")
        counts.check_filled()
        width = len(qubit_list(qubits or counts.qubits)) if qubits or counts.qubits else None
        if width is None and not counts.states_width:
            raise QunfoldError("The keys do not show their width. Give the list of qubits.")
        source = {"0" * (width or counts.least_width): counts}
    calibration = to_calibration(source, qubits, bit_order)
    if calibration.prepared.any() and calibration.twirl is None:
        raise QunfoldError(
            "A twirled calibration prepares the all-zero state alone. For this one, use "
            "from_calibration."
        )
    shots = calibration.twirl or Shots(calibration.measured, calibration.counts)
    return replace(calibration, twirl=shots)


def calibration_states(width: int, design: str) -> list[str]:
    """The strings to prepare for a design: full, two, balanced or pairs."""
    if design == "auto":
        design = "full" if width <= _FULL_UP_TO else "pairs"
    if design == "full":
        limits.check_matrix_qubits(width, "The full calibration")
        return bits.to_strings(bits.from_indices(np.arange(2**width), width))
    digits = bits.from_indices(np.arange(width), max((width - 1).bit_length(), 1)).T
    rows = [np.zeros(width, dtype=np.uint8)]
    if design == "balanced":
        # Rows of a Hadamard matrix: every pair of qubits is in each of its states equally often.
        masks = bits.from_indices(np.arange(2 ** len(digits)), len(digits))
        rows = list(masks @ digits % 2)
    elif design == "pairs":
        # Any three qubits differ within two digits of their positions, so these rows and their
        # complements put every pair and every triple through all of its states.
        rows += [*digits, *(a ^ b for a, b in itertools.combinations(digits, 2))]
    table = np.array(rows, dtype=np.uint8)
    return bits.to_strings(bits.distinct(np.concatenate([table, 1 - table]))[0])
