"""The one budget: every source that was asked for."""

from dataclasses import replace

from qunfold.core.errors import QunfoldError
from qunfold.methods.forward_model import ForwardModel
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.uncertainty.names import SELECTABLE
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, ScanContext, Source
from qunfold.uncertainty.sources.backgrounds import BackgroundUncertainties
from qunfold.uncertainty.sources.data_statistics import DataStatistics
from qunfold.uncertainty.sources.fakes import FakesUncertainty
from qunfold.uncertainty.sources.nonclosure import NonClosure
from qunfold.uncertainty.sources.response_statistics import ResponseStatistics
from qunfold.uncertainty.sources.systematics import Systematics

SOURCES: list[Source] = [
    DataStatistics(),
    ResponseStatistics(),
    FakesUncertainty(),
    NonClosure(),
    BackgroundUncertainties(),
    Systematics(),
]


def forward_model(dataset: Dataset, varied: Varied, ensembles: tuple[str, ...]) -> ForwardModel:
    """That of a dataset, with the shifts of any sources that a user has added."""
    context, added = ScanContext(dataset, varied), {}
    for source in SOURCES:
        for name, shifts in source.data_shifts(context).items():
            count = shifts.shape[1]
            centred = shifts - shifts.mean(axis=1, keepdims=True) * (count > 2)
            added[name] = dataset.fakes.put_back(centred) / count**0.5
    return ForwardModel(dataset, varied, ensembles, added)


def make_budget(context: Context) -> dict[str, Uncertainty]:
    """The uncertainties by name; none if the user asked for values only."""
    asked = context.settings.uncertainties
    if not asked:
        return {}
    # The non-closure is what the others leave, and must not grow when one of them is left out.
    wanted = SELECTABLE if context.settings.fits_nonclosure else asked
    context = replace(context, settings=replace(context.settings, uncertainties=wanted))
    fitted, added = context.estimator.fitted_sources, context.estimator.added_sources
    context.modelled.update(fitted or {})

    def entries_of(source: Source) -> dict[str, Uncertainty]:
        if (fitted is not None and source.is_fitted) or source.asked_by not in (None, *wanted):
            return {}
        entries = source.uncertainties(context)
        if fitted is not None:
            return {name: own for name, own in entries.items() if name not in added}
        context.modelled.update(
            {name: own for name, own in entries.items() if source.is_fitted or name in added}
        )
        return entries

    in_turn = sorted(SOURCES, key=lambda source: isinstance(source, NonClosure))
    found, budget = {id(source): entries_of(source) for source in in_turn}, dict(fitted or {})
    for entries in (found[id(source)] for source in SOURCES):
        for name in entries.keys() & budget.keys():
            raise QunfoldError(f"The name {name!r} stands twice. Give each source its own name.")
        budget |= entries
    return {name: own for name, own in budget.items() if name in asked or name not in SELECTABLE}
