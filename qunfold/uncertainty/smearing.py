"""What an unfolding would give for any truth, to first order."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qunfold.core.arrays import Array
from qunfold.methods.base import Method
from qunfold.uncertainty.fold_errors import FoldErrors, room_for


@dataclass(frozen=True, eq=False)
class Smearing:
    """result = resolution @ truth + offset, on the bins that covariances cover.

    Attributes:
        remainder: what stands for the non-closure beside a smeared truth: the part that this does
            not share, and what the other sources lack for that comparison.
        jacobian: the derivative of the result by the measured bins, where it is known.
        measured: the contents of those bins.
    """

    resolution: Array
    offset: Array
    remainder: Array
    jacobian: Array | None = None
    measured: Array = field(default_factory=lambda: np.empty(0))


def find_smearing(method: Method, errors: FoldErrors, remainder: Array | None) -> Smearing:
    """From a method's derivative at the data."""
    dataset = errors.dataset
    solution, size = method.solve(dataset.problem), dataset.binning.size
    gain = solution.jacobian[:size]
    offset = solution.values[:size] - gain @ dataset.signal_alone.values
    remainder = np.zeros((size, size)) if remainder is None else remainder
    return Smearing(
        gain @ dataset.response.matrix,
        offset,
        remainder + _lacking(gain, errors, remainder),
        dataset.fakes.jacobian(gain),
        dataset.measured.values,
    )


def _lacking(gain: Array, errors: FoldErrors, remainder: Array) -> Array | float:
    """The result less a smeared truth is exactly the gain times the data less the folded truth.

    So each source must be at least its error of that difference, taken through the gain.
    """
    dataset, budget = errors.dataset, errors.budget
    change = errors.unquoted(gain) if errors.matter_to(gain) else np.zeros(remainder.shape)
    if "stat" in budget and budget["stat"].propagation != "exact":
        change += dataset.measured.propagate(dataset.fakes.jacobian(gain))
        change -= budget["stat"].covariance
    total = sum((own.covariance for name, own in budget.items() if name != "nonclosure"), remainder)
    of_bends = errors.of_bends(gain, total)
    return of_bends + room_for(change, total + of_bends) if change.any() else of_bends
