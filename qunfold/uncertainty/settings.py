"""How the user wants the strength chosen and the budget made, and the names of the sources."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, whole_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.core.histogram import HistogramLike
from qunfold.readout import bits
from qunfold.readout.observables import Term, eigenvalues, to_terms
from qunfold.response.measured import on_bins
from qunfold.uncertainty.nonclosure_options import ClosureTest, to_closure_test
from qunfold.uncertainty.reported_bins import ReportedBins

# Those that `uncertainties` can ask for. Backgrounds and variations come with any of them.
SELECTABLE = ("stat", "response", "nonclosure")
RESERVED = (*SELECTABLE, "fakes", "luminosity", "total", "coverage")
PROPAGATIONS = ("auto", "exact", "bootstrap")
CRITERIA = ("uncertainty", "coverage")


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked arguments of `unfold` that are no part of the problem."""

    uncertainties: tuple[str, ...]
    closure_test: ClosureTest
    propagation: str
    toys: int | None
    seed: int
    executor: Executor | None
    choose: str
    target: TargetLike

    @classmethod
    def of(cls, call: Mapping[str, Any]) -> Settings:
        """From all arguments by name."""
        given, toys = call["uncertainties"], call["toys"]
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        uncertainties = tuple(given) if is_list else (given,)
        for name in uncertainties:
            check_choice("uncertainty", name, SELECTABLE)
        check_choice("propagation", call["propagation"], PROPAGATIONS)
        check_choice("value of choose", call["choose"], CRITERIA)
        return cls(
            uncertainties,
            to_closure_test(call["nonclosure"]),
            call["propagation"],
            None if toys is None else whole_number(toys, "toys", least=2, most=limits.TOYS),
            whole_number(call["seed"], "seed", least=0),
            call["executor"],
            call["choose"],
            call["target"],
        )

    @property
    def fits_nonclosure(self) -> bool:
        """Whether the non-closure is asked for, and is to be estimated from the data."""
        return "nonclosure" in self.uncertainties and self.closure_test.name == "fitted"


def check_source_names(backgrounds: list[str], variations: list[str]) -> None:
    """Refuse names that would give two sources of one name."""
    of_backgrounds = [f"{name}_{part}" for name in backgrounds for part in ("stat", "norm")]
    for names in (backgrounds, [*RESERVED, *variations, *of_backgrounds]):
        twice = next((name for name, count in Counter(names).items() if count > 1), None)
        if twice is not None:
            cause = "is one of qunfold's own" if twice in RESERVED else "stands twice"
            raise QunfoldError(f"The name {twice!r} {cause}. Give each source its own name.")


# "mean" or "max" over bins, a Z string or a sum of them, or a weight for each bin.
TargetLike: TypeAlias = str | dict[str, float] | HistogramLike


@dataclass(frozen=True, eq=False)
class Target:
    """The mean or the largest error over bins, or the error of one weighted sum."""

    largest: bool = False
    terms: Sequence[Term] = ()
    weights: Array | None = None

    @property
    def is_sum(self) -> bool:
        """Whether one weighted sum matters, rather than each bin."""
        return bool(self.terms) or self.weights is not None

    def weights_on(self, bins: ReportedBins, shots: float) -> Array | None:
        """The weight of each reported value. A Z string is a mean over the shots."""
        if self.terms:
            return eigenvalues(self.terms, bins.rows) / shots
        if self.weights is None or bins.strings is None:
            return self.weights
        return self.weights[bits.to_indices(bins.strings)]

    def reduce(self, errors: Array) -> Array:
        """One number for each column of the errors that matter."""
        return np.asarray(errors.max(axis=0) if self.largest else errors.sum(axis=0) / len(errors))


def to_target(given: TargetLike, binning: Binning) -> Target:
    """The one way in for the `target` argument."""
    if isinstance(given, str) and not (given.isupper() and binning.width):
        check_choice("target, unless a Z string or weights,", given, ("mean", "max"))
        return Target(largest=given == "max")
    if isinstance(given, str | dict):
        return Target(terms=to_terms(given, binning.width or 0))
    return Target(weights=on_bins(given, binning, "The target").values)
