"""Counts of bit strings as a typed value, and the one way in for all their forms."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar, Union, overload

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import Array, finite_array, whole_number
from qunfold.core.binning import Binning
from qunfold.core.errors import Doubt, QunfoldError, listing
from qunfold.core.histogram import Histogram, is_uhi, to_histogram
from qunfold.readout import bits
from qunfold.readout.keys import (
    Key,
    QubitsLike,
    is_bit_string,
    is_tuple_key,
    key_width,
    parse_keys,
    places_of,
    qubit_list,
    repeated_keys,
)
from qunfold.readout.shots import Shots
from qunfold.readout.vendor_results import NOT_BITS, Record, sampler_masks, vendors_record

if TYPE_CHECKING:
    from qiskit.primitives import BitArray, PrimitiveResult, SamplerPubResult
    from qiskit.result import Result as QiskitResult

# A total up to this, made of fractions, is that of probabilities: 1, and room for rounding.
_PROBABILITY_TOTAL = 1.001
# Files of probabilities round them and leave out the smallest, which may lose this much.
_DROPPED = 0.02

_ZERO_AND_ONE = Binning(2, categories=("0", "1"))

K = TypeVar("K")


def are_probabilities(values: Array) -> bool:
    """Whether these are fractions that add up to no more than 1."""
    return bool(values.sum() < _PROBABILITY_TOTAL and (values % 1).any())


def shots_factor(values: Array, shots: object) -> float:
    """What turns probabilities or percentages into counts of so many shots."""
    wanted, total = whole_number(shots, "shots"), float(values.sum())
    if abs(total - wanted) <= 1e-6 * wanted:
        return 1.0
    is_fractional = bool((values % 1).any())
    for whole in (1, 100) if is_fractional else (1,):
        if abs(total / whole - 1) < _DROPPED:
            return wanted / whole
    raise QunfoldError(
        f"The values add up to {total:.6g}: neither to 1, as probabilities do, nor to the {wanted} "
        "shots. Leave out shots."
    )


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts, with all that their source knew.

    The keys stay as they were written, since one such as 0x6 leaves the width to the response.

    Attributes:
        written: {key: count}, with bit 0 rightmost.
        values: the checked counts, in the order of the keys.
        qubits: the qubit on which each bit was read, bit 0 first, if the source says.
        notes: what the source gives cause to doubt, which every result of these counts warns of.
        is_twirled: half of the bits were flipped before they were read, and flipped back.
        is_unflipped: they are known to have been read as they were.
        by_mask: the same shots by batch of twirling masks, if the source kept them apart.
        states_order: the source fixes the order of the bits, so that no user need say it.
    """

    written: Mapping[Key, float]
    values: Array
    qubits: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()
    states_order: bool = False
    is_twirled: bool = False
    by_mask: Shots | None = None
    is_unflipped: bool = False

    @classmethod
    def of_mapping(cls, written: Mapping[Any, Any], qubits: Sequence[int] | None = None) -> Counts:
        """From {key: count}."""
        values, names = _checked_values(written), None if qubits is None else _names(qubits)
        if not is_tuple_key(next(iter(written), None)):
            return cls(written, values, names)
        keys = list(written)
        strings = bits.to_strings(parse_keys(keys, key_width(keys)[0]))
        if len(set(strings)) < len(keys):
            raise QunfoldError("One outcome stands twice. Keep one, or add them up.")
        return cls(dict(zip(strings, written.values(), strict=True)), values, names, (), True)

    @classmethod
    def of_bits(cls, counts: bits.BitCounts, qubits: Sequence[int] | None = None) -> Counts:
        """From strings whose width is known."""
        return cls.of_mapping(counts.to_dict(), qubits)

    @classmethod
    def of_twirled(cls, shots: Shots, qubits: Sequence[int] | None = None) -> Counts:
        """From shots that were twirled, and flipped back."""
        by_mask = None if shots.batch is None else shots
        return replace(cls.of_bits(shots.pooled(), qubits), is_twirled=True, by_mask=by_mask)

    @classmethod
    def of_record(cls, record: Record) -> Counts:
        """From a vendor's result, which fixes the order of the bits."""
        counts = cls.of_bits(record.counts, record.qubits)
        counts = replace(counts, is_twirled=record.is_twirled, by_mask=record.by_mask)
        return replace(counts, notes=record.notes, states_order=True)

    @cached_property
    def total(self) -> float:
        """The sum of all values."""
        return float(self.values.sum())

    @property
    def shots(self) -> float | None:
        """The number of shots, or None if the values are probabilities."""
        return None if are_probabilities(self.values) else float(self.values.sum())

    def with_shots(self, shots: object) -> Counts:
        """Probabilities as counts of so many shots. Counts must have just that many."""
        counts = self.values * shots_factor(self.values, shots)
        # Probabilities are rounded, often to single precision.
        if np.abs(counts - np.rint(counts)).max(initial=0) < 0.01 + 1e-7 * counts.sum():
            counts = np.rint(counts)
        written = dict(zip(self.written, counts.tolist(), strict=True))
        return replace(self, written=written, values=counts)

    @cached_property
    def _width(self) -> tuple[int, bool]:
        return key_width(list(self.written))

    @property
    def least_width(self) -> int:
        """The fewest bits that hold every key."""
        return self._width[0]

    @property
    def states_width(self) -> bool:
        """Whether the keys show that they have just that many bits."""
        return self._width[1]

    def check_filled(self) -> None:
        """Refuse counts without a shot."""
        if not self.values.any():
            raise QunfoldError("The counts are empty. Check that the job returned shots.")

    def check_keys(self) -> None:
        """Refuse keys that are no bit strings at any width."""
        _ = self._width

    def at_width(self, width: int, *, trust_width: bool = False) -> bits.BitCounts:
        """The strings that were seen, in numerical order. See `parse_keys` for `trust_width`."""
        self.check_filled()
        keys = list(self.written)
        rows, places = bits.distinct(parse_keys(keys, width, trust_width=trust_width))
        if len(rows) < len(keys):
            raise QunfoldError(
                f"The keys {repeated_keys(keys, places)} are one string that stands twice. "
                "Keep one, or add them up."
            )
        ordered = np.empty(len(rows))
        ordered[places] = self.values
        return bits.BitCounts(rows[ordered > 0], ordered[ordered > 0])

    def on_qubits(self, qubits: Sequence[int]) -> Counts:
        """The counts of some qubits, in their order. Counts that name none stay as they are."""
        if self.qubits is None or self.qubits == tuple(qubits):
            return self
        if not set(qubits) <= set(self.qubits):
            raise QunfoldError(
                f"These counts were read on qubits {listing(self.qubits, 30)}, but qubits "
                f"{listing(qubits, 30)} are needed."
            )
        stated = self.at_width(len(self.qubits), trust_width=True)
        return self.of_positions(stated, places_of(qubits, self.qubits), qubits)

    def of_positions(
        self, counts: bits.BitCounts, positions: Sequence[int], qubits: Sequence[int] | None
    ) -> Counts:
        """The counts of some bits, given those of all at their width."""
        by_mask = self.by_mask and self.by_mask.of_bits(positions)
        kept = Counts.of_bits(counts.marginal(positions), qubits)
        return replace(kept, notes=self.notes, is_twirled=self.is_twirled, by_mask=by_mask)

    def to_dict(self) -> dict[str, float]:
        """What users get: a plain dict or, where the qubits are known, one that keeps them."""
        # As text, the number eleven would be the bit string of three.
        written = {k if isinstance(k, str) else f"{k:#x}": n for k, n in self.written.items()}
        is_plain = self.qubits is None and not self.notes and not self.is_twirled
        is_plain &= not self.is_unflipped
        return written if is_plain else DictOnQubits(written, self)

    def mirrored(self, width: int | None = None) -> Counts:
        """Counts whose keys had bit 0 on the left, rewritten with it on the right.

        Those of a format that fixes the order have been put in ours already. `width` serves keys
        that do not show theirs.
        """
        if self.states_order:
            return self
        if width is None and not self.states_width:
            raise QunfoldError(
                "Only bit strings of one length can be reversed, and these keys are numbers or "
                "have lost leading zeros. Write each key at its full width."
            )
        rows = parse_keys(list(self.written), width or self.least_width, trust_width=True)[:, ::-1]
        mirrored: dict[Key, float] = dict(
            zip(bits.to_strings(rows), self.written.values(), strict=True)
        )
        if len(mirrored) < len(rows):
            raise QunfoldError("One outcome stands twice. Keep one, or add them up.")
        by_mask = self.by_mask and self.by_mask.of_bits(range(rows.shape[1])[::-1])
        return replace(self, written=mirrored, by_mask=by_mask)


class DictOnQubits(dict[str, float]):
    """{bit string: count}, with what else its source knew.

    Attributes:
        qubits: the qubit on which each bit was read, or None.
        warnings: what every result of these counts will warn of.
    """

    def __init__(self, written: Mapping[str, float], counts: Counts) -> None:
        super().__init__(written)
        self.qubits, self.warnings, self.is_twirled = counts.qubits, counts.notes, counts.is_twirled
        self.by_mask, self.is_unflipped = counts.by_mask, counts.is_unflipped

    def copy(self) -> DictOnQubits:
        return copy.copy(self)


class CountsOnQubits(Protocol):
    """Counts that say where they were read, as a `device.Measurement` does."""

    @property
    def counts(self) -> Mapping[str, int]: ...

    @property
    def qubits(self) -> Sequence[int]: ...


# {key: count}, one string a shot, or what qiskit returns for one circuit.
CountsLike: TypeAlias = Union[
    Mapping[str, float],
    Mapping[int, float],
    Sequence[str],
    CountsOnQubits,
    Counts,
    "BitArray",
    "SamplerPubResult",
    "PrimitiveResult",
    "QiskitResult",
]


def to_counts(source: object) -> Counts | None:
    """The one way in for counts in any form. None for a spectrum, or for plain numbers."""
    if isinstance(source, Counts):
        return source
    if isinstance(source, np.ndarray) and source.dtype.kind in "fiu":
        return None
    if isinstance(source, Histogram) or is_uhi(source):
        return _of_labelled(to_histogram(source, "The histogram"))
    if (recorded := vendors_record(source)) is not None:
        return Counts.of_record(recorded)
    if isinstance(source, Mapping):
        counts = _with_own_notes(source, source)
        # qiskit's distributions know their shots.
        shots = getattr(source, "shots", None)
        return counts.with_shots(shots) if isinstance(shots, Integral) else counts
    if isinstance(source, list | tuple | np.ndarray):
        is_strings = getattr(source, "ndim", 1) == 1 and len(source) and isinstance(source[0], str)
        return Counts.of_mapping(Counter(map(str, source))) if is_strings else None
    return _of_object(source)


def _of_object(source: Any) -> Counts | None:
    """Objects of other libraries are told by what they can do, so that none is imported."""
    kind = type(source).__name__
    if kind == "PrimitiveResult" or (kind == "Result" and hasattr(source, "get_counts")):
        parts = list(source) if kind == "PrimitiveResult" else source.results
        if len(parts) != 1:
            raise QunfoldError(f"The result holds {len(parts)} circuits. Pass them one by one.")
        return _of_sampler(source) if kind == "PrimitiveResult" else of_backend_result(source, 0)
    if kind == "SamplerResult":
        if len(source.quasi_dists) != 1:
            raise QunfoldError("The result holds several circuits. Pass them one by one.")
        counts = Counts.of_mapping(source.quasi_dists[0])
        shots = source.metadata[0].get("shots")
        return counts.with_shots(shots) if shots else counts
    if hasattr(source, "join_data"):
        return _of_sampler(source)
    if hasattr(source, "num_bits") and hasattr(source, "get_counts"):
        if source.size != 1:
            raise QunfoldError(
                f"The BitArray holds {source.size} parameter sets. Index it to pass one of them."
            )
        return Counts.of_mapping(source.get_counts())
    if kind == "Series" and len(source) and all(map(is_bit_string, source.index)):
        if not source.index.is_unique:
            raise QunfoldError("One outcome stands twice. Keep one, or add them up.")
        return Counts.of_mapping(source.to_dict())
    if hasattr(source, "qubits") and hasattr(source, "counts"):
        return _with_own_notes(source.counts, source)
    return None


def sampler_counts(result: Any) -> list[Counts]:
    """Those of every point of every circuit in a sampler's result, or of one of its circuits."""
    is_job, found = type(result).__name__ == "PrimitiveResult", []
    for pub in result if is_job else [result]:
        if not hasattr(pub, "join_data") or not all(
            hasattr(r, "num_bits") for r in pub.data.values()
        ):
            raise QunfoldError(NOT_BITS)
        masks = sampler_masks(pub.metadata, result.metadata if is_job else {})
        read = pub.join_data()
        for point in np.ndindex(read.shape):
            shots = read[point] if point else read
            if masks:
                rows = shots.to_bool_array("little").astype(np.uint8)
                found.append(Counts.of_twirled(Shots.in_blocks(rows, masks)))
            else:
                found.append(Counts.of_mapping(shots.get_counts()))
    return found


def _of_sampler(result: Any) -> Counts:
    first, *others = sampler_counts(result)
    if others:
        raise QunfoldError(
            f"The BitArray holds {1 + len(others)} parameter sets. Index it to pass one of them."
        )
    return first


def of_backend_result(result: Any, place: int) -> Counts:
    """One circuit of a backend's result. get_counts() would drop bits that are in no register."""
    raw, header = result.data(place).get("counts"), result.results[place].header or {}
    if raw is None:
        raise QunfoldError(NOT_BITS)
    if not header.get("memory_slots"):
        return Counts.of_mapping(raw)
    return Counts.of_bits(Counts.of_mapping(raw).at_width(header["memory_slots"], trust_width=True))


def _with_own_notes(written: Mapping[Any, Any], source: object) -> Counts:
    counts = Counts.of_mapping(written, getattr(source, "qubits", None))
    notes, by_mask = tuple(getattr(source, "warnings", ())), getattr(written, "by_mask", None)
    if by_mask is not None and by_mask.pooled().to_dict() != written:
        by_mask = None
        notes += (
            Doubt(
                "twirl_spread",
                "The twirled counts were changed after they were taken, so the errors leave out "
                "the spread between their masks.",
            ),
        )
    flips: dict[str, Any] = {
        key: getattr(written, key, False) for key in ("is_twirled", "is_unflipped")
    }
    return replace(counts, notes=notes, by_mask=by_mask, **flips)


def _of_labelled(histogram: Histogram) -> Counts | None:
    """The counts in a histogram whose labels can only be bit strings."""
    side = histogram.sides[0] if len(histogram.sides) == 1 else None
    is_of_states = side is not None and (side.width is not None or holds_bit_strings(side))
    return labelled_counts(histogram) if is_of_states else None


def labelled_counts(histogram: Histogram) -> Counts | None:
    """The counts in an unweighted histogram of one axis, if its labels can be bit strings."""
    (side,) = histogram.sides
    labels = side.categories if side.width is None else tuple(map(side.label, range(side.size)))
    if not labels or not all(map(is_bit_string, labels)) or len(set(labels)) < len(labels):
        return None
    if not histogram.is_unweighted:
        return None
    check_all_listed(histogram)
    return Counts.of_mapping(dict(zip(labels, histogram.values.tolist(), strict=True)))


def _names(qubits: QubitsLike) -> tuple[int, ...]:
    return qubit_list(qubits, may_repeat=True) if isinstance(qubits, Mapping) else tuple(qubits)


def _checked_values(written: Mapping[object, Any]) -> Array:
    if _are_numbers(written.values()):
        values = np.array(list(written.values()), dtype=np.float64)
        if (np.isfinite(values) & (values >= 0)).all():
            return values
    bad = (
        f"{key!r}: {str(value)[:20]}"
        for key, value in written.items()
        if not (_are_numbers([value]) and value >= 0)
    )
    raise QunfoldError(f"Counts must be finite numbers and not negative; got {listing(bad, 3)}.")


def _are_numbers(values: Collection[float]) -> bool:
    kinds = set(map(type, values))
    is_numeric = all(issubclass(kind, int | float | np.integer | np.floating) for kind in kinds)
    # A Python integer can be too large for a float.
    return is_numeric and bool not in kinds and max(values, default=0) < 1e300


def holds_bit_strings(side: Binning) -> bool:
    """Whether an axis's labels can only be states. "0" and "1" may as well count tags or jets."""
    labels = side.categories
    if not labels or not all(map(is_bit_string, labels)):
        return False
    width, is_stated = key_width(labels)
    return is_stated and width > 1


def in_state_order(histogram: Histogram) -> Histogram:
    """The same, where each axis of bit strings lists all states in numerical order."""
    for place, side in enumerate(histogram.sides):
        if holds_bit_strings(side):
            histogram = _ordered(histogram, place, key_width(side.categories)[0])
        elif side.categories == ("1", "0"):
            histogram = histogram.rearranged(place, np.array([1, 0]), _ZERO_AND_ONE)
    return histogram


def check_all_listed(histogram: Histogram) -> None:
    """Refuse a histogram of bit strings that has lost shots."""
    if histogram.unlisted is not None:
        raise QunfoldError(
            "The histogram has shots in its overflow bin, whose bit strings are lost. Fill it "
            "with a label for every state."
        )


def _ordered(histogram: Histogram, place: int, width: int) -> Histogram:
    limits.check_matrix_qubits(width, "A histogram labelled with bit strings")
    states = bits.to_indices(parse_keys(histogram.sides[place].categories, width))
    if len(set(states.tolist())) < len(states):
        raise QunfoldError("A bit string stands twice among the labels of an axis.")
    check_all_listed(histogram)
    return histogram.rearranged(place, states, Binning.of_bits(width))


@overload
def nearest_distribution(quasi: Mapping[K, float]) -> dict[K, float]: ...
@overload
def nearest_distribution(quasi: ArrayLike) -> Array: ...
def nearest_distribution(quasi: Mapping[K, float] | ArrayLike) -> dict[K, float] | Array:
    """The probabilities nearest, in Euclidean distance, to a list or dict that sums to 1."""
    if isinstance(quasi, Mapping):
        return dict(zip(quasi, nearest_distribution(list(quasi.values())).tolist(), strict=True))
    values = finite_array(quasi, "The quasi-probabilities")
    if values.ndim != 1 or abs(values.sum() - 1) > 1e-6:
        raise QunfoldError(
            "Quasi-probabilities must be a list that sums to 1. Divide by the shots."
        )
    falling = np.sort(values)[::-1]
    shifts = (np.cumsum(falling) - 1) / np.arange(1, len(values) + 1)
    return np.asarray(np.maximum(values - shifts[falling > shifts][-1], 0.0))
