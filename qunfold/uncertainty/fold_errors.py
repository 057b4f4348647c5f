"""The errors of a fold that its bins share: the response's, the variations', a background's scale.

The budget has them as changes of the result at fixed data. A bias, though, is worked out by folding
a truth with the same uncertain response, and so is a smeared prediction. What is left of the result
after either then moves as the fold does. Under weak regularisation the two agree. Under strong
regularisation the fold moves further and in other directions, and a chi2 would reject the truth.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.linalg import positive_part
from qunfold.methods.ibu_steps import rough_estimate
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.response.model import Derivative
from qunfold.truths.posterior import Posterior
from qunfold.uncertainty.reported_bins import Uncertainty

# A variance that is too small by up to a tenth is left alone, since others are too large by as
# much. Well filled bins then keep exactly their textbook errors.
TOLERATED = 0.1
# A variation's shift is worked out on a truth that the variation itself has moved. At z standard
# deviations this is wrong by z (z - 1) times a term of second order, whose mean square is so many.
_SECOND_ORDER = 4.0


@dataclass(frozen=True, eq=False)
class FoldErrors:
    """Those of one budget.

    Attributes:
        truth: one that describes the data. If None, a rough one is found when it is needed.
        shifts: by source, columns of changes of the subtracted data. Their outer products add up
            to its covariance.
        bends: such columns for what the variations' shifts lack at second order.
        of_variations: the columns of all that the variations do, at both orders.
    """

    dataset: Dataset
    budget: Mapping[str, Uncertainty]
    truth: Array | None
    shifts: Mapping[str, Array]
    bends: Array | None = None
    of_variations: Array | None = None

    @property
    def has_response(self) -> bool:
        """Whether the response's statistics are among them."""
        return "response" in self.budget and not self.dataset.response.is_exact

    def matter_to(self, gain: Array) -> bool:
        """Whether there are any, and a result with this derivative is regularised at all."""
        response = self.dataset.response
        if not self.shifts and not self.has_response:
            return False
        unbiased = np.diag(response.efficiency != 0)
        return not np.allclose(gain @ response.matrix, unbiased, rtol=0, atol=1e-6)

    def of_bends(self, gain: Array, total: Array) -> Array | float:
        """What a total lacks for the second order, which shows only beside very precise data."""
        if self.bends is None:
            return 0.0
        moved = gain @ self.bends
        return room_for(moved @ moved.T, total)

    def unquoted(self, gain: Array) -> Array:
        """Their covariance through a derivative by the subtracted data, less the budget's."""
        dataset, excess = self.dataset, np.zeros((len(gain), len(gain)))
        for name, shifts in self.shifts.items():
            moved = gain @ shifts
            excess += moved @ moved.T - self.budget[name].covariance
        if self.has_response:
            truth = _rough_truth(dataset) if self.truth is None else self.truth
            data = dataset.measured.values - dataset.background
            own = dataset.fakes.derivative(Derivative([(gain, -truth)]), lambda: gain, data)
            excess += dataset.response.covariance(own) - self.budget["response"].covariance
        return excess


def find_fold_errors(
    dataset: Dataset, varied: Varied, budget: Mapping[str, Uncertainty], posterior: Posterior | None
) -> FoldErrors:
    """The varied datasets are reduced to their shifts here, so that no result keeps them."""
    truth = None if posterior is None else posterior.reported(posterior.mean)
    shifts: dict[str, Array] = {}
    for background in dataset.backgrounds:
        if (name := f"{background.name}_norm") in budget and background.scale_error:
            moved = dataset.subtract(dataset.measured.values - background.normalisation_shift)
            shifts[name] = (moved - dataset.signal.values)[:, None]
    varied = {name: sides for name, sides in varied.items() if name in budget}
    if not varied:
        return FoldErrors(dataset, budget, truth, shifts)
    truth, bends = _rough_truth(dataset) if truth is None else truth, []
    by_data = None if posterior is None else posterior.reported(posterior.by_data())
    for name, sides in varied.items():
        own, weight = variation_shifts(dataset, sides, truth), len(sides) ** -0.5
        shifts[name] = weight * own
        for side, shift in zip(sides, own.T, strict=True):
            step = _rough_truth(dataset, shift) - truth if by_data is None else by_data @ shift
            bends.append(weight * (side.response.fold(step) - dataset.response.fold(step)))
    second_order = _SECOND_ORDER**0.5 * np.array(bends).T
    of_variations = np.hstack([second_order, *(shifts[name] for name in varied)])
    return FoldErrors(dataset, budget, truth, shifts, second_order, of_variations)


def variation_shifts(nominal: Dataset, sides: Sequence[Dataset], truth: Array) -> Array:
    """For each side, a column: the shift of the subtracted data that it amounts to at a truth."""
    own, *others = (one.signal.values - one.response.fold(truth) for one in (nominal, *sides))
    return np.asarray((np.array(others) - own).T)


def _rough_truth(dataset: Dataset, shift: Array | float = 0.0) -> Array:
    return rough_estimate(dataset.response, dataset.binning, dataset.signal_alone.values + shift)


def room_for(change: Array, total: Array) -> Array:
    """What a covariance lacks to be at least `total + change` in all directions, within tolerance.

    Of all matrices that would do, this one adds least to the bins' relative variances.
    """
    errors = root(np.diagonal(total) + np.diagonal(change).clip(0))
    scale = np.outer(errors, errors)
    return positive_part(divide((1 - TOLERATED) * change - TOLERATED * total, scale)) * scale
