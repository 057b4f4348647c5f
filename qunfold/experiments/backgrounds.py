"""A background as another analysis of the same experiment would have estimated it."""

from dataclasses import replace

from qunfold.core.arrays import Rng
from qunfold.histograms.histogram import Histogram
from qunfold.histograms.spectrum import draw_weighted
from qunfold.measured import Measured, to_measured
from qunfold.methods.backgrounds import Background
from qunfold.readout.counts import Counts


def estimated_anew(background: Background, rng: Rng) -> Background:
    """With its bins drawn from their statistics, and its scale from its uncertainty."""
    scale = max(background.scale + background.scale_error * rng.standard_normal(), 0.0)
    histogram = _redrawn(to_measured(background.histogram, background.name), rng)
    return replace(background, histogram=histogram, scale=scale)


def _redrawn(measured: Measured, rng: Rng) -> Measured:
    if isinstance(measured, Histogram):
        drawn = draw_weighted(measured.values.ravel(), measured.variances.ravel(), rng, 1)
        values, variances = (part.reshape(measured.values.shape) for part in drawn)
        return replace(measured, values=values, variances=variances)
    counts = rng.poisson(measured.values)
    # Counts without a single shot are refused, so such a draw is not taken.
    written = dict(zip(measured.written, counts.tolist(), strict=True))
    return Counts.of_mapping(written, measured.qubits) if counts.any() else measured
