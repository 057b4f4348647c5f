"""The results of Braket, Cirq, pytket and IBM's Executor, told apart without importing them.

Their files are first decoded to the same arrays, so that an object and its file give one result.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qunfold.core.doubts import Doubt
from qunfold.core.errors import QunfoldError, listing, suggest
from qunfold.readout import bits
from qunfold.readout.shot_arrays import NOT_BITS, at_point, tally_shots
from qunfold.readout.shots import Shots

Registers = Mapping[str, NDArray[Any]]

_FLIPS = "measurement_flips."
# Besides its flips, an Executor item holds the signs of injected noise, which are no register.
_SIGNS = "pauli_signs"


@dataclass(frozen=True)
class Record:
    """Counts, and what the vendor says of them. The attributes are those of `Counts`."""

    counts: bits.BitCounts
    qubits: Sequence[int] | None = None
    notes: tuple[str, ...] = ()
    is_twirled: bool = False
    by_mask: Shots | None = None


def vendors_record(source: Any) -> Record | None:
    """The counts of such a result, or None for anything else."""
    kind = type(source).__name__
    if kind == "QuantumProgramResult":
        if len(source) != 1:
            raise QunfoldError(f"The result holds {len(source)} circuits. Pass them one by one.")
        return vendors_record(source[0])
    if kind == "QuantumProgramItemResult":
        return of_executor(dict(source.items()))
    if hasattr(source, "measured_qubits") and hasattr(source, "measurements"):
        if source.measurements is None:
            raise QunfoldError(NOT_BITS)
        return Record(tally_shots(np.asarray(source.measurements)), list(source.measured_qubits))
    if isinstance(getattr(source, "records", None), Mapping):
        return of_cirq(source.records)
    if hasattr(source, "contains_measured_results"):
        if not source.contains_measured_results:
            raise QunfoldError(NOT_BITS)
        counts = source.get_counts()
        weights = np.array(list(counts.values()), dtype=np.float64)
        return Record(bits.tally(np.array(list(counts), dtype=np.uint8), weights))
    return None


def chosen(names: Sequence[str], name: str | None) -> list[str]:
    """The register of that name, or without one all of them."""
    if name is not None and name not in names:
        raise QunfoldError(f"There is no register {name!r}. {suggest(name, names)}")
    return list(names) if name is None else [name]


def of_executor(
    item: Registers, name: str | None = None, point: Sequence[int] = (), *, has_masks: bool = False
) -> Record:
    """From arrays [mask, sweep..., shot, bit], where only twirled ones have the first axis."""
    names = chosen([key for key in item if not key.startswith(_FLIPS) and key != _SIGNS], name)
    if not names or any(item[key].dtype.kind not in "bu" for key in names):
        raise QunfoldError(NOT_BITS)
    if _SIGNS in item:
        raise QunfoldError("Shots with injected noise have signs, which are not handled.")
    has_masks |= any(key.startswith(_FLIPS) for key in item)
    registers, masks = [], 1
    for key in names:
        # The bits come as they were read, and have not been flipped back.
        shots = item[key] ^ item.get(_FLIPS + key, False)
        if has_masks and shots.ndim > 2:
            masks = len(shots)
            shots = np.moveaxis(shots, 0, -3).reshape(*shots.shape[1:-2], -1, shots.shape[-1])
        registers.append(shots)
    is_twirled = any(item[_FLIPS + key].any() for key in names if _FLIPS + key in item)
    rows = np.hstack(at_point(registers, point))
    by_mask = (
        Shots.of_batches(list(map(tally_shots, np.split(rows, masks)))) if is_twirled else None
    )
    return Record(tally_shots(rows), is_twirled=is_twirled, by_mask=by_mask)


def in_natural_order(names: Sequence[str]) -> tuple[list[str], tuple[str, ...]]:
    """Registers whose own order is lost, by name with q2 before q10; and a warning if need be."""

    def parts(name: str) -> list[str]:
        return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    ordered = sorted(names, key=parts)
    if len({re.sub(r"\d+|,.*", "", name) for name in names}) <= 1:
        return ordered, ()
    return ordered, (
        Doubt(
            "bit_order",
            f"The result does not keep the order of its registers, which are taken as "
            f"{listing(ordered)}, from bit 0 up. Check that the response has that order.",
        ),
    )


def of_cirq(records: Registers, name: str | None = None) -> Record:
    """From arrays [shot, instance, qubit]. Cirq's own keys name the qubits, as in q(0),q(1)."""
    keys, notes = in_natural_order(chosen(list(records), name))
    if not keys:
        raise QunfoldError(NOT_BITS)
    shots = np.hstack([records[key].reshape(len(records[key]), -1) for key in keys])
    if not all(re.fullmatch(r"q\(\d+\)(,q\(\d+\))*", key) for key in keys):
        return Record(tally_shots(shots), notes=notes)
    qubits = [int(n) for key in keys for n in re.findall(r"\d+", key) * records[key].shape[1]]
    return Record(tally_shots(shots), qubits)
