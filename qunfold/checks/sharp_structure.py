"""Finds the bins whose non-closure is likely to be underestimated.

The truths that the non-closure is averaged over are as smooth as the data allow. Where nature has
a peak or an edge that is narrower than the resolution, they all round it off alike. What shows such
a place is a kink in their mean: a bin that stands out from its two neighbours.
"""

import numpy as np

from qunfold.core.arrays import Array, Indices, Mask, divide, root
from qunfold.subtraction.dataset import Dataset
from qunfold.truths.posterior import Posterior

# A kink counts if its size and its uncertainty are these multiples of the bin's error, and if it is
# this many times the median kink. In the validation, these part the spectra whose worst bin covers
# less than half of the time from the others.
_SIZE = 0.55
_UNCERTAINTY = 1.1
_ABOVE_MEDIAN = 2.8
# The readout of a few working qubits stays far below this condition number.
_ILL_CONDITIONED = 30.0


def sharp_structure_notes(dataset: Dataset, posterior: Posterior, errors: Array) -> list[str]:
    """A warning about isolated kinks in the ratio of the truth to the simulation."""
    binning = dataset.binning
    if binning.width is not None and not _is_smeared(dataset):
        return []
    simulated = dataset.response.truth if posterior.has_simulation else np.ones(binning.size)
    mean = posterior.reported(posterior.mean)
    covariance = posterior.reported(posterior.reported(posterior.covariance).T)
    is_doubtful = np.zeros(binning.size, dtype=bool)
    flat = np.arange(binning.size).reshape(binning.shape, order="F")
    for axis in range(flat.ndim):
        along = np.moveaxis(flat, axis, 0)
        triples = np.column_stack([part.ravel() for part in (along[:-2], along[1:-1], along[2:])])
        triples = triples[(simulated[triples] > 0).all(axis=1)]
        if len(triples):
            is_doubtful[triples[_are_kinks(triples, simulated, mean, covariance, errors)]] = True
    if not is_doubtful.any():
        return []
    return [
        f"The non-closure estimate cannot be trusted in bins {binning.name_bins(is_doubtful)}: "
        "the data hold structure there that the response barely resolves, so the bias may "
        "exceed the error. Use choose='coverage', or wider bins."
    ]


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
    size = divide(np.abs((weights * mean[triples]).sum(axis=1)), errors[middle])
    uncertainty = root(np.einsum("ki,kij,kj->k", weights, blocks, weights))
    is_large = size > max(_SIZE, _ABOVE_MEDIAN * float(np.median(size)))
    return np.asarray(is_large & (uncertainty > _UNCERTAINTY * errors[middle]))
