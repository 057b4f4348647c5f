"""What the flat index of a histogram means: ranges on axes, several grids, bit strings, labels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from qunfold.core.arrays import Array, Mask
from qunfold.core.errors import QunfoldError, listing
from qunfold.histograms.axes import Axis, Grid

if TYPE_CHECKING:
    import hist

HistAxis: TypeAlias = "hist.axis.Variable | hist.axis.Regular | hist.axis.StrCategory"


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
        for flat, own in ((self, other), (other, self)):
            if len(flat.axes) == 1 and flat.axes[0].is_index and len(own.axes) != 1:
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
