"""`Events`: a sample of events in many files."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from numpy.typing import ArrayLike

from qunfold.core import progress
from qunfold.core.arrays import whole_number
from qunfold.core.binning import to_binning
from qunfold.core.errors import QunfoldError, located, warn
from qunfold.core.files import File, Location, Url, is_url
from qunfold.core.histogram import Histogram
from qunfold.core.parallel import map_tasks
from qunfold.io.events.expressions import Expression
from qunfold.io.events.filling import JointOrder, Order, ResponseOrder, SpectrumOrder, fill_file
from qunfold.io.events.joint import JointHistograms
from qunfold.io.events.trees import Selection
from qunfold.response.migration import Flow, flow_by_side
from qunfold.response.response import Response

if TYPE_CHECKING:
    import hist

# The histograms of one pass hold at most so many bytes. Further ones take another pass.
_BYTES_AT_ONCE = 2**29


@dataclass(frozen=True)
class Observable:
    """One axis of a histogram that is filled from events.

    Args:
        value: an expression over the tree's branches, such as "abs(jet_eta)".
        edges: the bin edges, rising. For ragged bins, the first of two observables has a list of
            edges for each bin of the second.
        label: the axis title in figures.
    """

    value: str
    edges: ArrayLike | Sequence[ArrayLike]
    label: str = ""


Observables: TypeAlias = Observable | Sequence[Observable]


def expand_files(files: Location | Sequence[Location]) -> list[File]:
    """The files that paths, globs and URLs name, each once."""
    found: dict[File, None] = {}
    for given in [files] if isinstance(files, str | os.PathLike) else files:
        if is_url(given):
            found[Url(str(given))] = None
            continue
        pattern = os.path.expanduser(given)  # noqa: PTH111 (Path would rewrite the pattern)
        literal = glob.escape(pattern) if Path(pattern).is_file() else pattern
        matches = sorted(glob.glob(literal, recursive=True))  # noqa: PTH207 (may be absolute)
        if not matches:
            raise QunfoldError(f"No file matches {pattern}. Check the path.")
        found |= dict.fromkeys(Path(match).resolve() for match in matches)
    if not found:
        raise QunfoldError("The list of files is empty.")
    return list(found)


class Events:
    """The events of a TTree or RNTuple in many files.

    Args:
        files: paths, globs or URLs.
        tree: its key in each file.
        weight: an expression.
        step: the events read at a time, which sets the memory used.
        executor: fills the files in parallel; see `cluster`.
    """

    def __init__(
        self,
        files: Location | Sequence[Location],
        tree: str,
        *,
        weight: str | None = None,
        step: int = 200_000,
        executor: Executor | None = None,
    ) -> None:
        self._files, self._executor = expand_files(files), executor
        self._weight, self._tree = Expression(weight or "1"), tree
        self._step = whole_number(step, "step")

    def _filled(self, order: Order) -> Any:
        return fill_orders([order], self._files, self._tree, self._step, self._executor)[0]

    def histogram(
        self, observables: Observable | Sequence[Observable], selection: str | None = None
    ) -> hist.Hist[Any]:
        """Fill a hist.Hist with the events, or their objects, that pass the selection.

        Ragged bins get one axis, which counts them. Each object is taken as independent; for data
        with several objects an event, use `joint`.

        Args:
            observables: one `Observable` for each axis.
            selection: an expression such as "jet_pt > 30". Without one, all pass.
        """
        filled: Histogram = self._filled(spectrum_order(self._weight, observables, selection))
        return filled.to_hist()

    def joint(
        self,
        spectra: Mapping[str, Observables | tuple[Observables, str | None]],
        *,
        flow: bool = False,
    ) -> JointHistograms:
        """From {name: observables, or (observables, selection)}: histograms with their covariance.

        It counts each event once, however many objects it puts into however many spectra.
        """
        sides = []
        for name, given in spectra.items():
            is_pair = isinstance(given, tuple) and not isinstance(given[-1], Observable)
            observables, selection = cast(tuple[Any, Any], given if is_pair else (given, None))
            with located(f"The spectrum {name!r}"):
                sides.append(_selection(observables, selection, flow))
        if not sides:
            raise QunfoldError("Name at least one spectrum.")
        return JointHistograms(list(spectra), self._filled(JointOrder(self._weight, sides)))

    def response(
        self,
        reco: Observable | Sequence[Observable],
        truth: Observable | Sequence[Observable],
        *,
        reco_selection: str | None = None,
        truth_selection: str | None = None,
        match: str | None = None,
        flow: Flow = False,
        reco_weight: str | None = None,
    ) -> Response:
        """Fill a response from simulated events.

        Args:
            reco, truth: the `Observable` of each reconstructed axis, and of each true one.
            reco_selection, truth_selection: expressions that say what exists on each side. What
                passes on one side only is a fake or a miss.
            match: for lists of objects, each reconstructed one's index among the true ones, or -1.
            flow: as in `Response`.
            reco_weight: multiplies the weight on the reconstructed side alone, as a scale factor
                does.
        """
        sides = (reco, reco_selection), (truth, truth_selection)
        response: Response = self._filled(
            response_order(self._weight, sides, match, flow, reco_weight)
        )
        warn(response.warnings)
        return response


def spectrum_order(weight: Expression, observables: Observables, selection: str | None) -> Order:
    """That of `Events.histogram`."""
    return SpectrumOrder(weight, _selection(observables, selection))


def response_order(
    weight: Expression,
    sides: Sequence[tuple[Observables, str | None]],
    match: str | None,
    flow: Flow,
    reco_weight: str | None,
) -> Order:
    """That of `Events.response`, from the observables and the selection of each side."""
    reco, truth = (
        _selection(*side, has) for side, has in zip(sides, flow_by_side(flow), strict=True)
    )
    index, factor = (None if text is None else Expression(text) for text in (match, reco_weight))
    return ResponseOrder(weight, reco, truth, index, factor)


@progress.step("Filling", "Read fewer events at a time, with a smaller `step`.")
def fill_orders(
    orders: Sequence[Order], files: Sequence[File], tree: str, step: int, executor: Executor | None
) -> list[Any]:
    """What each order gives. All share one pass over the files, as far as memory allows."""
    passes: list[list[Order]] = [[]]
    held = 0
    for order in orders:
        size = order.filler().nbytes if len(orders) > 1 else 0
        if passes[-1] and held + size > _BYTES_AT_ONCE:
            passes.append([])
            held = 0
        passes[-1].append(order)
        held += size
    finished = []
    for some in passes:
        parts = iter(map_tasks(partial(fill_file, tree, step, some), files, executor, "Files"))
        totals = next(parts)
        for part in parts:
            for total, filler in zip(totals, part, strict=True):
                total.add(filler)
        finished += [order.finished(total) for order, total in zip(some, totals, strict=True)]
    return finished


def _selection(observables: Observables, selection: str | None, flow: bool = False) -> Selection:
    listed = [observables] if isinstance(observables, Observable) else list(observables)
    if not 1 <= len(listed) <= 3:
        raise QunfoldError(f"Give one to three observables; got {len(listed)}.")
    titles = [item.label or item.value for item in listed]
    binning = to_binning([item.edges for item in listed], titles, flow)
    values = [Expression(item.value) for item in listed]
    return Selection(binning, values, Expression(selection or "True"))
