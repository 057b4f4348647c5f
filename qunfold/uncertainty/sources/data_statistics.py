"""The source "stat": the finite number of events or shots."""

from functools import partial

from qunfold.core.arrays import Array
from qunfold.core.seeds import Stream, generator
from qunfold.core.tasks import Chunk
from qunfold.histograms.spectrum import Spectrum
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source


class DataStatistics(Source):
    """Propagated through the derivatives where that is valid and affordable; else by toys."""

    asked_by = "stat"
    is_fitted = True

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator = context.estimator
        if estimator.propagates_data:
            return {"stat": estimator.propagate(estimator.data_to_propagate())}
        work = partial(_toys, estimator, estimator.data_to_redraw(), context.settings.seed)
        sampled = context.bootstrap(context.toy_batches(work, "stat"))
        return {"stat": estimator.completed(sampled, context.toys)}


def _toys(estimator: Estimator, parent: Spectrum, seed: int, chunk: Chunk) -> Array:
    rng = generator(seed, Stream.DATA_TOYS, chunk.number)
    return estimator.with_measured(*parent.draw(rng, chunk.size))
