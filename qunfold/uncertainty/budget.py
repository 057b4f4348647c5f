"""The one budget: every source that was asked for."""

from dataclasses import dataclass, replace

import numpy as np

from qunfold.core.errors import QunfoldError
from qunfold.core.progress import track
from qunfold.methods.likelihood.method import Fit
from qunfold.methods.problem import Problem
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.settings import SELECTABLE
from qunfold.uncertainty.source import Context, ScanContext, Source
from qunfold.uncertainty.sources.from_likelihood import fitted_sources
from qunfold.uncertainty.sources.nonclosure import NonClosure
from qunfold.uncertainty.sources.statistics import DataStatistics, ResponseStatistics
from qunfold.uncertainty.sources.subtractions import BackgroundUncertainties, FakesUncertainty
from qunfold.uncertainty.sources.systematics import Systematics

SOURCES: list[Source] = [
    DataStatistics(),
    ResponseStatistics(),
    FakesUncertainty(),
    NonClosure(),
    BackgroundUncertainties(),
    Systematics(),
]


@dataclass(frozen=True, eq=False)
class Budget:
    """The uncertainties of one unfolding.

    Attributes:
        sources: those that were asked for, by name; none if only values were.
        modelled: those that are in the forward model, whether or not they were asked for.
    """

    sources: dict[str, Uncertainty]
    modelled: dict[str, Uncertainty]
    warnings: list[str]


def with_added_sources(problem: Problem) -> Problem:
    """The same, with the shifts of any sources that a user has added in its forward model."""
    context, added = ScanContext(problem), {}
    for source in SOURCES:
        for name, given in source.data_shifts(context).items():
            if len(given) != (size := len(problem.data.values)):
                raise QunfoldError(
                    f"The data_shifts of {name!r} have {len(given)} rows. Give one for each of the "
                    f"{size} measured bins."
                )
            shifts = np.reshape(given, (size, -1))
            count = shifts.shape[1]
            centred = shifts - shifts.mean(axis=1, keepdims=True) * (count > 2)
            added[name] = problem.fakes.put_back(centred) / count**0.5
    return replace(problem, added_shifts=added) if added else problem


def make_budget(estimator: Estimator) -> Budget:
    """Ask each source in turn, and the non-closure last."""
    settings, asked = estimator.settings, estimator.settings.uncertainties
    if not asked:
        return Budget({}, {}, [])
    if settings.fits_nonclosure:
        # The non-closure is what the others leave, and must not grow when one of them is left out.
        settings = replace(settings, uncertainties=SELECTABLE)
    context, fit, added = (
        Context(estimator, settings),
        estimator.solution,
        estimator.problem.added_shifts,
    )
    wanted = [source for source in SOURCES if source.asked_by in (None, *settings.uncertainties)]
    fitted, found = {}, {}
    if isinstance(fit, Fit):
        fitted = fitted_sources(fit, estimator.bins, settings)
        wanted = [source for source in wanted if not source.is_fitted]
    modelled = dict(fitted)
    in_turn = sorted(wanted, key=lambda source: isinstance(source, NonClosure))
    for source in track(in_turn, len(in_turn), "Sources"):
        entries = source.uncertainties(replace(context, modelled=modelled))
        if isinstance(fit, Fit):
            entries = {name: entry for name, entry in entries.items() if name not in added}
        modelled |= {name: entries[name] for name in entries if source.is_fitted or name in added}
        found[id(source)] = entries
    sources = dict(fitted)
    for entries in (found[id(source)] for source in wanted):
        for name in entries.keys() & sources.keys():
            raise QunfoldError(f"The name {name!r} stands twice. Give each source its own name.")
        sources |= entries
    kept = {name: sources[name] for name in sources if name in asked or name not in SELECTABLE}
    return Budget(kept, modelled, context.notes)
