"""The one way in for the histograms of hist, boost-histogram, uproot and PyROOT, and for arrays."""

import re
from typing import Any

import numpy as np

from qunfold.core.arrays import Array, Indices, divide, finite_array
from qunfold.core.errors import QunfoldError
from qunfold.histograms.axes import Axis
from qunfold.histograms.binning import Binning
from qunfold.histograms.histogram import Histogram, UhiHistogram, is_uhi
from qunfold.histograms.root_histograms import (
    buffered_contents,
    is_alphanumeric,
    is_root_axis,
    labels_by_bin,
    without_pyroot,
)


def to_histogram(source: object, what: str) -> Histogram:
    """The one way in for any histogram or array. `what` names it in messages."""
    if isinstance(source, Histogram):
        return source
    if not is_uhi(source):
        return Histogram.of_array(finite_array(source, what))
    histogram: UhiHistogram = without_pyroot(source)
    contents, sides, kept = _contents(histogram, what), [], []
    for place, axis in enumerate(histogram.axes):
        contents, side, own = _with_own_flow(contents.swapaxes(place, 0), axis, what)
        contents = contents.swapaxes(0, place)
        sides.append(side)
        kept.append(own)
    listed, unlisted = contents, None
    for place in (place for place, side in enumerate(sides) if not side.axes):
        listed = listed.take(kept[place], place)
    if np.count_nonzero(listed) < np.count_nonzero(contents):
        contents[np.ix_(*kept)] = 0.0
        unlisted = tuple(
            np.moveaxis(contents, place, 0)[own].reshape(len(own), -1, 2).sum(axis=1)
            for place, own in enumerate(kept)
        )
    return Histogram(listed[..., 0], listed[..., 1], tuple(sides), unlisted=unlisted)


def _with_own_flow(contents: Array, axis: Any, what: str) -> tuple[Array, Binning, Indices]:
    """Along the first dimension: give a numeric axis both flow bins, and find the bins to keep."""
    under, over = _flow_bins(axis)
    labels = _root_labels(axis, contents[1:-1], what) if is_root_axis(axis) else _categories(axis)
    if labels:
        side = Binning(len(labels), categories=tuple(labels.values()))
        return contents, side, np.array(list(labels)) + int(under)
    if not (under and over):
        others = [(0, 0)] * (contents.ndim - 1)
        contents = np.pad(contents, [(int(not under), int(not over)), *others])
    return contents, Binning.of_axes([_numeric_axis(axis)]), np.arange(len(contents))


def _root_labels(axis: Any, contents: Array, what: str) -> dict[int, str]:
    """The labels by bin. There are none if they only annotate some bins of a numeric axis."""
    labels = labels_by_bin(axis)
    if len(labels) in (0, len(axis)):
        return labels
    are_bits = all(re.fullmatch("[01]{2,}", label) for label in labels.values())
    if not are_bits and not is_alphanumeric(axis):
        return {}
    if not np.delete(contents, list(labels), axis=0).any():
        return labels
    if are_bits and all(int(label, 2) == place for place, label in labels.items()):
        width = len(next(iter(labels.values())))
        return {place: format(place, f"0{width}b") for place in range(len(axis))}
    raise QunfoldError(
        f"{what} has entries in bins without a label, beside bins that have one. Label all or none."
    )


def _categories(axis: Any) -> dict[int, str]:
    kind = type(axis).__name__
    if not kind.endswith("Category"):
        return {}
    labels = [str(label) for label in axis]
    if not labels:
        raise QunfoldError("A category axis has no categories. Fill the histogram first.")
    if kind == "IntCategory" and len(labels) > 2 and set("".join(labels)) <= set("01"):
        raise QunfoldError(
            "The axis holds bit strings that were read as decimal numbers, as uproot's to_hist() "
            "does. Pass the uproot object itself, or use read_measured() or read_response()."
        )
    return dict(enumerate(labels))


def labels_of(axis: Any) -> dict[int, str]:
    """The labels of a ROOT or a category axis, by bin."""
    return labels_by_bin(axis) if is_root_axis(axis) else _categories(axis)


def _own_label(label: object) -> str:
    """hist calls an axis with no label "Axis 0"."""
    return "" if re.fullmatch(r"Axis \d", str(label)) else str(label)


def _numeric_axis(axis: Any) -> Axis:
    if is_root_axis(axis):
        return Axis(tuple(axis.edges().tolist()), _own_label(axis.member("fTitle")))
    label, name = getattr(axis, "label", ""), getattr(axis, "name", "")
    return Axis(tuple(axis.edges.tolist()), _own_label(label or ""), str(name or ""))


def _flow_bins(axis: Any) -> tuple[bool, bool]:
    """Whether the axis stores an underflow and an overflow bin."""
    return (True, True) if is_root_axis(axis) else (axis.traits.underflow, axis.traits.overflow)


def _contents(histogram: UhiHistogram, what: str) -> Array:
    """Values and variances with flow, stacked along a last dimension."""
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise QunfoldError(f"{what} is a profile, which holds means. Give a histogram of counts.")
    buffered = buffered_contents(histogram, what) if is_root_axis(histogram.axes[0]) else None
    variances = histogram.variances(flow=True)
    if variances is None:
        raise QunfoldError(
            f"{what} was filled with weights or scaled, and its storage kept no variances. "
            "Fill it with Weight storage."
        )
    values = finite_array(histogram.values(flow=True), what)
    variances = finite_array(variances, f"{what}'s variance")
    if (variances < 0).any():
        raise QunfoldError(
            f"{what} has negative variances, as negative contents without weights give. "
            "Store the sum of squared weights (Weight storage, or Sumw2 in ROOT)."
        )
    contents = np.stack([values, variances], axis=-1)
    return contents if buffered is None else contents + buffered


def to_fraction(source: Any, what: str) -> Histogram | None:
    """A histogram of efficiencies or purities. A TEfficiency gets binomial variances."""
    if source is None:
        return None
    source = without_pyroot(source)
    if getattr(source, "classname", "") != "TEfficiency":
        return to_histogram(source, what)
    passed, total = (
        to_histogram(source.member(name), what) for name in ("fPassedHistogram", "fTotalHistogram")
    )
    share = divide(passed.values, total.values)
    spread = (1 - 2 * share) * passed.variances + share**2 * total.variances
    return Histogram(share, divide(spread.clip(0), total.values**2), total.sides)
