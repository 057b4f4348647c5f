"""The one budget: every source that was asked for."""

from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError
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


def make_budget(context: Context) -> dict[str, Uncertainty]:
    """The uncertainties by name; none if the user asked for values only."""
    wanted = context.settings.uncertainties
    if not wanted:
        return {}
    fitted = context.estimator.fitted_sources
    budget = dict(fitted or {})
    for source in (own for own in SOURCES if fitted is None or not own.is_fitted):
        if source.asked_by is None or source.asked_by in wanted:
            entries = source.uncertainties(context)
            for name in entries.keys() & budget.keys():
                raise QunfoldError(
                    f"The name {name!r} stands twice. Give each source its own name."
                )
            budget |= entries
    return context.estimator.with_fold_errors(budget, context.varied)


def data_shifts(context: ScanContext, without: tuple[str, ...] = ()) -> dict[str, Array]:
    """Those of all sources, so that the choice does not depend on which were asked for."""
    shifts: dict[str, Array] = {}
    for source in (own for own in SOURCES if own.asked_by not in without):
        shifts |= source.data_shifts(context)
    return shifts
