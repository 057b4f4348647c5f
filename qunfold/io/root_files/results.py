"""Results, scans and series in ROOT files, laid out so that plain ROOT reads them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning
from qunfold.core.chi_square import Chi2
from qunfold.core.errors import (
    QunfoldError,
    describe_doubts,
    doubts_from,
    located,
    suggest,
)
from qunfold.core.files import Location, locate_input
from qunfold.core.progress import step
from qunfold.io.parsers.root_objects import get_object, open_root
from qunfold.io.root_files.layout import (
    Meta,
    binning_from,
    creating,
    describe_binning,
    matrix_hist,
    read_flat,
    read_metas,
    read_square,
    read_tree,
    safe_names,
    write_sum,
    write_tree,
)
from qunfold.methods import METHODS, Method
from qunfold.readout import bits
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.resolution_matrix import Smearing
from qunfold.uncertainty.strength.criterion import Scan
from qunfold.unfolding.diagnostics.diagnose import Checks
from qunfold.unfolding.expectations.values import (
    Expectations,
    series_hist,
    shares_outside,
    step_edges,
)
from qunfold.unfolding.result.result import Result

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory, WritableDirectory

# A labelled axis is as long as that of the largest matrix at most; ROOT is slow on longer ones.
_MOST_LABELLED = 4096
_SIDES = ("up", "down")


def _describe_method(method: Method) -> Meta:
    return {"name": method.name, "settings": method.settings()}


def _method_from(meta: Meta) -> Method:
    if meta["name"] not in METHODS:
        raise QunfoldError(
            f"The result is of the method {meta['name']!r}, which this qunfold lacks. If it is "
            "yours, add its class to qunfold.methods.METHODS first. Else upgrade qunfold."
        )
    return METHODS[meta["name"]](**meta["settings"])


def _lists(arrays: Mapping[str, Array]) -> Meta:
    return {name: array.tolist() for name, array in arrays.items()}


def _arrays(lists: Meta) -> dict[str, Array]:
    return {name: np.array(numbers, dtype=np.float64) for name, numbers in lists.items()}


def describe_scan(scan: Scan) -> Meta:
    """A scan as JSON."""
    return {
        "method": _describe_method(scan.method),
        "criterion": scan.criterion,
        "strengths": scan.strengths.tolist(),
        "curves": _lists(scan.curves),
        **describe_doubts("warnings", scan.warnings),
    }


def scan_from(meta: Meta) -> Scan:
    """The inverse of `describe_scan`."""
    method, strengths = _method_from(meta["method"]), np.array(meta["strengths"])
    return Scan(
        method, meta["criterion"], strengths, _arrays(meta["curves"]), doubts_from("warnings", meta)
    )


def _write_states(
    file: WritableDirectory, folder: str, result: Result, keys: dict[str, str]
) -> None:
    """Every string in a tree, and as a histogram all of them or, of many, the covered ones."""
    bins, values = result._bins, result.values
    columns = {
        f"variance_{keys[name]}": source.variances for name, source in result._budget.items()
    }
    for name, source in result._budget.items():
        if source.with_total is not None:
            columns[f"with_total_{keys[name]}"] = source.with_total
        for side, shift in zip(
            _SIDES, () if source.shifts is None else source.shifts, strict=False
        ):
            columns[f"shift_{side}_{keys[name]}"] = shift
    write_tree(
        file, f"{folder}/states", {"words": bits.to_words(bins.rows), "value": values, **columns}
    )
    shown = np.arange(len(values)) if len(values) <= _MOST_LABELLED else bins.covered
    variances = result.errors[shown] ** 2 if result._budget else np.full(len(shown), np.nan)
    file[f"{folder}/unfolded"] = bins.labelled(shown).to_hist(values[shown], variances)


def _write_shifts(
    file: WritableDirectory, folder: str, result: Result, keys: dict[str, str]
) -> None:
    binning = result._binning
    for name, source in result._budget.items():
        if source.shifts is not None and source.is_ensemble:
            members = Binning(len(source.shifts))
            file[f"{folder}/ensemble_{keys[name]}"] = matrix_hist(binning, members, source.shifts.T)
        elif source.shifts is not None:
            for side, shift in zip(_SIDES, source.shifts, strict=False):
                file[f"{folder}/shift_{side}_{keys[name]}"] = binning.to_hist(shift, 0 * shift)


def _write_blocks(file: WritableDirectory, folder: str, result: Result) -> None:
    """For those who read the file with ROOT: each slice or node on its own axes."""
    variances = result.errors**2 if result._budget else np.full(len(result.values), np.nan)
    for number, (place, grid) in enumerate(result._binning.each_grid()):
        if result._binning.blocks and 0 < len(grid.axes) <= 3:
            flows = [(1 - under, 1 - over) for under, over in grid.flows]
            padded = (
                np.pad(array[place].reshape(grid.shape, order="F"), flows).ravel(order="F")
                for array in (result.values, variances)
            )
            file[f"{folder}/block_{number}"] = Binning.of_axes(grid.axes, True).to_hist(*padded)


def _read_shifts(
    file: ReadOnlyDirectory, meta: Meta, source: str, binning: Binning, tree: dict[str, Array]
) -> Array | None:
    kind, folder, key = meta.get("shifts", {}).get(source), meta["folder"], meta["sources"][source]
    if kind == "ensemble":
        return np.array(get_object(file, f"{folder}/ensemble_{key}").values().T, order="C")
    names = [f"shift_{side}_{key}" for side in _SIDES[: kind or 0]]
    rows = [
        tree[name] if tree else read_flat(file, f"{folder}/{name}", binning).values
        for name in names
    ]
    return np.array(rows) if rows else None


def write_result(file: WritableDirectory, folder: str, result: Result) -> Meta:
    """Fill one folder, and return what the file's meta must say of it."""
    bins, checks, keys = result._bins, result._checks, safe_names(list(result._budget))
    if bins.is_fully_covered:
        side = bins.binning
        file[f"{folder}/unfolded"] = result.hist
        _write_shifts(file, folder, result, keys)
        _write_blocks(file, folder, result)
    else:
        side = bins.labelled(bins.covered)
        _write_states(file, folder, result, keys)
    if keys:
        file[f"{folder}/covariance"] = matrix_hist(side, side, result.covariance)
    for source, key in keys.items():
        file[f"{folder}/covariance_{key}"] = matrix_hist(side, side, result.covariances[source])
    smearing = None if result._find_smearing is None else result._smearing
    if smearing is not None:
        file[f"{folder}/resolution"] = matrix_hist(side, side, smearing.resolution)
        file[f"{folder}/resolution_remainder"] = matrix_hist(side, side, smearing.remainder)
        offset = smearing.offset
        file[f"{folder}/resolution_offset"] = side.to_hist(offset, np.zeros(len(offset)))
        if (jacobian := smearing.jacobian) is not None:
            file[f"{folder}/jacobian"] = matrix_hist(side, Binning(jacobian.shape[1]), jacobian)
    if result._find_asymmetry:
        for key, end in zip(("low", "high"), result.intervals, strict=True):
            file[f"{folder}/interval_{key}"] = side.to_hist(end, 0 * end)
    if result._find_bounds:
        for key, end in zip(("low", "high"), result._bounds, strict=True):
            file[f"{folder}/bound_{key}"] = side.to_hist(end, np.zeros(len(end)))
    return {
        "has_bounds": result._find_bounds is not None,
        "entry": result._entry,
        "asymmetry": result._find_asymmetry and result._asymmetry.tolist(),
        "pulls": dict(checks.pulls),
        "outside": checks.outside,
        "folder": folder,
        "has_resolution": smearing is not None,
        "has_jacobian": smearing is not None and smearing.jacobian is not None,
        "measured": smearing and smearing.measured.tolist(),
        "groups": [name for name, source in result._budget.items() if source.is_group],
        "shifts": {
            name: "ensemble" if source.is_ensemble else len(source.shifts)
            for name, source in result._budget.items()
            if source.shifts is not None
        },
        "method": _describe_method(result.method),
        "binning": describe_binning(bins.binning),
        "quantity": result._quantity,
        "sources": keys,
        **describe_doubts("warnings", result.warnings),
        "propagation": result.propagation,
        "diagnostics": _lists(checks.diagnostics),
        "scan": result._scan and describe_scan(result._scan),
        "fit": checks.fit and asdict(checks.fit),
        # JSON has no infinity, which is the condition number of a singular response.
        "condition_number": "inf" if checks.condition_number == np.inf else checks.condition_number,
        "folded": None if checks.folded is None else checks.folded.tolist(),
        "seed": result._seed,
        "covariance_bins": None if bins.is_fully_covered else bins.covered.tolist(),
        "requested_bins": bins.requested,
        "qubits": bins.qubits,
        "lists_all_states": bins.strings is None,
    }


def _read_values(
    file: ReadOnlyDirectory, meta: Meta
) -> tuple[Array, ReportedBins, dict[str, Array]]:
    """The values, their bins, and the columns of the tree of states if there is one."""
    folder, binning = meta["folder"], binning_from(meta["binning"])
    if meta["covariance_bins"] is None:
        return read_flat(file, f"{folder}/unfolded", binning).values, ReportedBins(binning), {}
    tree = read_tree(file, f"{folder}/states")
    values, strings = tree["value"], None
    if not meta["lists_all_states"]:
        strings = bits.from_words(tree["words"].reshape(len(values), -1), binning.width or 0)
    leading = np.array(meta["covariance_bins"], dtype=np.intp)
    requested = tuple(meta.get("requested_bins", ()))
    return values, ReportedBins(binning, strings, leading, requested=requested), tree


def _read_smearing(
    file: ReadOnlyDirectory, meta: Meta, bins: ReportedBins
) -> Callable[[], Smearing]:
    resolution, remainder = (
        np.array(get_object(file, f"{meta['folder']}/{key}").values(), order="C")
        for key in ("resolution", "resolution_remainder")
    )
    side = bins.binning if bins.is_fully_covered else Binning(len(resolution))
    offset = read_flat(file, f"{meta['folder']}/resolution_offset", side).values
    jacobian = None
    if meta.get("has_jacobian"):
        jacobian = np.array(get_object(file, f"{meta['folder']}/jacobian").values(), order="C")
    return partial(
        Smearing, resolution, offset, remainder, jacobian, np.array(meta.get("measured", ()))
    )


def _read_bounds(file: ReadOnlyDirectory, meta: Meta) -> Callable[[], Array]:
    keys = (f"{meta['folder']}/bound_{end}" for end in ("low", "high"))
    binning = binning_from(meta["binning"])
    return partial(np.array, [read_flat(file, key, binning).values for key in keys])


def _entry_of(values: Array, budget: Mapping[str, Uncertainty], quantity: str) -> float:
    """For a file that does not say: of fractions, about the variance that each unit brings."""
    if quantity == "entries" or "stat" not in budget:
        return 1.0
    return float(budget["stat"].variances.sum() / np.abs(values).sum())


def result_from(file: ReadOnlyDirectory, meta: Meta) -> Result:
    """The inverse of `write_result`."""
    values, bins, tree = _read_values(file, meta)
    bins, budget = replace(bins, qubits=tuple(meta.get("qubits") or ()) or None), {}
    for name, key in meta["sources"].items():
        stored = get_object(file, f"{meta['folder']}/covariance_{key}")
        covariance = np.array(stored.values(), np.float64, order="C")
        variances = tree.get(f"variance_{key}", np.diagonal(covariance).clip(0))
        how, with_total = meta["propagation"].get(name), tree.get(f"with_total_{key}")
        shifts = _read_shifts(file, meta, name, bins.binning, tree)
        is_ensemble = meta.get("shifts", {}).get(name) == "ensemble"
        budget[name] = Uncertainty(
            variances,
            covariance,
            how,
            with_total,
            shifts,
            is_ensemble,
            name in meta.get("groups", ()),
        )
    condition = meta["condition_number"]
    checks = Checks(
        fit=meta["fit"] and Chi2(**meta["fit"]),
        folded=None if meta["folded"] is None else np.array(meta["folded"]),
        find_condition=None if condition is None else partial(float, condition),
        diagnostics=_arrays(meta["diagnostics"]),
        pulls={name: (value, error) for name, (value, error) in meta.get("pulls", {}).items()},
        outside=tuple(meta["outside"]) if meta.get("outside") else None,
    )
    return Result(
        values=values,
        _bins=bins,
        method=_method_from(meta["method"]),
        _budget=budget,
        _checks=checks,
        _scan=meta["scan"] and scan_from(meta["scan"]),
        warnings=doubts_from("warnings", meta),
        _seed=meta["seed"],
        _quantity=meta["quantity"],
        _find_smearing=_read_smearing(file, meta, bins) if meta.get("has_resolution") else None,
        _find_asymmetry=partial(np.array, meta["asymmetry"]) if meta.get("asymmetry") else None,
        _find_bounds=_read_bounds(file, meta) if meta.get("has_bounds") else None,
        _entry=meta.get("entry") or _entry_of(values, budget, meta["quantity"]),
    )


def write_results(
    path: Path,
    results: Mapping[str, Result],
    extra: Meta | None = None,
    series: Expectations | None = None,
) -> None:
    """A ROOT file with a folder for each result."""
    meta: Meta = {**(extra or {}), "unfoldings": {}}
    with creating(path, meta) as file:
        for name, folder in safe_names(list(results)).items():
            meta["unfoldings"][name] = write_result(file, folder, results[name])
        if series is not None:
            meta["series"] = write_series(file, series)


def results_meta(file: ReadOnlyDirectory) -> Meta:
    """The meta of a file of results."""
    metas = read_metas(file)
    if not metas or "unfoldings" not in metas[0]:
        raise QunfoldError("It holds no result that qunfold saved. See `qunfold inspect`.")
    if len(metas) > 1:
        raise QunfoldError(
            "These results were added with hadd, which is wrong. Merge the inputs, and unfold "
            "again."
        )
    return metas[0]


@step("Reading")
def read_result(location: Location) -> Result:
    """A saved result: "out.root", or "unfolded.root:name" if the file holds several."""
    path, name = locate_input(location)
    with located(path), open_root(path) as file:
        meta = results_meta(file)
        known = meta["unfoldings"]
        if "series" in meta:
            raise QunfoldError("It holds a series of expectation values. Use read_expectations.")
        if not known:
            raise QunfoldError("This run was blind, and holds no unfolded values.")
        name = name.strip("/")
        if name not in known and (name or len(known) > 1):
            found = (
                f"There is no result {name!r}."
                if name
                else "It holds several results; name one, as FILE:NAME."
            )
            raise QunfoldError(f"{found} {suggest(name, known)}")
        return result_from(file, known[name] if name else next(iter(known.values())))


@step("Reading")
def read_expectations(location: Location) -> Expectations:
    """Those that `save` or a config with a `series` wrote to a ROOT file."""
    path = locate_input(location)[0]
    with located(path), open_root(path) as file:
        meta = results_meta(file)
        if "series" not in meta:
            raise QunfoldError("It holds no series of expectation values. See read_result.")
        return series_from(file, meta["series"])


def write_series(file: WritableDirectory, found: Expectations) -> Meta:
    """Fill the folder, and return what the file's meta must say of it."""
    import hist

    keys, outside = safe_names(list(found.covariances)), shares_outside(found)
    file["series/values"] = found.hist
    file["series/raw"] = series_hist(found, found.raw, found.raw_errors)
    write_sum(file, "series/covariance", list(found.covariances.values()))
    for source, key in keys.items():
        write_sum(file, f"series/covariance_{key}", [found.covariances[source]])
    if outside is not None:
        shares = hist.Hist(
            hist.axis.Variable(step_edges(found.coordinate)), storage=hist.storage.Weight()
        )
        shares[...] = np.column_stack([outside[0], outside[1] ** 2])
        file["series/outside"] = shares
    return {
        "labels": found.labels,
        "coordinate": found.coordinate.tolist(),
        "sources": keys,
        **describe_doubts("warnings", found.warnings),
        "has_sector": outside is not None,
    }


def series_from(file: ReadOnlyDirectory, meta: Meta) -> Expectations:
    """The inverse of `write_series`."""

    def values(key: str) -> Array:
        return np.array(get_object(file, f"series/{key}").values(), np.float64, order="C")

    def errors(key: str) -> Array:
        return np.sqrt(np.array(get_object(file, f"series/{key}").variances(), np.float64))

    return Expectations(
        values("values"),
        {
            source: read_square(file, f"series/covariance_{key}")
            for source, key in meta["sources"].items()
        },
        values("raw"),
        errors("raw"),
        tuple(meta["labels"]),
        np.array(meta["coordinate"], dtype=np.float64),
        doubts_from("warnings", meta),
        np.array([values("outside"), errors("outside")]) if meta["has_sector"] else None,
    )
