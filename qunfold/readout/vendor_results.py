"""Shots as vendors' objects hold them, which are told apart without importing any vendor.

Their files are first decoded to the same arrays, so that an object and its file give one result.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qunfold.core.arrays import Array
from qunfold.core.errors import Doubt, QunfoldError, listing, suggest
from qunfold.readout import bits
from qunfold.readout.shots import Shots

NOT_BITS = (
    "This holds no bits, but IQ points, expectation values or a state, which are not handled. Run "
    "a sampler with classified measurements."
)

Registers = Mapping[str, NDArray[Any]]

_FLIPS = "measurement_flips."
# Besides its flips, an Executor item holds the signs of injected noise, which are no register.
_SIGNS = "pauli_signs"


def is_table_of_bits(values: Array) -> bool:
    """Whether an array has two axes, and holds only 0 and 1."""
    return values.ndim == 2 and values.size > 0 and bool(((values == 0) | (values == 1)).all())


def tally_shots(values: Array) -> bits.BitCounts:
    """The counts of an array [shot, bit]."""
    if not is_table_of_bits(values):
        raise QunfoldError(
            "Shots must be 0 or 1. Leakage levels, eigenvalues and IQ points are not handled."
        )
    return bits.tally(values.astype(np.uint8))


def looks_like_numbered_shots(values: Array) -> bool:
    """Whether a vector over all states may instead hold the number of each shot's state.

    Such numbers jump about over the whole range. Counts that high would vary far less.
    """
    size = len(values)
    if size < 64 or (values % 1).any() or values.min() < 0 or not size / 2 <= values.max() < size:
        return False
    jumps = np.abs(np.diff(values)).mean()
    return bool(jumps > size / 8 and values.mean() > size / 8)


def at_point(registers: Sequence[NDArray[Any]], point: Sequence[int]) -> list[NDArray[Any]]:
    """The shots of one point of a sweep, from arrays [sweep..., shot, bit]."""
    sweep = registers[0].shape[:-2]
    if not point and math.prod(sweep) == 1:
        point = [0] * len(sweep)
    if len(point) == 1 < len(sweep) and point[0] < math.prod(sweep):
        point = [int(index) for index in np.unravel_index(point[0], sweep)]
    if len(point) != len(sweep) or any(map(operator.ge, point, sweep)):
        if math.prod(sweep) == 1:
            raise QunfoldError("The circuit was run with one set of parameters. Name no point.")
        raise QunfoldError(
            f"The result holds a sweep of the shape {sweep}. Name its circuit and then a point, "
            f"as FILE:0{'/0' * len(sweep)}; in Python, index it."
        )
    return [register[tuple(point)] for register in registers]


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
