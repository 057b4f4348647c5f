"""A histogram with its axes and titles, as a typed value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, Indices
from qunfold.core.errors import QunfoldError
from qunfold.histograms.axes import Axis
from qunfold.histograms.binning import Binning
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
        unlisted: for each bin of each axis, the value and variance of entries that fell outside the
            labels of another axis. None if no entry fell outside any labels.
    """

    values: Array
    variances: Array
    sides: tuple[Binning, ...]
    is_bare: bool = False
    unlisted: tuple[Array, ...] | None = None

    @classmethod
    def of_array(cls, values: Array) -> Histogram:
        """Plain numbers, taken as Poisson counts."""
        return cls(values, np.abs(values), tuple(map(Binning, values.shape)), is_bare=True)

    @classmethod
    def on_axis(cls, axis: Axis, values: Array, variances: Array) -> Histogram:
        """One numeric axis, with empty flow bins."""
        return cls(np.pad(values, 1), np.pad(variances, 1), (Binning.of_axes([axis]),))

    @classmethod
    def of_flat(cls, binning: Binning, values: Array, variances: Array) -> Histogram:
        """From flat contents. Ragged bins get one axis, which counts them."""
        axes = binning.axes or (Axis(tuple(map(float, range(binning.size + 1)))),)
        shaped = (own.reshape(binning.shape, order="F") for own in (values, variances))
        values, variances = (np.pad(own, int(not binning.flow)) for own in shaped)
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
    def is_unweighted(self) -> bool:
        """Whether the variances are those of plain counts."""
        return bool((np.abs(self.values - self.variances) <= 1e-5 * self.variances).all())

    def transposed(self) -> Histogram:
        """The same with the second half of its axes first."""
        order = np.roll(np.arange(len(self.sides)), len(self.sides) // 2)
        unlisted = self.unlisted and tuple(self.unlisted[place] for place in order)
        values, variances = self.values.transpose(order), self.variances.transpose(order)
        sides = tuple(self.sides[place] for place in order)
        return Histogram(values, variances, sides, self.is_bare, unlisted)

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
            moved(own, 0) if other == place else own for other, own in enumerate(self.unlisted)
        )
        values, variances = moved(self.values, place), moved(self.variances, place)
        return Histogram(values, variances, sides, unlisted=unlisted)

    def on_labels(self, side: Binning) -> Histogram:
        """The same in the order of other labels, if those include all of its own.

        A histogram that is filled by label lists them as they first came, and only those that did.
        """
        own = self.sides[0].categories if len(self.sides) == 1 else ()
        places = {label: place for place, label in enumerate(side.categories)}
        are_distinct = len(places) == side.size and len(set(own)) == len(own)
        if not own or not are_distinct or not set(own) <= places.keys():
            return self
        return self.rearranged(0, np.array([places[label] for label in own]), side)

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
    is_pyroot = hasattr(source, "InheritsFrom") and source.InheritsFrom("TH1")
    return is_pyroot or (hasattr(source, "axes") and callable(getattr(source, "variances", None)))
