"""What is to be filled from a tree, and one pass over a file that fills it all."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qunfold.core.binning import Binning, flat_index
from qunfold.core.errors import QunfoldError, located
from qunfold.core.files import File
from qunfold.core.histogram import Histogram
from qunfold.core.progress import track
from qunfold.io.events.expressions import Columns, Expression
from qunfold.io.events.joint import JointFiller
from qunfold.io.events.operations import Value, typed
from qunfold.io.events.trees import (
    Entries,
    Selection,
    agreed,
    fill_objects,
    flatten,
    own_weight,
    partners,
    read_chunks,
    weights_of,
)
from qunfold.io.parsers.root_objects import get_object, open_root
from qunfold.response.filling import (
    ResponseFiller,
    SpectrumFiller,
    checked_side,
    checked_weights,
    filling_axes,
)
from qunfold.response.response import Response


@dataclass(frozen=True, eq=False)
class Chunk:
    """The branches of some events. `scale` is the tree's own weight."""

    columns: Columns
    events: int
    scale: float
    _latest: dict[int, tuple[list[str], list[Value]]] = field(default_factory=dict)

    def weights(self, expression: Expression) -> Value:
        """With the tree's."""
        weights = weights_of(expression, self.columns)
        return weights if self.scale == 1 else self.scale * typed(weights, float)

    def side(self, side: Selection, place: int = 0) -> list[Value]:
        """Its values and selection. Variations of a weight share them, so the latest are kept."""
        texts = [expression.text for expression in side.expressions]
        if self._latest.get(place, ([], []))[0] != texts:
            self._latest[place] = texts, side.evaluate(self.columns)
        return self._latest[place][1]


@dataclass(frozen=True)
class Order(ABC):
    """One thing to fill. Its errors name `place`, since many share a pass."""

    weight: Expression
    place: str = field(default="", kw_only=True)

    @property
    @abstractmethod
    def expressions(self) -> list[Expression]:
        """All that it evaluates, besides the weight."""

    @abstractmethod
    def filler(self) -> Any:
        """An empty one."""

    @abstractmethod
    def fill(self, filler: Any, chunk: Chunk) -> None:
        """Add some events."""

    def finished(self, filler: Any) -> Any:
        """What the filler of all files gives."""
        return filler


@dataclass(frozen=True)
class SpectrumOrder(Order):
    """A histogram."""

    side: Selection

    @property
    def expressions(self) -> list[Expression]:
        return self.side.expressions

    def filler(self) -> SpectrumFiller:
        return SpectrumFiller(self.side.binning)

    def fill(self, filler: SpectrumFiller, chunk: Chunk) -> None:
        arrays = [*chunk.side(self.side), chunk.weights(self.weight)]
        *values, passes, weights = flatten(arrays, chunk.events)[0]
        values, passes = checked_side(values, passes, len(values), "measured")
        filler.fill_columns([values], weights, passes.view(np.uint8))

    def finished(self, filler: SpectrumFiller) -> Histogram:
        passed = filler.contents()[..., 1, :]
        sides = tuple(Binning.of_axes([axis]) for axis in filling_axes(self.side.binning))
        return Histogram(passed[..., 0], passed[..., 1], sides)


@dataclass(frozen=True)
class JointOrder(Order):
    """Several histograms, with their covariance."""

    sides: Sequence[Selection]

    @property
    def expressions(self) -> list[Expression]:
        return [expression for side in self.sides for expression in side.expressions]

    def filler(self) -> JointFiller:
        return JointFiller([side.binning for side in self.sides])

    def fill(self, filler: JointFiller, chunk: Chunk) -> None:
        weights, spectra = chunk.weights(self.weight), []
        for side in self.sides:
            (*values, passes, flat), sizes = flatten([*chunk.side(side), weights], chunk.events)
            values, passes = checked_side(values, passes, len(values), "measured")
            bins = np.where(passes, flat_index(side.binning, values), -1)
            spectra.append((bins, checked_weights(flat, passes), sizes))
        filler.fill(spectra)


@dataclass(frozen=True)
class ResponseOrder(Order):
    """A response."""

    reco: Selection
    truth: Selection
    match: Expression | None
    reco_weight: Expression | None

    @property
    def expressions(self) -> list[Expression]:
        further = filter(None, (self.match, self.reco_weight))
        return [*self.reco.expressions, *self.truth.expressions, *further]

    def filler(self) -> ResponseFiller:
        binnings = self.reco.binning, self.truth.binning
        return ResponseFiller(*binnings, has_reco_weights=bool(self.reco_weight))

    def fill(self, filler: ResponseFiller, chunk: Chunk) -> None:
        weights, events = chunk.weights(self.weight), chunk.events
        index = agreed(self.match, chunk.columns).value if self.match else 0
        factors = weights_of(self.reco_weight, chunk.columns) if self.reco_weight else 1
        arrays = [*chunk.side(self.reco), weights, index, factors]
        (*values, passes, flat, index, factors), reco_sizes = flatten(arrays, events)
        measured = Entries(values, passes, flat, factors if self.reco_weight else None)
        (*values, passes, flat), true_sizes = flatten([*chunk.side(self.truth, 1), weights], events)
        true = Entries(values, passes, flat)
        if self.match is None and reco_sizes is None and true_sizes is None:
            sides = measured.values, true.values
            filler.fill(
                *sides, measured.weights, measured.passes, true.passes, measured.reco_weights
            )
        elif self.match is not None and reco_sizes is not None and true_sizes is not None:
            fill_objects(filler, measured, true, partners(index, reco_sizes, true_sizes))
        else:
            raise QunfoldError(
                "Objects need lists on both sides and a `match` index; events need neither."
            )

    def finished(self, filler: ResponseFiller) -> Response:
        return Response._of_filler(filler)


def fill_file(tree_key: str, step: int, orders: Sequence[Order], path: File) -> list[Any]:
    """The filler of each order, from one reading of the branches that any of them needs."""
    fillers = [order.filler() for order in orders]
    names = {
        name: order.place
        for order in reversed(orders)
        for expression in (order.weight, *order.expressions)
        for name in expression.names
    }
    with located(path), open_root(path) as file:
        tree = get_object(file, tree_key)
        if not hasattr(tree, "num_entries"):
            raise QunfoldError(f"{tree_key!r} is not a TTree or an RNTuple.")
        chunks = track(read_chunks(tree, names, step), -(-tree.num_entries // step), "Steps")
        for columns, events in chunks:
            chunk = Chunk(columns, events, own_weight(tree))
            for order, filler in zip(
                track(orders, len(orders), "Histograms"), fillers, strict=True
            ):
                with located(order.place):
                    order.fill(filler, chunk)
    return fillers
