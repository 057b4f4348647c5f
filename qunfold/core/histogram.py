"""A histogram as a typed value, and the one way in for those of hist, uproot and ROOT."""

from __future__ import annotations

import re
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, Indices, divide, finite_array, is_fractional
from qunfold.core.binning import Axis, Binning
from qunfold.core.errors import Doubt, QunfoldError, listing
from qunfold.core.spectrum import Spectrum

if TYPE_CHECKING:
    import hist

# TAxis sets this bit once its bins are categories rather than numbers.
_ALPHANUMERIC = 1
# The name of an axis that only counts bins, and so fits any edges.
_INDEX = "bare_index_"
_READ_LIVE = ("TH1", "TEfficiency")


class UhiHistogram(Protocol):
    """What the histograms of hist, boost-histogram and uproot have in common."""

    @property
    def axes(self) -> Sequence[Any]: ...

    def values(self, flow: bool = False) -> ArrayLike: ...

    def variances(self, flow: bool = False) -> ArrayLike | None: ...


@dataclass(frozen=True, eq=False)
class Histogram:
    """Contents with one array dimension an axis. Numeric axes always carry their flow bins.

    Attributes:
        sides: the bins of each axis.
        is_bare: it came as plain numbers and nothing else.
        unlisted: for each bin of each axis, the value and variance of entries that fell outside the
            labels of another axis. None if no entry fell outside any labels.
        guesses_variances: its source had none, so they are taken to be those of Poisson counts.
        notes: what its source gives cause to doubt.
        band: [below or above, bins without flow], as shares of the values, if it came as points
            with errors. Those may or may not be divided by the bin width.
    """

    values: Array
    variances: Array
    sides: tuple[Binning, ...]
    is_bare: bool = False
    unlisted: tuple[Array, ...] | None = None
    guesses_variances: bool = False
    notes: tuple[str, ...] = ()
    band: Array | None = None

    @classmethod
    def of_array(cls, values: Array) -> Histogram:
        """Plain numbers, taken as Poisson counts."""
        sides = tuple(map(Binning, values.shape))
        return cls(values, np.abs(values), sides, is_bare=True, guesses_variances=True)

    def with_variances(self, source: object) -> Histogram:
        """The same with the user's variances, one for each bin. Flow bins keep theirs."""
        given = to_histogram(source, "The variances")
        inside, variances = self.in_range, self.variances.copy()
        if given.in_range.shape not in (inside.shape, (inside.size,)) or given.values.min() < 0:
            raise QunfoldError(
                f"The variances must have the shape {inside.shape} of the contents, and must not "
                f"be negative. They have the shape {given.in_range.shape}."
            )
        if len(given.sides) == len(self.sides):
            given = given.on_labels(self.sides[0])
            for theirs, ours in zip(given.sides, self.sides, strict=True):
                theirs.check_same(ours, "the histogram of variances", "that of the contents")
        variances[self._ordinary(flow=False)] = given.in_range.reshape(inside.shape, order="F")
        return replace(self, variances=variances, is_bare=False, guesses_variances=False)

    def times(self, factors: Array | float) -> Histogram:
        """The same entries with their weights multiplied, by one factor or by one for each bin."""
        values, variances = self.values * factors, self.variances * np.square(factors)
        return replace(self, values=values, variances=variances, is_bare=False)

    def widths(self, place: int) -> Array:
        """The bin widths along one axis, shaped to multiply the values; 1 if it has no edges."""
        axes, shape = self.sides[place].axes, [1] * len(self.sides)
        shape[place] = -1
        return axes[0].widths(True).reshape(shape) if axes else np.ones(1)

    @classmethod
    def on_axis(cls, axis: Axis, values: Array, variances: Array) -> Histogram:
        """One numeric axis, with empty flow bins."""
        return cls(np.pad(values, 1), np.pad(variances, 1), (Binning.of_axes([axis]),))

    @classmethod
    def of_flat(cls, binning: Binning, values: Array, variances: Array) -> Histogram:
        """From flat contents. Ragged bins get one axis, which counts them."""
        axes = binning.axes or (Axis(tuple(map(float, range(binning.size + 1)))),)
        shaped = (array.reshape(binning.shape, order="F") for array in (values, variances))
        values, variances = (np.pad(array, int(not binning.flow)) for array in shaped)
        return cls(values, variances, tuple(Binning.of_axes([axis]) for axis in axes))

    def kept(self, side: int, flow: bool) -> slice:
        """The bins of one axis that count as ordinary bins."""
        return slice(1, -1) if self.sides[side].axes and not flow else slice(None)

    def _ordinary(self, flow: bool) -> tuple[slice, ...]:
        return tuple(self.kept(side, flow) for side in range(len(self.sides)))

    @cached_property
    def total(self) -> float:
        """The sum of all values."""
        return float(self.values.sum())

    @property
    def in_range(self) -> Array:
        """The values without the flow bins."""
        return self.values[self._ordinary(flow=False)]

    @property
    def tells_variances(self) -> bool:
        """Whether it has variances of its own, or is a histogram of plain counts."""
        return not self.guesses_variances or not (self.is_bare or is_fractional(self.values))

    @property
    def is_unweighted(self) -> bool:
        """Whether the variances are those of plain counts."""
        return bool((np.abs(self.values - self.variances) <= 1e-5 * self.variances).all())

    def transposed(self) -> Histogram:
        """The same with the second half of its axes first."""
        order = np.roll(np.arange(len(self.sides)), len(self.sides) // 2)
        unlisted = self.unlisted and tuple(self.unlisted[place] for place in order)
        values, variances = self.values.transpose(order), self.variances.transpose(order)
        sides = tuple(self.sides[place] for place in order)
        return replace(self, values=values, variances=variances, sides=sides, unlisted=unlisted)

    def projection(self, place: int) -> tuple[Array, Array]:
        """The values and variances along one axis, whatever the other axes hold."""
        others = tuple(other for other in range(len(self.sides)) if other != place)
        beyond = (0.0, 0.0) if self.unlisted is None else self.unlisted[place].T
        return self.values.sum(others) + beyond[0], self.variances.sum(others) + beyond[1]

    def rearranged(self, place: int, targets: Indices, side: Binning) -> Histogram:
        """The same with each bin of a labelled axis moved to its target among new bins."""

        def moved(contents: Array, along: int) -> Array:
            contents = np.moveaxis(contents, along, 0)
            ordered = np.zeros((side.size, *contents.shape[1:]))
            ordered[targets] = contents
            return np.moveaxis(ordered, 0, along)

        sides = (*self.sides[:place], side, *self.sides[place + 1 :])
        unlisted = self.unlisted and tuple(
            moved(contents, 0) if other == place else contents
            for other, contents in enumerate(self.unlisted)
        )
        values, variances = moved(self.values, place), moved(self.variances, place)
        return replace(
            self, values=values, variances=variances, sides=sides, unlisted=unlisted, is_bare=False
        )

    def on_labels(self, side: Binning) -> Histogram:
        """The same in the order of other labels, if those include all of its own.

        A histogram that is filled by label lists them as they first came, and only those that did.
        """
        labels = self.sides[0].categories if len(self.sides) == 1 else ()
        places = {label: place for place, label in enumerate(side.categories)}
        are_distinct = len(places) == side.size and len(set(labels)) == len(labels)
        if not labels or not are_distinct or not set(labels) <= places.keys():
            return self
        return self.rearranged(0, np.array([places[label] for label in labels]), side)

    def flattened(self, what: str, flow: bool = False) -> Spectrum:
        """All bins in a row, with the first axis fastest."""
        if not self.sides or self.values.size == 0:
            raise QunfoldError(
                f"{what} has no bins. Give a histogram, an array or a dict of counts."
            )
        if self.is_bare and len(self.sides) == 1:
            return Spectrum(self.values, self.variances, self.sides[0])
        kept = self._ordinary(flow)
        values = self.values[kept].ravel(order="F")
        if all(side.axes for side in self.sides):
            binning = Binning.of_axes((side.axes[0] for side in self.sides), flow)
        else:
            binning = self.sides[0] if len(self.sides) == 1 else Binning(len(values))
        return Spectrum(values, self.variances[kept].ravel(order="F"), binning)

    def to_hist(self) -> hist.Hist[Any]:
        """A hist.Hist with Weight storage, flow bins included."""
        import hist

        axes = (
            hist.axis.Regular(side.size, 0, side.size, name=f"{_INDEX}{place}", label="bin")
            if side.is_plain
            else side.hist_axes()[0]
            for place, side in enumerate(self.sides)
        )
        made = hist.Hist(*axes, storage=hist.storage.Weight())
        view: Any = made.view(flow=True)
        # Axes of categories and of indices have flow bins, for which there are no contents here.
        spans = zip((int(side.is_plain) for side in self.sides), self.values.shape, strict=True)
        filled = view[tuple(slice(start, start + size) for start, size in spans)]
        filled["value"], filled["variance"] = self.values, self.variances
        if self.guesses_variances and is_fractional(self.values):
            vars(made)["guesses_variances"] = True
        if self.band is not None:
            vars(made)["band"] = self.band.tolist()
        return made


HistogramLike: TypeAlias = UhiHistogram | ArrayLike | Histogram


def is_uhi(source: object) -> TypeGuard[UhiHistogram]:
    """Whether `source` follows the protocol of hist, boost-histogram and uproot."""
    is_pyroot = hasattr(source, "InheritsFrom") and source.InheritsFrom("TH1")
    return is_pyroot or (hasattr(source, "axes") and callable(getattr(source, "variances", None)))


def without_pyroot(source: Any) -> Any:
    """uproot's model of a live PyROOT histogram. Anything else stays as it is."""
    if not hasattr(source, "InheritsFrom") or not any(map(source.InheritsFrom, _READ_LIVE)):
        return source
    import uproot

    if source.InheritsFrom("TH2Poly"):
        raise QunfoldError("A TH2Poly has no axes. Give a TH1, TH2 or TH3.")
    copy = source.Clone("live")
    copy.SetDirectory(0)
    if copy.InheritsFrom("TH1"):
        copy.BufferEmpty(1)
    # Fits and drawings are of no use here, and uproot cannot read all of them.
    copy.GetListOfFunctions().Clear("nodelete")
    # Through a file, since uproot.from_pyroot fails on labelled axes.
    with tempfile.TemporaryDirectory() as folder:
        root = sys.modules["ROOT"]
        with root.TDirectory.TContext(), root.TFile(f"{folder}/live.root", "recreate") as written:
            written.WriteTObject(copy)
        with uproot.open(f"{folder}/live.root") as file:
            return file["live"]


def is_root_axis(axis: Any) -> bool:
    """Whether this is uproot's TAxis."""
    return hasattr(axis, "member")


def labels_by_bin(axis: Any) -> dict[int, str]:
    """The labels of those bins that have one, counted from 0.

    ROOT lists labels in the order in which they were set, and each knows its own bin.
    """
    listed = list(axis.member("fLabels") or ())
    numbers = [int(label.member("@fUniqueID", none_if_missing=True) or 0) for label in listed]
    if len(set(numbers)) < len(numbers) or 0 in numbers:
        numbers = list(range(1, len(listed) + 1))
    pairs = sorted(zip(numbers, map(str, listed), strict=True))
    return {number - 1: label for number, label in pairs if label and number <= len(axis)}


def is_alphanumeric(axis: Any) -> bool:
    """Whether the axis was filled by label, which leaves spare bins at its end."""
    return bool((axis.member("fBits2", none_if_missing=True) or 0) & _ALPHANUMERIC)


def buffered_contents(histogram: Any, what: str) -> Array | None:
    """The values and variances, with flow, of entries that ROOT has not put into bins yet."""
    axes = histogram.axes
    if any(axis.member("fXmin") >= axis.member("fXmax") for axis in axes):
        raise QunfoldError(
            f"{what} has an automatic range, and was saved before ROOT chose its bins. Give it a "
            "range, or call BufferEmpty(1) before Write()."
        )
    buffer = histogram.member("fBuffer", none_if_missing=True)
    if buffer is None or not len(buffer) or buffer[0] <= 0:
        return None
    entries = np.array(buffer[1 : 1 + int(buffer[0]) * (len(axes) + 1)], dtype=np.float64)
    weights, *columns = entries.reshape(-1, len(axes) + 1).T
    bins = tuple(
        np.digitize(column, axis.edges()) for axis, column in zip(axes, columns, strict=True)
    )
    contents = np.zeros((*(len(axis) + 2 for axis in axes), 2))
    np.add.at(contents, bins, np.column_stack([weights, weights**2]))
    return contents


def to_histogram(source: object, what: str) -> Histogram:
    """The one way in for any histogram or array. `what` names it in messages."""
    if isinstance(source, Histogram):
        return source
    if not is_uhi(source):
        bare = Histogram.of_array(finite_array(source, what))
        return _with_index(replace(bare, notes=_saturation_notes(source)), source)
    histogram: UhiHistogram = without_pyroot(source)
    made = of_contents(_contents(histogram, what), histogram.axes, what)
    guesses = not _stores_variances(histogram) and made.is_unweighted
    band = np.array(getattr(histogram, "band", ()))
    made = replace(made, band=band) if band.shape == (2, *made.in_range.shape) else made
    return replace(made, guesses_variances=guesses, notes=_saturation_notes(histogram.values()))


def signed_histogram(source: object, what: str) -> Histogram:
    """The same for shifts or a covariance, whose contents may be negative and have no variances."""
    if isinstance(source, Histogram) or not is_uhi(source):
        return to_histogram(source, what)
    histogram: UhiHistogram = without_pyroot(source)
    values = finite_array(histogram.values(flow=True), what)
    return of_contents(np.stack([values, 0 * values], axis=-1), histogram.axes, what)


def of_contents(contents: Array, axes: Sequence[Any], what: str) -> Histogram:
    """From [bins with flow..., value or variance] on the axes of uproot or hist."""
    sides, kept = [], []
    for place, axis in enumerate(axes):
        contents, side, kept_bins = _with_own_flow(contents.swapaxes(place, 0), axis, what)
        contents = contents.swapaxes(0, place)
        sides.append(side)
        kept.append(kept_bins)
    listed, unlisted = contents, None
    for place in (place for place, side in enumerate(sides) if not side.axes):
        listed = listed.take(kept[place], place)
    if np.count_nonzero(listed) < np.count_nonzero(contents):
        contents[np.ix_(*kept)] = 0.0
        unlisted = tuple(
            np.moveaxis(contents, place, 0)[places].reshape(len(places), -1, 2).sum(axis=1)
            for place, places in enumerate(kept)
        )
    return Histogram(listed[..., 0], listed[..., 1], tuple(sides), unlisted=unlisted)


def _stores_variances(histogram: Any) -> bool:
    if hasattr(histogram, "storage_type"):
        is_marked = vars(histogram).get("guesses_variances")
        return histogram.storage_type.__name__ == "Weight" and not is_marked
    return bool(getattr(histogram, "weighted", True))


def _saturation_notes(stored: object) -> tuple[str, ...]:
    """ROOT stops counting at the largest number of a bin's type; a float stops at 2²⁴."""
    if not isinstance(stored, np.ndarray):
        return ()
    is_integer, is_single = stored.dtype.kind in "iu", stored.dtype.name == "float32"
    largest = np.iinfo(stored.dtype).max if is_integer else 2**24
    if not (is_integer or is_single) or not (stored == largest).any():
        return ()
    text = (
        f"The bin {listing(np.argwhere(stored == largest).tolist())} holds {largest}, at which "
        f"its type, {stored.dtype.name}, saturates, so entries may be lost. Fill it with doubles."
    )
    return (Doubt("saturated_bin", text),)


def _with_index(bare: Histogram, source: Any) -> Histogram:
    """pandas has labels and an order, which an array does not have."""
    if type(source).__name__ not in ("Series", "DataFrame"):
        return bare
    if bare.values.ndim == 1 and all(isinstance(label, str) for label in source.index):
        side = Binning(len(source), categories=tuple(source.index))
        return replace(bare, sides=(side,), is_bare=False)
    if all(labels.is_monotonic_increasing and labels.dtype.kind in "iuf" for labels in source.axes):
        return bare
    text = (
        "The rows and columns of pandas are taken as they stand, and their names are not used. "
        "To have those read, save the table as CSV."
    )
    return replace(bare, notes=(Doubt("unused_input", text),))


def _with_own_flow(contents: Array, axis: Any, what: str) -> tuple[Array, Binning, Indices]:
    """Along the first dimension: give a numeric axis both flow bins, and find the bins to keep."""
    under, over = _flow_bins(axis)
    labels = _root_labels(axis, contents[1:-1], what) if is_root_axis(axis) else _categories(axis)
    if labels:
        side = Binning(len(labels), categories=tuple(labels.values()))
        return contents, side, np.array(list(labels)) + int(under)
    if getattr(axis, "name", "").startswith(_INDEX) and under and over:
        return contents, Binning(len(axis)), np.arange(1, len(axis) + 1)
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
