"""The source "fakes": their statistics, where they are subtracted at a fixed scale."""

from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source
from qunfold.uncertainty.sources.backgrounds import subtracted_statistics


class FakesStatistics(Source):
    """Under any other treatment, their statistics are part of the response's."""

    asked_by = "response"

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        dataset = context.estimator.dataset
        subtracted = dataset.fakes.statistics(dataset.measured.binning)
        if subtracted is None:
            return {}
        return {"fakes": subtracted_statistics(context, subtracted, "fakes", 0)}
