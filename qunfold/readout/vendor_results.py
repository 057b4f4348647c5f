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

from qunfold.core.arrays import Array, finite_array
from qunfold.core.errors import Doubt, QunfoldError, listing, suggest
from qunfold.readout import bits
from qunfold.readout.keys import is_bit_string, key_width, parse_keys
from qunfold.readout.shots import Shots

NOT_BITS = (
    "This holds no bits, but IQ points, expectation values or a state, which are not handled. Run "
    "a sampler with classified measurements."
)

Registers = Mapping[str, NDArray[Any]]

_FLIPS = "measurement_flips."
# Besides its flips, an Executor item holds the signs of injected noise, which are no register.
_SIGNS = "pauli_signs"
# In the point of a sweep, an axis whose entries are all taken together.
POOLED = -1
# From mask to mask, the mean of a bit moves by up to this much: through the flips of the others,
# and through its own, which swaps its two rates.
_CROSSTALK = 0.02
_ASYMMETRY = 0.05
_FALSE_ALARM = 1e-4


def is_table_of_bits(values: Array) -> bool:
    """Whether an array has two axes, and holds only 0 and 1."""
    return values.ndim == 2 and values.size > 0 and bool(((values == 0) | (values == 1)).all())


def tally_shots(values: NDArray[Any]) -> bits.BitCounts:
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
    if len(point) != len(sweep) or any(map(operator.ge, point, sweep)) or POOLED in point:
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
    if kind in ("ProgramSetQuantumTaskResult", "CompositeEntry"):
        if len(source) != 1:
            raise QunfoldError(
                f"Braket's program set holds {len(source)} entries here. Index it, as "
                "result[program][executable], and pass them one by one."
            )
        return vendors_record(source[0])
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
    written = _leftmost_first(source)
    return None if written is None else of_leftmost_first(written)


def _leftmost_first(source: Any) -> Mapping[str, float] | None:
    """The counts of CUDA-Q, Qibo and IQM, and of Azure's `get_results_histogram`."""
    if hasattr(source, "get_sequential_data") and hasattr(source, "items"):
        return dict(source.items())
    if hasattr(source, "frequencies") and hasattr(source, "samples"):
        return dict(source.frequencies(binary=True))
    if hasattr(source, "measurement_keys") and hasattr(source, "counts"):
        return dict(source.counts)
    if not isinstance(source, Mapping):
        return None
    if "measurement_keys" in source and "counts" in source:
        return dict(source["counts"])
    first = next(iter(source.values()), None)
    if isinstance(first, Mapping) and first.keys() == {"outcome", "count"}:
        return {re.sub(r"[][(), ]", "", key): row["count"] for key, row in source.items()}
    return None


def of_leftmost_first(written: Mapping[str, float]) -> Record:
    """From counts by strings whose first character is bit 0."""
    if not all(map(is_bit_string, written)) or len(set(map(len, written))) != 1:
        raise QunfoldError(f"Expected bit strings of one length; found {listing(written, 3)}.")
    weights = finite_array(list(written.values()), "The counts")
    if weights.min() < 0:
        raise QunfoldError("Counts must not be negative.")
    return Record(
        bits.tally(parse_keys(list(written), key_width(list(written))[0])[:, ::-1], weights)
    )


def chosen(names: Sequence[str], name: str | None) -> list[str]:
    """The register of that name, or without one all of them."""
    if name is not None and name not in names:
        raise QunfoldError(f"There is no register {name!r}. {suggest(name, names)}")
    return list(names) if name is None else [name]


def of_executor(
    item: Registers, name: str | None = None, point: Sequence[int] = (), *, has_masks: bool = False
) -> Record:
    """From arrays [mask or sweep..., shot, bit].

    Args:
        point: a place on each axis of the sweep, with POOLED on those of the masks. If it is one
            short, the masks of twirled shots are taken to be on the first axis.
        has_masks: the file promises that they are.
    """
    names = chosen([key for key in item if not key.startswith(_FLIPS) and key != _SIGNS], name)
    if not names or any(item[key].dtype.kind not in "bu" for key in names):
        raise QunfoldError(NOT_BITS)
    if _SIGNS in item:
        raise QunfoldError("Shots with injected noise have signs, which are not handled.")
    pooled = [axis for axis, place in enumerate(point) if place == POOLED]
    has_flips = any(key.startswith(_FLIPS) for key in item)
    is_assumed = not pooled and len(point) < item[names[0]].ndim - 2 and (has_masks or has_flips)
    pooled, point = pooled or [0] * is_assumed, [place for place in point if place != POOLED]

    def by_mask(arrays: list[NDArray[Any]]) -> bits.Bits:
        """[mask, shot, bit] at the point."""
        last = range(-2 - len(pooled), -2)
        moved = (np.moveaxis(array, pooled, last) for array in arrays)
        joined = [array.reshape(*array.shape[: last.start], -1, array.shape[-1]) for array in moved]
        rows = np.hstack(at_point(joined, point))
        return rows.reshape(-1, arrays[0].shape[-2], rows.shape[-1])

    flips = by_mask([np.broadcast_to(item.get(_FLIPS + k, False), item[k].shape) for k in names])
    # The bits come as they were read, and have not been flipped back.
    shots = by_mask([item[key] for key in names]) ^ flips
    notes = _sweep_notes(shots, flips) if is_assumed and not has_masks else ()
    batches = Shots.of_batches(list(map(tally_shots, shots))) if flips.any() else None
    counts = tally_shots(shots.reshape(-1, shots.shape[-1]))
    return Record(counts, notes=notes, is_twirled=bool(flips.any()), by_mask=batches)


def sampler_masks(of_circuit: Mapping[str, Any], of_job: Mapping[str, Any]) -> int:
    """From their metadata, under how many masks IBM's sampler twirled the measurement; else 0.

    A circuit's result alone does not say whether just its gates were, and counts as twirled.
    """
    twirling = (of_job.get("options") or {}).get("twirling") or {}
    masks = of_circuit.get("num_randomizations") or 0
    return masks if isinstance(masks, int) and twirling.get("enable_measure", True) else 0


def _sweep_notes(shots: bits.Bits, flips: bits.Bits) -> tuple[str, ...]:
    """A warning if a bit, or the parity of all, differs between masks by more than they explain."""
    from scipy.special import chdtrc

    count, width = shots.shape[1:]

    def chance(groups: list[Array], allowed: float) -> float:
        """That of so large a spread of the means within each group of masks."""
        filled = [means for means in groups if len(means)]
        chi2 = sum(
            len(m) * m.var() / (m.mean() * (1 - m.mean()) / count + allowed**2) for m in filled
        )
        return float(chdtrc(max(len(shots) - len(filled), 1), chi2))

    pairs = zip(shots.mean(axis=1).T, flips[:, 0].T.astype(bool), strict=True)
    chances = [chance([mean[flipped], mean[~flipped]], _CROSSTALK) for mean, flipped in pairs]
    parity = np.bitwise_xor.reduce(shots, axis=2).mean(axis=1)
    if min(*chances, chance([parity], _ASYMMETRY * width**0.5)) * (width + 1) > _FALSE_ALARM:
        return ()
    text = (
        "The first axis is pooled as twirling masks, but its entries differ as those of a sweep "
        "do. If it is one, index it. In a file's key, give a place on each axis, with * on those "
        "of the masks, as FILE:0/3/*."
    )
    return (Doubt("ambiguous_input", text),)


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
