"""The sources "NAME_stat" and "NAME_norm" of each background, and the source "fakes"."""

from __future__ import annotations

from functools import partial

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.parallel import Chunk
from qunfold.core.seeds import Stream, generator
from qunfold.core.spectrum import Spectrum
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source


class BackgroundUncertainties(Source):
    """Both act as shifts of the data."""

    is_fitted = True

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator = context.estimator
        entries: dict[str, Uncertainty] = {}
        for background in estimator.problem.backgrounds:
            name = f"{background.name}_stat"
            entries[name] = subtracted_statistics(
                context, background.scaled, name, len(entries) + 1
            )
            if background.scale_error:
                both_ways = np.outer(background.normalisation_shift, [-1.0, 1.0])
                moved = estimator.with_measured(
                    estimator.problem.measured.values[:, None] + both_ways
                )
                shifts = moved.T - estimator.values
                entries[f"{background.name}_norm"] = estimator.bins.of_sides(shifts, 2)
        return entries


def subtracted_statistics(
    context: Context, subtracted: Spectrum, name: str, stream: int
) -> Uncertainty:
    """The uncertainty from the statistics of something that was subtracted."""
    if context.estimator.propagation.is_exact_for_data:
        return context.estimator.propagate(subtracted)
    work = partial(_toys, context.estimator, subtracted, context.settings.seed, stream)
    return context.bootstrap(context.toy_batches(work, name))


def _toys(estimator: Estimator, parent: Spectrum, seed: int, stream: int, chunk: Chunk) -> Array:
    rng = generator(seed, Stream.SUBTRACTED_TOYS, stream, chunk.number)
    drawn = parent.draw(rng, chunk.size)[0]
    data = (estimator.problem.measured.values + parent.values)[:, None] - drawn
    return estimator.with_measured(data)


class FakesUncertainty(Source):
    """The statistics come with "response", and the shape with the default "nonclosure".

    Unless the scale is fixed, the fakes' statistics are part of the response's.
    """

    is_fitted = True

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator, settings = context.estimator, context.settings
        problem, parts = estimator.problem, []
        subtracted = problem.fakes.statistics(problem.measured.binning)
        if subtracted is not None and "response" in settings.uncertainties:
            parts.append(subtracted_statistics(context, subtracted, "fakes", 0))
        if problem.fakes.is_subtracted and settings.fits_nonclosure:
            shift = estimator.jacobian @ problem.fakes_shift(problem.rough_truth)
            parts.append(estimator.bins.of_shifts([shift]))
        if not parts:
            return {}
        covariance = np.sum([part.covariance for part in parts], axis=0)
        return {"fakes": Uncertainty.of_covariance(covariance, parts[0].propagation)}
