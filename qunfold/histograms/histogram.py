"""A histogram with its axes and titles, from hist, boost-histogram, uproot or a bare array."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, finite_array
from qunfold.core.errors import QunfoldError
from qunfold.histograms.binning import Axis, Binning
from qunfold.histograms.spectrum import Spectrum

if TYPE_CHECKING:
    import hist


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
        is_bare: it came as plain numbers, so its variances are assumed: those of Poisson counts.
    """

    values: Array
    variances: Array
    sides: tuple[Binning, ...]
    is_bare: bool = False

    @classmethod
    def of_array(cls, values: Array) -> Histogram:
        """Plain numbers, taken as Poisson counts."""
        return cls(values, np.abs(values), tuple(map(Binning, values.shape)), is_bare=True)

    @classmethod
    def on_axis(cls, axis: Axis, values: Array, variances: Array) -> Histogram:
        """One numeric axis, with empty flow bins."""
        return cls(np.pad(values, 1), np.pad(variances, 1), (Binning.of_axes([axis]),))

    def kept(self, side: int, flow: bool) -> slice:
        """The bins of one axis that count as ordinary bins."""
        return slice(1, -1) if self.sides[side].axes and not flow else slice(None)

    def _ordinary(self, flow: bool) -> tuple[slice, ...]:
        return tuple(self.kept(side, flow) for side in range(len(self.sides)))

    @property
    def in_range(self) -> Array:
        """The values without the flow bins."""
        return self.values[self._ordinary(flow=False)]

    @property
    def is_unweighted(self) -> bool:
        """Whether the variances are those of plain counts."""
        return bool(np.allclose(self.values, self.variances))

    def transposed(self) -> Histogram:
        """The same with its axes in reverse order."""
        return Histogram(self.values.T, self.variances.T, self.sides[::-1], self.is_bare)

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

        axes = (side.hist_axes()[0] for side in self.sides)
        made = hist.Hist(*axes, storage=hist.storage.Weight())
        view: Any = made.view(flow=True)
        # A category axis has an overflow bin, for which there are no contents here.
        filled = view[tuple(slice(size) for size in self.values.shape)]
        filled["value"], filled["variance"] = self.values, self.variances
        return made


HistogramLike: TypeAlias = UhiHistogram | ArrayLike | Histogram


def is_uhi(source: object) -> TypeGuard[UhiHistogram]:
    """Whether `source` follows the protocol of hist, boost-histogram and uproot."""
    return hasattr(source, "axes") and callable(getattr(source, "variances", None))


def to_histogram(source: object, what: str) -> Histogram:
    """The one way in for any histogram or array. `what` names it in messages."""
    if isinstance(source, Histogram):
        return source
    if not is_uhi(source):
        return Histogram.of_array(finite_array(source, what))
    contents, sides = _contents(source, what), []
    for place, axis in enumerate(source.axes):
        contents, side = _with_own_flow(np.moveaxis(contents, place, 0), axis)
        contents = np.moveaxis(contents, 0, place)
        sides.append(side)
    return Histogram(contents[..., 0], contents[..., 1], tuple(sides))


def _with_own_flow(contents: Array, axis: Any) -> tuple[Array, Binning]:
    """Along the first dimension, give a numeric axis both flow bins and a labelled one none."""
    under, over = _flow_bins(axis)
    labels = _labels(axis)
    if labels is None:
        padding = [(int(not under), int(not over))] + [(0, 0)] * (contents.ndim - 1)
        return np.pad(contents, padding), Binning.of_axes([_numeric_axis(axis)])
    first = int(under)
    return contents[first : first + len(labels)], Binning(len(labels), categories=tuple(labels))


def _labels(axis: Any) -> list[str] | None:
    if hasattr(axis, "labels"):
        labels = axis.labels()
        return None if labels is None else [str(label) for label in labels]
    kind = type(axis).__name__
    if not kind.endswith("Category"):
        return None
    labels = [str(label) for label in axis]
    if kind == "IntCategory" and len(labels) > 2 and set("".join(labels)) <= set("01"):
        raise QunfoldError(
            "The axis holds bit strings that were read as decimal numbers, as uproot's to_hist() "
            "does. Pass the uproot object itself, or use read_measured() or read_response()."
        )
    return labels


def _own_label(label: object) -> str:
    """hist calls an axis with no label "Axis 0"."""
    return "" if re.fullmatch(r"Axis \d", str(label)) else str(label)


def _numeric_axis(axis: Any) -> Axis:
    if hasattr(axis, "member"):
        return Axis(tuple(axis.edges().tolist()), _own_label(axis.member("fTitle")))
    label, name = getattr(axis, "label", ""), getattr(axis, "name", "")
    return Axis(tuple(axis.edges.tolist()), _own_label(label or ""), str(name or ""))


def _flow_bins(axis: Any) -> tuple[bool, bool]:
    """Whether the axis stores an underflow and an overflow bin."""
    return (
        (True, True) if hasattr(axis, "member") else (axis.traits.underflow, axis.traits.overflow)
    )


def _contents(histogram: UhiHistogram, what: str) -> Array:
    """Values and variances with flow, stacked along a last dimension."""
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise QunfoldError(f"{what} is a profile, which holds means. Give a histogram of counts.")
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
    return np.stack([values, variances], axis=-1)
