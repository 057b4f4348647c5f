"""Which strings a chi-square can test, and what their variances lack at low counts."""

import numpy as np

from qunfold.core.arrays import Array, Mask, divide
from qunfold.result.unfolded import Unfolded

# No fluctuation takes a string this many errors from where it is expected.
MISSED = 5.0
# A string counts as empty if it is predicted below this share of its error.
_EMPTY = 0.5
# The share of a string's missing shots that is added to its variance. It brings chi2 per degree of
# freedom to about 1 on the validation's random states of 7 to 10 qubits.
_LACKING = 0.2
# A string with this share of the most misread shots has its calibration's error from those alone.
_WELL_FED = 0.3


def shot_variance(unfolded: Unfolded) -> float:
    """The statistical variance of a covered string, for each unit of its value."""
    of_shots = unfolded.budget.get("stat", next(iter(unfolded.budget.values()))).covariance
    return float(divide(np.trace(of_shots), np.abs(unfolded.values[unfolded.bins.covered]).sum()))


def near_bound(unfolded: Unfolded) -> Mask:
    """The covered values that are so near zero that a method's bound has shrunk their errors."""
    covered = unfolded.bins.covered
    is_near_zero = unfolded.values[covered] < 2 * unfolded.errors[covered]
    return np.asarray(is_near_zero & unfolded.method.is_bounded)


def free_of_selection(unfolded: Unfolded, expected: Array) -> Mask:
    """The covered strings that a fluctuation did not put there.

    The leading strings are picked by their values, so those near the cut have fluctuated up. A
    string is free of that if it is predicted above the cut, or is far above it anyway, or was
    requested, as any below the cut must have been. The margin is that of the cut, and not the
    string's own error, which would favour those that fluctuated down.
    """
    covered = unfolded.bins.covered
    values, errors = unfolded.values[covered], unfolded.errors[covered]
    others = np.delete(unfolded.values, covered)
    cut = max(float(others.max(initial=0.0)), 0.0)
    is_expected = expected > cut + (shot_variance(unfolded) * cut) ** 0.5
    is_requested = np.isin(covered, unfolded.bins.requested) | (values < cut)
    return np.asarray(is_expected | (values > cut + MISSED * errors) | is_requested)


def is_predicted(unfolded: Unfolded, expected: Array) -> Mask:
    """Of all states, those that the prediction does not leave empty."""
    return np.asarray((expected > 0) & (expected >= _EMPTY * unfolded.errors))


def among_rare_strings(unfolded: Unfolded, expected: Array, residual: Array) -> tuple[Mask, Array]:
    """Which of hundreds of strings to test, and what their variances lack.

    Empty ones would add degrees of freedom, and hide any misfit. Those of a few shots have too
    small a variance when they fluctuate down, which over hundreds adds up to a false rejection.
    """
    tested = is_predicted(unfolded, expected) | (np.abs(residual) > MISSED * unfolded.errors)
    return tested, _LACKING * shot_variance(unfolded) * np.maximum(-residual, 0.0)


def hidden_by_bound(unfolded: Unfolded, residual: Array) -> Array:
    """The variance that pinned strings would have if they were filled, as is predicted.

    The shots that are misread as a string are its noise, and so is the calibration's error of their
    number. A value at zero follows neither.
    """
    folded, stat = unfolded.checks.folded, unfolded.budget.get("stat")
    is_readout = unfolded.bins.binning.width is not None
    if not is_readout or folded is None or stat is None or len(folded) != len(residual):
        return np.zeros(len(residual))
    of_one_shot = divide(stat.variances.sum(), folded @ (1 - folded / folded.sum()))
    misread = (folded - unfolded.values).clip(0)
    hidden = (of_one_shot * misread - stat.variances).clip(0)
    if (response := unfolded.budget.get("response")) is not None:
        # That error too is in proportion to the misread shots, as strings above zero show.
        shows = misread > _WELL_FED * misread.max()
        of_one_misread = (response.variances[shows] / misread[shows]).max(initial=0.0)
        hidden += (of_one_misread * misread - response.variances).clip(0)
    return np.asarray(hidden * (near_bound(unfolded) & (residual < 0)))
