"""Counts, histograms and responses, stored so that hadd adds them."""

from __future__ import annotations

import hashlib
import math
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, describe_doubts, doubts_from
from qunfold.core.histogram import Histogram, to_histogram
from qunfold.io.parsers.root_objects import get_object
from qunfold.io.root_files.layout import (
    Meta,
    binning_from,
    describe_binning,
    matrix_hist,
    read_flat,
    read_tree,
    write_tree,
)
from qunfold.readout import bits
from qunfold.readout.calibration import Calibration
from qunfold.readout.counts import Counts
from qunfold.readout.model import Factor, Readout
from qunfold.readout.model_error import Evidence, ModelCheck
from qunfold.readout.shots import Shots
from qunfold.response.chain import Chain
from qunfold.response.fine_truth import FineTruth
from qunfold.response.matrix import MatrixModel
from qunfold.response.measured import Measured
from qunfold.response.qubit_product import ProductModel
from qunfold.response.response import Response

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory, WritableDirectory

StoredInput: TypeAlias = Measured | Response

_LARGEST_TH2 = 2**limits.MATRIX_QUBITS
_DRIFT = ("before", "after")

# What may differ between the jobs' parts of one input.
_OF_ONE_JOB = ("digest", "notes", "notes_codes", "origin", "is_empty")


def _digest(*arrays: ArrayLike) -> str:
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(np.ascontiguousarray(array).tobytes())
    return summary.hexdigest()


def write_input(file: WritableDirectory, key: str, item: StoredInput) -> Meta:
    """Store one input, and return what the file's meta must say of it."""
    if isinstance(item, Response):
        sides = zip(_DRIFT, item._drift, strict=False)
        drift = {side: _write_response(file, f"{key}/{side}", response) for side, response in sides}
        for described in drift.values():
            del described["digest"]
        return _write_response(file, key, item) | drift | _write_check(file, key, item._check)
    if isinstance(item, Counts):
        meta = _write_counts(file, key, item.at_width(item.least_width))
        if item.by_mask is not None:
            _write_shots(file, f"{key}_by_mask", item.by_mask)
        known = {"qubits": item.qubits, "twirled": item.is_twirled, "by_mask": bool(item.by_mask)}
        return meta | {name: value for name, value in known.items() if value}
    if item.is_bare:
        file[key] = Binning(item.values.size).to_hist(item.values.ravel(), item.variances.ravel())
    else:
        file[key] = item.to_hist()
    return {
        "kind": "array" if item.is_bare else "histogram",
        "sides": list(map(describe_binning, item.sides)),
        "digest": _digest(item.values, item.variances),
        "is_empty": not (item.values.any() or item.variances.any()),
    } | ({} if item.band is None else {"band": item.band.tolist()})


def _write_counts(file: WritableDirectory, key: str, counts: bits.BitCounts) -> Meta:
    if counts.width <= limits.MATRIX_QUBITS:
        # Every state is listed, in order, because hadd adds labelled bins by position.
        file[key] = Binning.of_bits(counts.width).to_hist(counts.dense(), counts.dense())
    else:
        _write_shots(file, key, Shots.of_counts(counts))
    return {"kind": "counts", "width": counts.width, "digest": _digest(counts.bits, counts.counts)}


def _write_shots(file: WritableDirectory, key: str, shots: Shots) -> None:
    """After hadd, the batches of one number form one, and are still independent of the others."""
    columns = {"words": bits.to_words(shots.rows), "count": shots.counts}
    write_tree(file, key, columns | ({} if shots.batch is None else {"batch": shots.batch}))


def _read_shots(file: ReadOnlyDirectory, key: str, width: int, scale: float) -> Shots:
    tree = read_tree(file, key)
    rows = bits.from_words(tree["words"].reshape(len(tree["count"]), -1), width)
    return Shots(rows, scale * tree["count"], tree.get("batch"))


def _write_check(file: WritableDirectory, key: str, check: ModelCheck | None) -> Meta:
    """A row holds the bits that were read, and then those that were prepared."""
    if check is None:
        return {}
    given, is_automatic = check.evidence.calibration, check.evidence.is_automatic
    rows = np.hstack([given.measured, given.prepared[given.circuit]])
    _write_shots(file, f"{key}/states", Shots(rows, given.counts))
    return {"states": {"width": given.width, "bits": check.positions, "automatic": is_automatic}}


def _read_check(file: ReadOnlyDirectory, key: str, meta: Meta, scale: float) -> ModelCheck:
    cells = _read_shots(file, f"{key}/states", 2 * meta["width"], scale).pooled()
    measured, prepared = np.hsplit(cells.bits, 2)
    calibration = Calibration(*bits.distinct(prepared), measured, cells.counts)
    return ModelCheck(Evidence(calibration, meta["automatic"]), tuple(meta["bits"]))


def _write_response(file: WritableDirectory, key: str, response: Response) -> Meta:
    model, twirl = response._model, response._twirl
    meta: Meta = {"qubits": response._named_qubits, **describe_doubts("notes", response._notes)}
    if twirl is not None:
        _write_shots(file, f"{key}/errors", twirl)
        digest = _digest(twirl.rows, twirl.counts)
        return {"kind": "twirled", **meta, "width": twirl.width, "digest": digest}
    if isinstance(model, ProductModel):
        for place, factor in enumerate(model.readout.factors):
            states = Binning.of_bits(len(factor.bits))
            file[f"{key}/factor_{place}"] = matrix_hist(states, states, factor.counts)
        factors = [
            {"bits": f.bits, "exact": f.shots is None}
            | ({"copy_of": f.copy_of} if f.copy_of else {})
            for f in model.readout.factors
        ]
        digest = _digest(*(factor.counts for factor in model.readout.factors))
        return {"kind": "product", **meta, "factors": factors, "digest": digest}
    assert isinstance(model, MatrixModel)
    measured, true = response._measured, response._true
    _write_matrix(file, key, model, measured, true)
    if isinstance(model, Chain):
        between = Binning(model.first.shape[0])
        _write_matrix(file, f"{key}/first", model.first, between, true)
        _write_matrix(file, f"{key}/second", model.second, measured, between)
        meta["bins_between"] = between.size
    if response._fine is not None:
        fine = response._fine
        _write_matrix(file, f"{key}/fine", fine.model, measured, Binning(fine.model.shape[1]))
        meta["fine"] = [along.tolist() for along in fine.parents]
        meta |= {"fine_rows": fine.rows} if fine.rows else {}
    meta |= {"measured": describe_binning(measured), "true": describe_binning(true)}
    meta["fixed_shots"] = model.fixed_shots
    if response._has_purity:
        meta["has_purity"] = True
    digest = _digest(model.rows, model.cells.values, model.misses.values, model.fakes)
    return {"kind": "dense", **meta, "digest": digest}


def _write_matrix(
    file: WritableDirectory, key: str, model: MatrixModel, measured: Binning, true: Binning
) -> None:
    cells = model.cells
    if max(model.shape) <= _LARGEST_TH2:
        file[f"{key}/migration"] = matrix_hist(
            measured, true, model.spread(cells.values), model.spread(cells.variances)
        )
    else:
        write_tree(
            file, f"{key}/cells", {"measured": model.rows, "true": model.columns, **asdict(cells)}
        )
    file[f"{key}/misses"] = true.to_hist(model.misses.values, model.misses.variances)
    file[f"{key}/fakes"] = measured.to_hist(model.fakes, model.unmatched.variances)


def read_input(file: ReadOnlyDirectory, key: str, metas: list[Meta]) -> StoredInput:
    """What `write_input` stored, also after hadd."""
    scale, meta = merged_scale(key, metas), metas[0]["inputs"][key]
    if meta["kind"] in ("product", "dense", "twirled"):
        times = (time for time in _DRIFT if time in meta)
        drift = tuple(_read_response(file, f"{key}/{time}", meta[time], scale) for time in times)
        return _read_response(file, key, meta, scale)._with(
            drift=drift,
            check=_read_check(file, key, meta["states"], scale) if "states" in meta else None,
        )
    if meta.get("by_mask"):
        shots = _read_shots(file, f"{key}_by_mask", meta["width"], scale)
        return Counts.of_twirled(shots, meta.get("qubits"))
    if meta["kind"] == "counts":
        counts = Counts.of_bits(_read_counts(file, key, meta["width"], scale), meta.get("qubits"))
        return replace(counts, is_twirled=meta.get("twirled", False))
    sides = tuple(map(binning_from, meta["sides"]))
    stored = to_histogram(get_object(file, key), key)
    if meta["kind"] == "array":
        return Histogram.of_array(scale * stored.in_range.reshape([side.size for side in sides]))
    kept = tuple(slice(1, -1) if side.is_plain else slice(None) for side in sides)
    band = np.array(meta["band"]) if "band" in meta else None
    return Histogram(scale * stored.values[kept], scale * stored.variances[kept], sides, band=band)


def _read_counts(file: ReadOnlyDirectory, key: str, width: int, scale: float) -> bits.BitCounts:
    if width <= limits.MATRIX_QUBITS:
        return bits.BitCounts.of_vector(scale * get_object(file, key).values())
    return _read_shots(file, key, width, scale).pooled()


def _read_response(file: ReadOnlyDirectory, key: str, meta: Meta, scale: float) -> Response:
    if meta["kind"] == "twirled":
        errors = _read_shots(file, f"{key}/errors", meta["width"], scale)
        return Response._of_twirl(errors, meta["qubits"], doubts_from("notes", meta))
    if meta["kind"] == "product":
        factors = []
        for place, described in enumerate(meta["factors"]):
            counts = scale * get_object(file, f"{key}/factor_{place}").values()
            factor = Factor.of_counts(described["bits"], np.ascontiguousarray(counts))
            factor = replace(factor, copy_of=tuple(described.get("copy_of", ())) or None)
            factors.append(Factor(factor.bits, factor.matrix) if described["exact"] else factor)
        return Response._of_qubits(
            ProductModel(Readout(factors)), meta["qubits"], doubts_from("notes", meta)
        )
    measured, true = binning_from(meta["measured"]), binning_from(meta["true"])
    model = replace(_read_matrix(file, key, measured, true, scale), fixed_shots=meta["fixed_shots"])
    if "bins_between" in meta:
        between = Binning(meta["bins_between"])
        second = _read_matrix(file, f"{key}/second", measured, between, scale)
        model = Chain.of(second, _read_matrix(file, f"{key}/first", between, true, scale))
    fine = None
    if "fine" in meta:
        parents = tuple(np.array(along) for along in meta["fine"])
        divided = Binning(math.prod(map(len, parents)))
        fine = FineTruth(
            _read_matrix(file, f"{key}/fine", measured, divided, scale),
            parents,
            tuple(meta.get("fine_rows", ())),
        )
    qubits = None if meta["qubits"] is None else tuple(meta["qubits"])
    notes, has_purity = doubts_from("notes", meta), meta.get("has_purity", False)
    return Response._of(model, measured, true, notes, has_purity, named_qubits=qubits, fine=fine)


def _read_matrix(
    file: ReadOnlyDirectory, key: str, measured: Binning, true: Binning, scale: float
) -> MatrixModel:
    if max(measured.size, true.size) <= _LARGEST_TH2:
        migration = get_object(file, f"{key}/migration")
        counts, variances = migration.values(), migration.variances()
    else:
        tree = read_tree(file, f"{key}/cells")
        counts, variances = np.zeros((2, measured.size, true.size))
        np.add.at(counts, (tree["measured"], tree["true"]), tree["values"])
        np.add.at(variances, (tree["measured"], tree["true"]), tree["variances"])
    misses = read_flat(file, f"{key}/misses", true, scale)
    fakes = read_flat(file, f"{key}/fakes", measured, scale)
    return MatrixModel.of_arrays(scale * counts, scale * variances, misses, fakes)


def merged_scale(key: str, metas: list[Meta]) -> float:
    """1 where each merged job brought its own part; 1/jobs where all brought the same."""
    parts = [meta.get("inputs", {}).get(key) for meta in metas]
    layouts = [part and {k: v for k, v in part.items() if k not in _OF_ONE_JOB} for part in parts]
    if any(layout != layouts[0] for layout in layouts):
        raise QunfoldError(
            f"The merged files differ in the bins, qubits or clusters of {key!r}, so their sum "
            "means nothing. Fill them all with the same binning and a stated model."
        )
    if key == "truth" and all(map(_has_truth_of_its_shots, metas)):
        return merged_scale("measured", metas)
    filled = [part for part in parts if not part.get("is_empty")]
    # Parts of a few entries can agree by chance, and then say where they are from.
    knows_origins = all("origin" in part for part in filled)
    distinct = len({(part["digest"], knows_origins and part["origin"]) for part in filled})
    if distinct == len(filled):
        return 1.0
    if distinct == 1 and len(filled) == len(parts):
        return 1 / len(parts)
    raise QunfoldError(
        f"Some of the merged files hold the same {key!r} and some another, so events count "
        "twice. Give each job its own part, or all jobs the same."
    )


def _has_truth_of_its_shots(meta: Meta) -> bool:
    """The truth of a circuit is the same in every job, and still grows with their shots."""
    config = meta.get("config", {})
    measured = config.get("measured", {})
    return bool(measured.get("state") or measured.get("circuit")) and not config.get("truth")
