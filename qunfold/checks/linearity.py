"""Do a solution's derivatives describe its fluctuations?"""

import numpy as np

from qunfold.core.arrays import SMALL_STEP, Indices, divide
from qunfold.core.seeds import Stream, generator
from qunfold.methods.base import Solution
from qunfold.methods.subtraction.dataset import Dataset

# Only bins of more than this many entries are judged, since the others are not Gaussian anyway.
_FILLED = 25
# How far toys and derivatives may disagree on an error, and fixed and moving fit weights on a
# variance. Both keep the errors that are quoted within about a tenth of the spread of toys.
_BENDING = 0.2
_WEIGHT_EFFECT = 0.15


def _filled(dataset: Dataset, solution: Solution) -> Indices:
    return np.flatnonzero(solution.values > _FILLED * dataset.measured.mean_weight)


def bends(dataset: Dataset, solution: Solution, seed: int) -> bool:
    """Whether a few toys spread otherwise than the derivatives say."""
    count = 100 if len(solution.values) <= 128 else 20
    nominal = dataset.signal.values[:, None]
    drawn = dataset.measured.draw(generator(seed, Stream.LINEARITY_TEST), count)[0]
    noise = dataset.subtract(drawn) - nominal
    unfolded = solution.apply(nominal + np.hstack([noise, SMALL_STEP * noise]))
    moved = (unfolded - solution.values[:, None])[_filled(dataset, solution)]
    whole, slope = (part.std(axis=1) for part in np.hsplit(moved, 2))
    return bool((np.abs(whole - slope / SMALL_STEP) > _BENDING * whole).any())


def weights_matter(dataset: Dataset, solution: Solution) -> bool:
    """Whether errors change when the fit weights fluctuate with the data, as they do.

    A bin's weight falls as its content rises, which matters where the fit is far from it.
    """
    data, measured = dataset.signal, dataset.measured
    residual = data.values - dataset.response.fold(solution.values)
    factor = 1 - divide(residual * divide(measured.variances, measured.values), data.variances)
    squares = solution.jacobian[_filled(dataset, solution)] ** 2
    fixed, moving = squares @ data.variances, squares @ (factor**2 * data.variances)
    return bool((np.abs(moving - fixed) > _WEIGHT_EFFECT * fixed).any())
