"""Reading the events of one file: its branches, its lists of objects, and each side's selection."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qunfold.core.arrays import Indices, Mask
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, did_you_mean, located, suggest
from qunfold.io.events.expressions import CONSTANTS, Columns, Expression
from qunfold.io.events.operations import Term, Value, anywhere, choose, is_boolean
from qunfold.io.parsers.root_objects import unreadable_as_error
from qunfold.response.filling import (
    Column,
    ResponseFiller,
)

# The number of objects in each event; None where there is one value an event.
Sizes: TypeAlias = Indices | None


class _Place(NamedTuple):
    """uproot's key of a branch, and the way to a field within the records that it gives."""

    key: str
    fields: tuple[str, ...] = ()


def _is_rntuple(tree: Any) -> bool:
    return "RNTuple" in tree.classname


def _full_names(tree: Any) -> dict[str, _Place]:
    """Every branch, field and leaf, by its name with those of its parents in front."""
    if _is_rntuple(tree):
        return {key: _Place(key, tuple(key.split("."))) for key in tree.keys()}  # noqa: SIM118
    places = {}
    for key, branch in tree.items():
        name = ""
        for step in key.split("/"):
            # Some branches repeat their parent's name, and some do not.
            bare = step.partition("[")[0].rstrip(".")
            name = bare if not name or bare.startswith(f"{name}.") else f"{name}.{bare}"
        places[name] = _Place(key)
        leaves = [leaf.member("fName") for leaf in branch.member("fLeaves")]
        if len(leaves) > 1:
            places |= {f"{name}.{leaf}": _Place(key, (leaf,)) for leaf in leaves}
        elif leaves and type(branch).__name__.startswith("Model_TBranch_") and leaves[0] != name:
            places[f"{name}.{leaves[0]}"] = _Place(key)
    return places


def _find(tree: Any, names: Mapping[str, str]) -> dict[str, _Place]:
    with unreadable_as_error():
        known = _full_names(tree)
    found = {}
    for name, asked_by in sorted(names.items()):
        meant = [name] if name in known else [full for full in known if full.endswith(f".{name}")]
        with located(asked_by):
            if len(meant) > 1:
                raise QunfoldError(f"Several branches are named {name!r}. {did_you_mean(meant)}")
            if meant:
                found[name] = known[meant[0]]
            elif name not in CONSTANTS:
                raise QunfoldError(f"There is no branch {name!r}. {suggest(name, sorted(known))}")
    if not found:
        raise QunfoldError("The expressions use no branch.")
    return found


def _term(name: str, array: Value) -> Term:
    import awkward as ak

    if array.fields:
        parts = did_you_mean([f"{name}.{field}" for field in array.fields])
        raise QunfoldError(f"The branch {name!r} has several parts. {parts}")
    if array.ndim > 1:
        # Arrays of fixed size would be matched to the events from the right, as in numpy.
        return Term(ak.from_regular(array, axis=None))
    flat = ak.to_numpy(array, allow_missing=True)
    if flat.dtype.kind not in "biuf":
        raise QunfoldError(f"The branch {name!r} does not hold numbers.")
    is_optional = isinstance(flat, np.ma.MaskedArray)
    return Term(flat.filled(0), np.ma.getmaskarray(flat)) if is_optional else Term(flat)


def read_chunks(tree: Any, names: Mapping[str, str], step: int) -> Iterator[tuple[Columns, int]]:
    """The named branches of so many events at a time, and the number of those events.

    Args:
        names: for each branch, the input that an error should name.
    """
    places = _find(tree, names)
    keys = sorted({place.key for place in places.values()})
    if not tree.num_entries:
        return
    if _is_rntuple(tree):
        chunks = (dict.fromkeys(keys, c) for c in tree.iterate(filter_name=keys, step_size=step))
    else:
        chunks = (
            dict(zip(keys, c, strict=True)) for c in tree.iterate(keys, step_size=step, how=tuple)
        )
    while True:
        with unreadable_as_error():
            chunk = next(chunks, None)
        if chunk is None:
            return
        columns = {name: _term(name, chunk[at.key][at.fields]) for name, at in places.items()}
        yield columns, len(chunk[keys[0]])


def own_weight(tree: Any) -> float:
    """That of TTree::SetWeight, by which ROOT multiplies every entry."""
    return 1.0 if _is_rntuple(tree) else float(tree.member("fWeight"))


def flatten(arrays: list[Value], events: int) -> tuple[list[Column], Sizes]:
    """Arrays with one entry an object, and the objects of each event (None if not jagged)."""
    import awkward as ak

    jagged = [array for array in arrays if isinstance(array, ak.Array)]
    if any(array.ndim != 2 for array in jagged):
        raise QunfoldError("Lists of lists cannot be filled. Pick one level with an index.")
    sizes = [ak.to_numpy(ak.num(array)) for array in jagged]
    if any(not np.array_equal(size, sizes[0]) for size in sizes):
        raise QunfoldError(
            "The values, selection and weight of one side have lists of different lengths."
        )
    flat = []
    for array in arrays:
        if isinstance(array, ak.Array):
            flat.append(ak.to_numpy(ak.flatten(array)))
        else:
            each = np.broadcast_to(array, events)
            flat.append(np.repeat(each, sizes[0]) if sizes else each)
    return flat, sizes[0] if sizes else None


def partners(match: Column, reco_sizes: Indices, true_sizes: Indices) -> Indices:
    """For each reconstructed object the flat place of its true one, or -1."""
    match = match.astype(np.intp)
    if (match >= np.repeat(true_sizes, reco_sizes)).any():
        raise QunfoldError(
            "A match index points past the event's true objects. Use -1 for no match, as in "
            "NanoAOD with `where(Jet_genJetIdx < nGenJet, Jet_genJetIdx, -1)`."
        )
    return np.where(
        match < 0, -1, match + np.repeat(np.cumsum(true_sizes) - true_sizes, reco_sizes)
    )


@dataclass(frozen=True, eq=False)
class Entries:
    """The events or objects of one side: a column for each axis, the selection and the weights."""

    values: list[Column]
    passes: Column
    weights: Column
    reco_weights: Column | None = None

    def at(self, chosen: Mask | Indices) -> list[Column]:
        """The values of some of them."""
        return [column[chosen] for column in self.values]


def fill_objects(filler: ResponseFiller, reco: Entries, truth: Entries, partner: Indices) -> None:
    """Matched pairs, and then the fakes and misses that are left."""
    is_reco, is_true = reco.passes.astype(bool), truth.passes.astype(bool)
    paired = is_reco & (partner >= 0)
    taken = np.bincount(partner[paired], minlength=len(is_true))
    if (taken > 1).any():
        raise QunfoldError(
            "Two selected objects are matched to one true object, which would count twice. "
            "Keep the better match, and give the other -1."
        )
    partners = partner[paired]
    factors = reco.reco_weights
    of_pairs, of_fakes = (
        None if factors is None else factors[mask] for mask in (paired, is_reco & ~paired)
    )
    filler.fill(
        reco.at(paired), truth.at(partners), reco.weights[paired], None, is_true[partners], of_pairs
    )

    fakes = is_reco & ~paired
    absent = np.zeros(int(fakes.sum()))
    filler.fill(
        reco.at(fakes), [absent] * len(truth.values), reco.weights[fakes], None, absent, of_fakes
    )

    misses = is_true & (taken == 0)
    absent = np.zeros(int(misses.sum()))
    filler.fill([absent] * len(reco.values), truth.at(misses), truth.weights[misses], absent, None)


@dataclass(frozen=True)
class Selection:
    """The values and selection of the reconstructed or of the true side."""

    binning: Binning
    values: list[Expression]
    selection: Expression

    @property
    def expressions(self) -> list[Expression]:
        """All that must be evaluated."""
        return [*self.values, self.selection]

    def evaluate(self, columns: Columns) -> list[Value]:
        """The values, and last whether each entry passes. One without a value does not."""
        try:
            passes, values = self._passes(columns), []
            for expression in self.values:
                term = agreed(expression, columns, passes)
                values.append(term.value)
                passes = _unless_missing(passes, term)
        except QunfoldError:
            raise
        except ValueError:
            raise QunfoldError(
                "The values and selection of one side have lists of different lengths."
            ) from None
        return [*values, passes]

    def _passes(self, columns: Columns) -> Value:
        plain, roots = self.selection.readings(columns)
        passes = _unless_missing(plain.value != 0, plain)
        if roots is not None and anywhere(passes != _unless_missing(roots.value != 0, roots)):
            raise _two_readings(self.selection)
        if is_boolean(plain.value):
            return passes
        with np.errstate(invalid="ignore"):
            is_weight = plain.value != 1 if self.selection.is_product else plain.value % 1 != 0
        if anywhere(passes & is_weight):
            raise QunfoldError(
                f"The selection {self.selection.text!r} gives numbers other than 0 and 1, or NaN. "
                "TTree::Draw would take them as weights. Give the weight as `weight`, and write "
                "the selection as a comparison."
            )
        return passes


def _unless_missing(passes: Value, term: Term) -> Value:
    return passes if term.is_missing is False else passes & np.logical_not(term.is_missing)


def agreed(expression: Expression, columns: Columns, matters: Value = True) -> Term:
    """A value, which both readings must agree on for the entries that matter."""
    plain, roots = expression.readings(columns)
    if roots is not None:
        ours, theirs = _or_nan(plain), _or_nan(roots)
        if anywhere(matters & (ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))):
            raise _two_readings(expression)
    return plain


def weights_of(expression: Expression, columns: Columns) -> Value:
    """The weights; NaN where one is missing or in doubt, which matters only if it is selected."""
    plain, roots = expression.readings(columns)
    weights = _or_nan(plain)
    return weights if roots is None else choose(weights == _or_nan(roots), weights, np.nan)


def _or_nan(term: Term) -> Value:
    return term.value if term.is_missing is False else choose(term.is_missing, np.nan, term.value)


def _two_readings(expression: Expression) -> QunfoldError:
    return QunfoldError(
        f"For some events, {expression.text!r} does not give in TTree::Draw what it says. ROOT "
        "drops an event whose list is too short even beside ||, takes x/0 and log(0) as 0 and "
        "sqrt(-x) as sqrt(x), cuts the sides of % to whole numbers, and reads a**b**c from the "
        "left. Leave those events out in the selection, or say what is meant with where(), mod() "
        "or brackets."
    )
