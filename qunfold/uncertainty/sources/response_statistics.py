"""The source "response": the finite calibration or simulation."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.doubts import Doubt
from qunfold.core.errors import QunfoldError
from qunfold.core.seeds import Stream, generator
from qunfold.core.tasks import Chunk
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source


class ResponseStatistics(Source):
    """Propagated through the derivatives where that is valid and affordable; else by replicas."""

    asked_by = "response"
    is_fitted = True

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator = context.estimator
        if estimator.dataset.response.is_exact:
            return {"response": replace(estimator.bins.of_shifts([]), propagation="exact")}
        if estimator.propagates_response:
            return {"response": estimator.propagate_response()}
        batches = context.toy_batches(partial(_toys, estimator, context.settings.seed), "response")
        return {"response": context.bootstrap(_counted(batches, context))}


def _toys(estimator: Estimator, seed: int, chunk: Chunk) -> Array:
    rng = generator(seed, Stream.RESPONSE_TOYS, chunk.number)
    toys: list[Array] = [np.empty((len(estimator.values), 0))]
    for _ in range(chunk.size):
        # A replica of a thinly filled response can be singular.
        with suppress(QunfoldError):
            toys.append(estimator.with_replica(rng)[:, None])
    return np.hstack(toys)


def _counted(batches: Iterable[Array], context: Context) -> Iterator[Array]:
    """The same batches; at their end, a word on the replicas that failed."""
    done = 0
    for batch in batches:
        done += batch.shape[1]
        yield batch
    if done < context.toys:
        message = (
            f"{context.toys - done} of {context.toys} replicas of the response cannot be "
            "unfolded, since some of its bins have very few entries. Merge them."
        )
        if done < 2:
            raise QunfoldError(message)
        context.notes.append(
            Doubt(
                "thin_response",
                f"{message} Its uncertainty is from the rest, and may be too small.",
            )
        )
