"""The chi-square of a result against a prediction."""

import numpy as np

from qunfold.checks.bins import flow_notes
from qunfold.checks.chi_square import Chi2, chi2
from qunfold.core.arrays import Array, Mask
from qunfold.core.errors import warn
from qunfold.histograms.binning import Binning
from qunfold.histograms.covariance import to_covariance
from qunfold.histograms.histogram import HistogramLike
from qunfold.measured import MeasuredLike, on_strings
from qunfold.result.unfolded import Unfolded

# A tenth of a prediction is more than any sound one differs by, outside the leading strings.
_UNTESTED_SHARE = 0.1


def _untested_notes(unfolded: Unfolded, prediction: MeasuredLike, tested: Array) -> list[str]:
    """A warning if a prediction has far more than the result outside the strings of the test."""
    whole = on_strings(prediction, unfolded.bins.width, "The prediction").counts.sum()
    values = unfolded.values
    excess = (whole - tested.sum()) - (values.sum() - values[unfolded.bins.covered].sum())
    if excess <= _UNTESTED_SHARE * whole:
        return []
    return [
        f"The prediction has {excess / whole:.0%} of its total more than the result in strings "
        "outside the covariance, and chi2 does not test them. List them in `strings`."
    ]


def _free_of_selection(unfolded: Unfolded, expected: Array) -> Mask:
    """The covered strings that a fluctuation did not put there.

    The leading strings are picked by their values, so those near the cut have fluctuated up. A
    string is free of that if it is predicted well above the cut, or is far above it anyway, or is
    not above it at all and so was requested.
    """
    covered = unfolded.bins.covered
    values, errors = unfolded.values[covered], unfolded.errors[covered]
    others = np.delete(unfolded.values, covered)
    cut = max(float(others.max(initial=0.0)), 0.0)
    return np.asarray((expected > cut + 2 * errors) | (values > cut + 5 * errors) | (values < cut))


def prediction_chi2(
    unfolded: Unfolded, prediction: MeasuredLike, covariance: HistogramLike | None
) -> Chi2:
    """What `Result.chi2` does."""
    bins, total = unfolded.bins, unfolded.covariance
    expected = bins.contents(prediction, "The prediction")[bins.covered]
    residual = unfolded.values[bins.covered] - expected
    if covariance is not None:
        covered = bins.binning if bins.is_fully_covered else Binning(len(residual))
        total = total + to_covariance(covariance, covered, "Its covariance")
    if bins.is_fully_covered:
        warn(flow_notes(bins.binning, expected, unfolded.values))
        return chi2(residual, total)
    warn(_untested_notes(unfolded, prediction, expected))
    tested = _free_of_selection(unfolded, expected)
    if not tested.any():
        return Chi2(0.0, 0)
    return chi2(residual[tested], total[np.ix_(tested, tested)])
