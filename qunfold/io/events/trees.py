"""Reading the events of one file into a histogram or a response."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qunfold.core.errors import QunfoldError, located, suggest
from qunfold.histograms.binning import Axis
from qunfold.io.events.expressions import Columns, Expression
from qunfold.io.events.objects import Entries, fill_objects, flatten, partners
from qunfold.io.parsers.root_objects import get_object, open_root, unreadable_as_error
from qunfold.response.filling import ResponseFiller, SpectrumFiller, checked_side


@dataclass(frozen=True)
class Selection:
    """The values and selection of the reconstructed or of the true side."""

    axes: list[Axis]
    values: list[Expression]
    selection: Expression

    @property
    def expressions(self) -> list[Expression]:
        """All that must be evaluated, the selection last."""
        return [*self.values, self.selection]


@dataclass(frozen=True)
class TreeReader:
    """What a worker needs to fill from one file."""

    tree: str
    weight: Expression
    step: int

    def _chunks(self, path: Path, expressions: list[Expression]) -> Iterator[tuple[Columns, int]]:
        import awkward as ak

        names = sorted(set().union(*(item.branches for item in [*expressions, self.weight])))
        with open_root(path) as file:
            tree = get_object(file, self.tree)
            if not hasattr(tree, "num_entries"):
                raise QunfoldError(f"{self.tree!r} is not a TTree or an RNTuple.")
            known = {*tree.keys(), *tree.keys(full_paths=False)}
            for name in (name for name in names if name not in known):
                raise QunfoldError(f"There is no branch {name!r}. {suggest(name, sorted(known))}")
            if not names:
                raise QunfoldError("The expressions use no branch.")
            chunks = (
                tree.iterate(filter_name=names, step_size=self.step)
                if tree.num_entries
                else iter(())
            )
            while True:
                with unreadable_as_error():
                    chunk = next(chunks, None)
                if chunk is None:
                    return
                columns = {n: chunk[n if n in chunk.fields else tuple(n.split("."))] for n in names}
                yield (
                    {n: ak.to_numpy(c) if c.ndim == 1 else c for n, c in columns.items()},
                    len(chunk),
                )

    def spectrum(self, side: Selection, path: Path) -> SpectrumFiller:
        """The histogram of one file."""
        filler = SpectrumFiller(side.axes)
        with located(path):
            for columns, events in self._chunks(path, side.expressions):
                arrays = [item(columns) for item in [*side.expressions, self.weight]]
                *values, passes, weights = flatten(arrays, events)[0]
                values, passes = checked_side(values, passes, len(values), "measured")
                filler.fill_columns(values, weights, passes.view(np.uint8))
        return filler

    def response(
        self, reco: Selection, truth: Selection, match: Expression | None, path: Path
    ) -> ResponseFiller:
        """The response of one file."""
        filler = ResponseFiller(reco.axes, truth.axes)
        needed = [*reco.expressions, *truth.expressions, *([match] if match else [])]
        with located(path):
            for columns, events in self._chunks(path, needed):
                weights, index = self.weight(columns), match(columns) if match else 0
                arrays = [item(columns) for item in reco.expressions]
                (*values, passes, own, index), reco_sizes = flatten(
                    [*arrays, weights, index], events
                )
                measured = Entries(values, passes, own)
                arrays = [item(columns) for item in truth.expressions]
                (*values, passes, own), true_sizes = flatten([*arrays, weights], events)
                true = Entries(values, passes, own)
                if match is None and reco_sizes is None and true_sizes is None:
                    filler.fill(
                        measured.values, true.values, measured.weights, measured.passes, true.passes
                    )
                elif match is not None and reco_sizes is not None and true_sizes is not None:
                    fill_objects(filler, measured, true, partners(index, reco_sizes, true_sizes))
                else:
                    raise QunfoldError(
                        "Objects need lists on both sides and a `match` index; events need neither."
                    )
        return filler
