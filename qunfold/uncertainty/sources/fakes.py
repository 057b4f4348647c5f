"""The source "fakes": how little their shape is known and, at a fixed scale, their statistics."""

import numpy as np

from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source
from qunfold.uncertainty.sources.backgrounds import subtracted_statistics


class FakesUncertainty(Source):
    """The statistics come with "response", and the shape with the default "nonclosure".

    Unless the scale is fixed, the fakes' statistics are part of the response's.
    """

    is_fitted = True

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator, settings = context.estimator, context.settings
        dataset, parts = estimator.dataset, []
        subtracted = dataset.fakes.statistics(dataset.measured.binning)
        if subtracted is not None and "response" in settings.uncertainties:
            parts.append(subtracted_statistics(context, subtracted, "fakes", 0))
        if dataset.fakes.is_subtracted and settings.fits_nonclosure:
            parts.append(estimator.bins.of_shifts(estimator.moved_by_fakes()))
        if not parts:
            return {}
        covariance = np.sum([part.covariance for part in parts], axis=0)
        return {"fakes": Uncertainty.of_covariance(covariance, parts[0].propagation)}
