"""Counts of bit strings as a typed value, and the one way in for all their forms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError, listing
from qunfold.histograms.histogram import Histogram, is_uhi, to_histogram
from qunfold.readout import bits
from qunfold.readout.keys import Key, is_bit_string, key_width, parse_keys, repeated_keys

if TYPE_CHECKING:
    from qiskit.primitives import BitArray, PrimitiveResult, SamplerPubResult
    from qiskit.result import Result as QiskitResult

# A total up to this, made of fractions, is that of probabilities: 1, and room for rounding.
_PROBABILITY_TOTAL = 1.001


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts, with all that their source knew.

    The keys stay as they were written, since one such as 0x6 leaves the width to the response.

    Attributes:
        written: {key: count}, with bit 0 rightmost.
        values: the checked counts, in the order of the keys.
        qubits: the qubit on which each bit was read, bit 0 first, if the source says.
    """

    written: Mapping[Key, float]
    values: Array
    qubits: tuple[int, ...] | None = None

    @classmethod
    def of_mapping(cls, written: Mapping[Any, Any], qubits: Sequence[int] | None = None) -> Counts:
        """From {key: count}."""
        return cls(written, _checked_values(written), None if qubits is None else tuple(qubits))

    @classmethod
    def of_bits(cls, counts: bits.BitCounts, qubits: Sequence[int] | None = None) -> Counts:
        """From strings whose width is known."""
        return cls.of_mapping(counts.to_dict(), qubits)

    @property
    def shots(self) -> float | None:
        """The number of shots, or None if the values are probabilities."""
        total = float(self.values.sum())
        return None if total < _PROBABILITY_TOTAL and (self.values % 1).any() else total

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
        own = self.at_width(len(self.qubits), trust_width=True)
        return Counts.of_bits(own.marginal([self.qubits.index(qubit) for qubit in qubits]), qubits)

    def to_dict(self) -> dict[str, float]:
        """What users get: a plain dict or, where the qubits are known, one that keeps them."""
        written = {str(key): count for key, count in self.written.items()}
        return written if self.qubits is None else DictOnQubits(written, self.qubits)

    def mirrored(self) -> Counts:
        """Counts whose keys had bit 0 on the left, rewritten with it on the right."""
        if not self.states_width:
            raise QunfoldError(
                "Only bit strings of one length can be reversed, and these keys are numbers or "
                "have lost leading zeros. Write each key at its full width."
            )
        keys = bits.to_strings(parse_keys(list(self.written), self.least_width)[:, ::-1])
        mirrored = dict(zip(keys, self.written.values(), strict=True))
        return Counts.of_mapping(mirrored, self.qubits)


class DictOnQubits(dict[str, float]):
    """{bit string: count}, with the qubit on which each bit was read in `qubits`."""

    def __init__(self, counts: Mapping[str, float], qubits: tuple[int, ...]) -> None:
        super().__init__(counts)
        self.qubits = qubits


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
    if isinstance(source, Histogram) or is_uhi(source):
        return _of_labelled(to_histogram(source, "The histogram"))
    if isinstance(source, Mapping):
        return Counts.of_mapping(source, getattr(source, "qubits", None))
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
        return to_counts(parts[0] if kind == "PrimitiveResult" else source.get_counts())
    if hasattr(source, "join_data"):
        return to_counts(source.join_data())
    if hasattr(source, "num_bits") and hasattr(source, "get_counts"):
        if source.size != 1:
            raise QunfoldError(
                f"The BitArray holds {source.size} parameter sets. Index it to pass one of them."
            )
        return Counts.of_mapping(source.get_counts())
    if hasattr(source, "qubits") and hasattr(source, "counts"):
        return Counts.of_mapping(source.counts, source.qubits)
    return None


def _of_labelled(histogram: Histogram) -> Counts | None:
    """The counts in an unweighted histogram that is labelled with bit strings."""
    if len(histogram.sides) != 1:
        return None
    (side,) = histogram.sides
    labels = side.categories if side.width is None else tuple(map(side.label, range(side.size)))
    if not labels or not all(map(is_bit_string, labels)) or len(set(labels)) < len(labels):
        return None
    if not np.allclose(histogram.values, histogram.variances, rtol=1e-6):
        return None
    return Counts.of_mapping(dict(zip(labels, histogram.values.tolist(), strict=True)))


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
