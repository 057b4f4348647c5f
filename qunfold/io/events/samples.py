"""`Events`: a sample of events in many files."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

from numpy.typing import ArrayLike

from qunfold.core.arrays import whole_number
from qunfold.core.binning import Binning, to_binning
from qunfold.core.errors import QunfoldError, located, warn
from qunfold.core.files import File, Location, Url, is_url
from qunfold.core.histogram import Histogram
from qunfold.core.tasks import map_tasks
from qunfold.io.events.expressions import Expression
from qunfold.io.events.trees import JointFiller, JointHistograms, Selection, TreeReader
from qunfold.response.filling import ResponseFiller, SpectrumFiller, filling_axes
from qunfold.response.migration import Flow, flow_by_side
from qunfold.response.response import Response

if TYPE_CHECKING:
    import hist

F = TypeVar("F", SpectrumFiller, ResponseFiller, JointFiller)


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
        self._reader = TreeReader(tree, Expression(weight or "1"), whole_number(step, "step"))

    def _filled(self, work: Callable[[File], F]) -> F:
        parts = iter(map_tasks(work, self._files, self._executor, "Filling"))
        total = next(parts)
        for part in parts:
            total.add(part)
        return total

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
        side = _selection(observables, selection)
        passed = self._filled(partial(self._reader.spectrum, side)).contents()[..., 1, :]
        sides = tuple(Binning.of_axes([axis]) for axis in filling_axes(side.binning))
        return Histogram(passed[..., 0], passed[..., 1], sides).to_hist()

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
        return JointHistograms(list(spectra), self._filled(partial(self._reader.joint, sides)))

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
        flows = flow_by_side(flow)
        sides = (
            _selection(reco, reco_selection, flows[0]),
            _selection(truth, truth_selection, flows[1]),
        )
        index, factor = (
            None if text is None else Expression(text) for text in (match, reco_weight)
        )
        work = partial(self._reader.response, *sides, index, factor)
        response = Response._of_filler(self._filled(work))
        warn(response.warnings)
        return response


def _selection(observables: Observables, selection: str | None, flow: bool = False) -> Selection:
    listed = [observables] if isinstance(observables, Observable) else list(observables)
    if not 1 <= len(listed) <= 3:
        raise QunfoldError(f"Give one to three observables; got {len(listed)}.")
    titles = [item.label or item.value for item in listed]
    binning = to_binning([item.edges for item in listed], titles, flow)
    values = [Expression(item.value) for item in listed]
    return Selection(binning, values, Expression(selection or "True"))
