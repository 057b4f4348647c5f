"""What the flat index of a histogram means: ranges on axes, ragged slices, bit strings, labels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qunfold.core.arrays import Array, Indices, Mask, finite_array
from qunfold.core.errors import QunfoldError, listing, located

if TYPE_CHECKING:
    import hist

# Whether an axis has an underflow and an overflow bin.
Flows: TypeAlias = tuple[bool, bool]

HistAxis: TypeAlias = "hist.axis.Variable | hist.axis.Regular | hist.axis.StrCategory"


@dataclass(frozen=True)
class Axis:
    """A numeric axis."""

    edges: tuple[float, ...]
    label: str = ""
    name: str = ""

    def widths(self, flow: bool | Flows) -> Array:
        """Bin widths; a flow bin is given the width of its neighbour."""
        return np.pad(np.diff(np.array(self.edges)), np.array(flow, dtype=int), mode="edge")

    def ranges(self, flow: bool | Flows) -> list[tuple[float, float]]:
        """The lower and upper edge of each bin."""
        under, over = flow if isinstance(flow, tuple) else (flow, flow)
        return list(itertools.pairwise([*[-math.inf] * under, *self.edges, *[math.inf] * over]))

    @property
    def title(self) -> str:
        """The label, or else the name."""
        return self.label or self.name

    @property
    def is_index(self) -> bool:
        """Whether it only counts bins, from 0 or from 1."""
        return self.edges[0] in (-0.5, 0, 0.5, 1) and bool((self.widths(False) == 1).all())

    def matches(self, other: Axis) -> bool:
        """Whether the edges agree, allowing for edges once kept in single precision."""
        slack = 1e-5 * self.widths(False).min()
        return len(self.edges) == len(other.edges) and bool(
            np.allclose(self.edges, other.edges, rtol=2e-7, atol=slack)
        )


@dataclass(frozen=True)
class Grid:
    """Bins on some axes, with the first fastest; or, without axes, so many `loose` bins.

    Attributes:
        name: that of the spectrum or the node of a tree to which the bins belong.
        labels: those of the loose bins, if they have any.
    """

    axes: tuple[Axis, ...] = ()
    flows: tuple[Flows, ...] = ()
    name: str = ""
    loose: int = 0
    labels: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins along each axis."""
        pairs = zip(self.axes, self.flows, strict=True)
        return tuple(len(axis.edges) - 1 + sum(flows) for axis, flows in pairs) or (self.loose,)

    @property
    def size(self) -> int:
        """The number of bins."""
        return math.prod(self.shape)

    def widths(self) -> list[Array]:
        """Those of the bins of each axis."""
        return list(map(Axis.widths, self.axes, self.flows))

    def volumes(self) -> Array:
        """The product of a bin's widths; 1 where bins have none."""
        return np.asarray(reduce(np.kron, self.widths()[::-1])) if self.axes else np.ones(self.size)

    def bounds(self) -> Array:
        """[bin, axis, low or high]."""
        places = np.unravel_index(np.arange(self.size), self.shape, order="F")
        ranges = map(Axis.ranges, self.axes, self.flows)
        return np.stack([np.array(r)[at] for r, at in zip(ranges, places, strict=True)], axis=1)

    def label(self, index: int) -> str:
        """A name for one bin."""
        if self.axes:
            places = np.unravel_index(index, self.shape, order="F")
            ranges = map(list.__getitem__, map(Axis.ranges, self.axes, self.flows), places)
            inside = " x ".join(f"[{low:g}, {high:g})" for low, high in ranges)
        else:
            inside = self.labels[index] if self.labels else str(index)
        return f"{self.name} {inside}" if self.name else inside

    def matches(self, other: Grid) -> bool:
        """Whether the bins are the same, whatever they are called."""
        is_alike = (self.shape, self.flows) == (other.shape, other.flows)
        return is_alike and all(map(Axis.matches, self.axes, other.axes))


def to_axis(edges: object, label: str = "") -> Axis:
    """A checked axis."""
    array = finite_array(edges, "The bin edges")
    if array.ndim != 1 or len(array) < 2 or (np.diff(array) <= 0).any():
        raise QunfoldError(f"Bin edges must be two or more rising numbers; got {array.tolist()}.")
    return Axis(tuple(array.tolist()), label)


@dataclass(frozen=True)
class Binning:
    """The bins of a histogram. Several axes flatten with the first fastest.

    Attributes:
        blocks: in place of `axes`, several grids in a row: the slices of ragged bins, the nodes of
            a tree, or the spectra of a joint result.
    """

    size: int
    axes: tuple[Axis, ...] = ()
    flow: bool = False
    width: int | None = None
    categories: tuple[str, ...] = ()
    blocks: tuple[Grid, ...] = ()

    @classmethod
    def of_axes(cls, axes: Iterable[Axis], flow: bool = False) -> Binning:
        """The bins of numeric axes, with or without their flow bins."""
        axes = tuple(axes)
        return cls(math.prod(len(axis.edges) - 1 + 2 * flow for axis in axes), axes, flow)

    @classmethod
    def of_blocks(cls, blocks: Iterable[Grid]) -> Binning:
        """The bins of several grids in a row."""
        blocks = tuple(blocks)
        return cls(sum(block.size for block in blocks), blocks=blocks)

    @classmethod
    def of_bits(cls, width: int) -> Binning:
        """All bit strings of a width, in numerical order."""
        return cls(2**width, width=width)

    @property
    def is_plain(self) -> bool:
        """Whether the bins are bare indices."""
        return not (self.axes or self.blocks or self.categories) and self.width is None

    @property
    def grids(self) -> tuple[Grid, ...]:
        """The blocks, or all bins as one grid."""
        if self.blocks or not self.axes:
            return self.blocks or (Grid(loose=self.size, labels=self.categories),)
        return (Grid(self.axes, ((self.flow, self.flow),) * len(self.axes)),)

    def each_grid(self) -> Iterator[tuple[slice, Grid]]:
        """Each grid, after its place among the flat bins."""
        start = 0
        for grid in self.grids:
            yield slice(start, start + grid.size), grid
            start += grid.size

    @property
    def has_edges(self) -> bool:
        """Whether every bin has a width."""
        return all(grid.axes for grid in self.grids)

    @property
    def titles(self) -> tuple[str, ...]:
        """Those of the axes on which all bins lie. There are none if the blocks differ in kind."""
        kinds = {(grid.name, tuple(axis.title for axis in grid.axes)) for grid in self.grids}
        return kinds.pop()[1] if len(kinds) == 1 else ()

    def with_titles(self, titles: Sequence[str]) -> Binning:
        """The same with other labels on the first axes. An empty one changes nothing."""

        def titled(axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
            pairs = zip(axes, [*titles, *[""] * len(axes)], strict=False)
            return tuple(replace(axis, label=title or axis.label) for axis, title in pairs)

        blocks = tuple(replace(block, axes=titled(block.axes)) for block in self.blocks)
        return replace(self, axes=titled(self.axes), blocks=blocks)

    def bounds(self) -> Array:
        """[bin, axis, low or high], where all bins have the same number of axes."""
        return np.concatenate([grid.bounds() for grid in self.grids])

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins along each axis."""
        return tuple(len(axis.edges) - 1 + 2 * self.flow for axis in self.axes) or (self.size,)

    def bit_width(self) -> int:
        """The number of qubits whose states these bins can be."""
        width = self.size.bit_length() - 1
        if self.size != 2**width or width == 0:
            raise QunfoldError(
                f"These are counts of bit strings, but the response has {self}, not 2^n states."
            )
        return width

    def volumes(self) -> Array:
        """The product of a bin's widths; 1 where bins have none."""
        return np.concatenate([grid.volumes() for grid in self.grids])

    def centres(self) -> list[Array]:
        """The centre of every flat bin, one array an axis; the index where there are no axes."""
        if self.blocks and self.titles and np.isfinite(self.bounds()).all():
            return list(self.bounds().mean(axis=2).T)
        if not self.axes:
            return [np.arange(self.size, dtype=np.float64)]
        centres = []
        for axis in self.axes:
            widths = axis.widths(self.flow)
            start = axis.edges[0] - self.flow * widths[0]
            centres.append(start + np.cumsum(widths) - widths / 2)
        return [grid.ravel(order="F") for grid in np.meshgrid(*centres, indexing="ij")]

    def label(self, index: int) -> str:
        """A name for one bin."""
        if self.categories:
            return self.categories[index]
        if self.width is not None:
            return format(index, f"0{self.width}b")
        place, grid = next(pair for pair in self.each_grid() if index < pair[0].stop)
        return grid.label(index - place.start)

    def name_bins(self, chosen: Mask, most: int = 6) -> str:
        """The first few of the bins that a mask picks, for a message."""
        indices = np.flatnonzero(chosen).tolist()
        more = f" and {len(indices) - most} more" if len(indices) > most else ""
        names = [self.label(index) for index in indices[:most]]
        if self.axes or self.blocks:
            names = [f"{index} {name}" for index, name in zip(indices, names, strict=False)]
        return ", ".join(names) + more

    def matches(self, other: Binning) -> bool:
        """Whether these can be the same bins. Bare indices match any of their number."""
        if self.size != other.size or (self.categories and other.categories):
            return self.size == other.size and self.categories == other.categories
        if not (self.axes or self.blocks) or not (other.axes or other.blocks):
            return True
        edges = [axis.edges for axis in self.axes]
        if edges and edges == [axis.edges for axis in other.axes]:
            return True
        for flat, shaped in ((self, other), (other, self)):
            if len(flat.axes) == 1 and flat.axes[0].is_index and len(shaped.axes) != 1:
                return True
        ours, theirs = self.grids, other.grids
        return len(ours) == len(theirs) and all(map(Grid.matches, ours, theirs))

    def check_same(self, other: Binning, ours: str, theirs: str, mend: str = "") -> None:
        """Refuse bins that cannot be the same bins."""
        if not self.matches(other):
            raise QunfoldError(
                f"The bins differ: {ours} has {self}, but {theirs} has {other}. "
                f"Fill both with the same bin edges{mend}."
            )

    def to_hist(self, values: Array, variances: Array) -> hist.Hist[Any]:
        """A hist.Hist with Weight storage on these bins."""
        import hist

        histogram = hist.Hist(*self.hist_axes(), storage=hist.storage.Weight())
        view: Any = histogram.view(flow=self.flow)
        view["value"] = values.reshape(self.shape, order="F")
        view["variance"] = variances.reshape(self.shape, order="F")
        return histogram

    def hist_axes(self) -> list[HistAxis]:
        """These bins as axes of the hist package."""
        import hist

        if self.axes:
            return [hist.axis.Variable(a.edges, name=a.name, label=a.label) for a in self.axes]
        if self.is_plain or self.blocks:
            return [hist.axis.Regular(self.size, 0, self.size, label="bin")]
        labels = [self.label(index) for index in range(self.size)]
        return [hist.axis.StrCategory(labels, label="state" if self.width else "category")]

    def __str__(self) -> str:
        if self.width is not None:
            return f"bit strings of {self.width} qubits"
        if self.categories:
            return f"{self.size} bins labelled {listing(self.categories)}"
        edges = listing(
            " x ".join(f"[{listing((f'{e:.7g}' for e in a.edges), 26)}]" for a in grid.axes)
            for grid in self.grids
            if grid.axes
        )
        flow = " (flow included)" if self.flow else ""
        return f"{self.size} bins{flow}" + (f" with edges {edges}" if edges else "")


def is_nested(edges: object) -> bool:
    """Whether this is a list of lists, of which some may be None."""
    listed: list[Any] = list(edges) if np.iterable(edges) else []
    return bool(listed) and all(one is None or np.iterable(one) for one in listed)


def to_binning(edges: Any, titles: Sequence[str] = (), flow: bool = False) -> Binning:
    """From one list of edges, or one for each axis.

    In place of the first axis's list there may be one for each bin of the second axis.
    """
    first, *others = edges if is_nested(edges) else [edges]
    title, *further = [*titles, *[""] * (len(others) + 1 - len(titles))]
    axes = list(map(to_axis, others, further))
    if not is_nested(first):
        return Binning.of_axes([to_axis(first, title), *axes], flow)
    if len(axes) != 1 or len(first) != len(axes[0].edges) - 1:
        raise QunfoldError(
            f"Ragged bins need a second axis and no third, with one bin for each of the "
            f"{len(first)} lists of edges of the first."
        )
    if flow:
        raise QunfoldError("Ragged bins have no flow bins. Give each slice a wide bin at its ends.")
    rows = []
    for place, row_edges in enumerate(first):
        with located(f"Slice {place}"):
            rows.append(to_axis(row_edges, title))
    return of_slices(rows, axes[0])


def of_slices(rows: Sequence[Axis], across: Axis) -> Binning:
    """Each bin of `across` with one of the `rows`. If those are all alike, it is a plain grid."""
    if len(set(rows)) == 1:
        return Binning.of_axes([rows[0], across])
    slices = (replace(across, edges=ends) for ends in across.ranges(False))
    pairs = zip(rows, slices, strict=True)
    return Binning.of_blocks(Grid(pair, ((False, False),) * 2) for pair in pairs)


def slices_of(binning: Binning) -> tuple[list[Axis], Axis] | None:
    """The inverse of `of_slices`; None for bins that are no slices of two axes."""
    if len(binning.axes) == 2:
        return [binning.axes[0]] * (len(binning.axes[1].edges) - 1), binning.axes[1]
    if not binning.blocks or any(block.name or block.shape[1:] != (1,) for block in binning.blocks):
        return None
    rows, slices = zip(*(block.axes for block in binning.blocks), strict=True)
    edges = (slices[0].edges[0], *(axis.edges[1] for axis in slices))
    return list(rows), replace(slices[0], edges=edges)


def containing(old: Binning, new: Binning) -> Indices:
    """The new bin in which each old one lies, or -1. Bins that do not nest are refused."""
    if not old.titles or len(old.titles) != len(new.titles):
        raise QunfoldError(f"There are {old}, which cannot be merged into {new}.")
    bounds, parents = old.bounds(), np.full(old.size, -1)
    widths = np.diff(bounds)[..., 0]
    # Edges may once have been kept in single precision.
    size = np.abs(np.where(np.isfinite(bounds), bounds, 0.0)).max(axis=2)
    slack = 1e-5 * widths.min(axis=0) + 2e-7 * size
    low, high = bounds[..., 0] + slack, bounds[..., 1] - slack
    for place, box in enumerate(new.bounds()):
        is_inside = ((low >= box[:, 0]) & (high <= box[:, 1])).all(axis=1)
        is_cut = ((high > box[:, 0]) & (low < box[:, 1])).all(axis=1) & ~is_inside
        volume = np.diff(box).prod()
        if is_cut.any() or not np.isclose(widths[is_inside].prod(axis=1).sum(), volume, 1e-4, 0):
            cause = f"cuts through {old.name_bins(is_cut, 1)}" if is_cut.any() else "is not filled"
            raise QunfoldError(
                f"The new bin {new.label(place)} {cause}, so the bins do not nest. Take its edges "
                "from among the present ones."
            )
        parents[is_inside] = place
    return parents


@lru_cache(maxsize=32)
def _lookup(binning: Binning) -> tuple[Binning, Indices]:
    """The grid of all edges that occur, with flow bins, and the bin that holds each of its own."""
    if binning.axes:
        inside = np.arange(binning.size).reshape(binning.shape, order="F")
        padded = np.pad(inside, int(not binning.flow), constant_values=-1)
        return Binning.of_axes(binning.axes, True), padded.ravel(order="F")
    bounds = binning.bounds()
    edges = [np.unique(bounds[:, axis]) for axis in range(bounds.shape[1])]
    grid = Binning.of_axes((to_axis(along[np.isfinite(along)]) for along in edges), True)
    table = np.full(grid.shape, -1)
    for place, box in enumerate(bounds):
        ends = [
            np.searchsorted([-np.inf, *a.edges], r) for a, r in zip(grid.axes, box, strict=True)
        ]
        table[tuple(slice(*pair) for pair in ends)] = place
    return grid, table.ravel(order="F")


def flat_index(binning: Binning, columns: Sequence[NDArray[Any]]) -> Indices:
    """The bin of each entry, from its value on each axis; -1 outside all bins."""
    (grid, table), index = _lookup(binning), np.zeros(len(columns[0]), dtype=np.intp)
    for axis, values in zip(grid.axes[::-1], columns[::-1], strict=True):
        index *= len(axis.edges) + 1
        index += np.searchsorted(np.array(axis.edges), values, side="right")
    return table[index]
