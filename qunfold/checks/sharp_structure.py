"""Finds the bins whose non-closure is likely to be underestimated.

The truths that the non-closure is averaged over are as smooth as the data allow. Where nature has
a peak or an edge that is narrower than the resolution, they all round it off alike. What shows such
a place is a kink in their mean: a bin that stands out from its two neighbours.
"""

from collections.abc import Iterator

import numpy as np

from qunfold.core.arrays import Array, Indices, Mask, divide, root
from qunfold.histograms.binning import Binning
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.truths.posterior import Posterior

# All of these were set on the validation's spectra, where they part those whose worst bin covers
# about a third of the time from those that cover well.
# A kink counts if it is this share of the bin's error, this many times the median kink, and this
# many times its own uncertainty.
_SIZE, _ABOVE_MEDIAN, _SIGNIFICANCE = 0.5, 3.3, 0.85
# The non-closure must also be this share of the error, or its being wrong would not matter.
_NONCLOSURE_SHARE = 0.6
# Short of this significance, a kink counts only if its uncertainty is this share of the error.
_BEYOND_DOUBT, _UNCERTAINTY = 2.0, 0.8
# Three kinks side by side, twice over, are still named in full.
_MOST_NAMED = 12
# The readout of a few working qubits stays far below this condition number.
_ILL_CONDITIONED = 30.0


def sharp_structure_notes(
    dataset: Dataset, posterior: Posterior, errors: Array, nonclosure: Array
) -> list[str]:
    """A warning about isolated kinks in the ratio of the truth to the simulation."""
    binning = dataset.binning
    if binning.width is not None and not _is_smeared(dataset):
        return []
    simulated = dataset.response.truth if posterior.has_simulation else np.ones(binning.size)
    mean = posterior.reported(posterior.mean)
    covariance = posterior.reported(posterior.reported(posterior.covariance).T)
    rests_on_nonclosure = nonclosure > _NONCLOSURE_SHARE * errors
    is_doubtful = np.zeros(binning.size, dtype=bool)
    for triples in _neighbours(binning):
        triples = triples[(simulated[triples] > 0).all(axis=1)]
        if len(triples):
            are_kinks = _are_kinks(triples, simulated, mean, covariance, errors)
            is_doubtful[triples[are_kinks & rests_on_nonclosure[triples[:, 1]]]] = True
    if not is_doubtful.any():
        return []
    return [
        "The non-closure estimate cannot be trusted in bins "
        f"{binning.name_bins(is_doubtful, _MOST_NAMED)}: "
        "the data hold structure there that the response barely resolves, so the bias may "
        "exceed the error. Use choose='coverage', or wider bins."
    ]


def _neighbours(binning: Binning) -> Iterator[Indices]:
    """For each axis of each grid, rows of three bins that lie side by side."""
    for place, grid in binning.each_grid():
        flat = np.arange(place.start, place.stop).reshape(grid.shape, order="F")
        for axis in range(flat.ndim):
            along = np.moveaxis(flat, axis, 0)
            yield np.column_stack([part.ravel() for part in (along[:-2], along[1:-1], along[2:])])


def _is_smeared(dataset: Dataset) -> bool:
    """Bit strings have no order, unless they number the bins of a smeared spectrum."""
    return dataset.binning.size <= 64 and dataset.response.condition_number > _ILL_CONDITIONED


def _are_kinks(
    triples: Indices, simulated: Array, mean: Array, covariance: Array, errors: Array
) -> Mask:
    """For rows of three neighbouring bins, whether the middle one stands out."""
    middle = triples[:, 1]
    weights = np.array([-0.5, 1, -0.5]) * simulated[middle, None] / simulated[triples]
    blocks = covariance[triples[:, :, None], triples[:, None, :]]
    kinks = (weights * mean[triples]).sum(axis=1)
    usual = float(np.median(divide(np.abs(kinks), errors[middle])))
    # A curvature that all bins share is a smooth trend, however precisely it is measured.
    trend = np.median(divide(kinks, mean[middle])) * mean[middle]
    size = divide(np.minimum(np.abs(kinks), np.abs(kinks - trend)), errors[middle])
    uncertainty = divide(root(np.einsum("ki,kij,kj->k", weights, blocks, weights)), errors[middle])
    is_large = size > max(_SIZE, _ABOVE_MEDIAN * usual)
    is_unresolved = (size > _SIGNIFICANCE * uncertainty) & (uncertainty > _UNCERTAINTY)
    return np.asarray(is_large & (is_unresolved | (size > _BEYOND_DOUBT * uncertainty)))
