"""The chi-square of a result against a prediction."""

import numpy as np

from qunfold.checks.bins import flow_notes
from qunfold.checks.chi_square import Chi2, chi2
from qunfold.core.arrays import Array, Mask, divide, falling, root
from qunfold.core.errors import warn
from qunfold.core.linalg import principal_axes
from qunfold.histograms.binning import Binning
from qunfold.histograms.covariance import to_covariance
from qunfold.histograms.histogram import HistogramLike
from qunfold.measured import MeasuredLike, on_strings
from qunfold.readout import bits
from qunfold.result.unfolded import Unfolded

# A tenth of a prediction is more than any sound one differs by, outside the leading strings.
_UNTESTED_SHARE = 0.1
# So is a single string that lacks this many of its errors.
_MISSED = 5.0
# Among more states than this, a string is left out if it is predicted below half of its error.
_FEW_STATES, _EMPTY = 64, 0.5
# The share of a string's missing shots that is added to its variance. It brings chi2 per degree of
# freedom to about 1 on the validation's random states of 7 to 10 qubits.
_LACKING = 0.2
# Three sigma: a rejection is doubted if it is none without the bins at the bound.
_REJECTED = 0.0027
# From this many statistical errors, a variation brings false rejections at five sigma in toys.
_DOMINANT = 10.0


def _untested_notes(unfolded: Unfolded, prediction: MeasuredLike) -> list[str]:
    """A warning if a prediction has far more than the result outside the strings of the test."""
    bins, values = unfolded.bins, unfolded.values
    given = on_strings(bins.aligned(prediction, "The prediction"), bins.width, "The prediction")
    is_outside = (
        bits.BitCounts(bins.rows[bins.covered], np.ones(len(bins.covered))).at(given.bits) == 0
    )
    excess = given.counts[is_outside].sum() - np.delete(values, bins.covered).sum()
    # A string's variance for each unit of its value, with room to spare, and its error at none.
    of_shots = unfolded.budget.get("stat", next(iter(unfolded.budget.values()))).covariance
    slope = 2 * np.trace(of_shots) / np.abs(values[bins.covered]).sum()
    least = unfolded.errors[bins.covered].min()
    missing = given.counts - bits.BitCounts(bins.rows, values).at(given.bits)
    is_missed = is_outside & (missing > _MISSED * np.sqrt(slope * given.counts.clip(0) + least**2))
    share = max(excess, missing[is_missed].sum()) / (given.counts.sum() or 1.0)
    if share <= _UNTESTED_SHARE and not is_missed.any():
        return []
    named = bits.to_strings(given.bits[falling(missing * is_outside)[:1]])[0]
    return [
        f"The prediction has {100 * share:.2g}% of its total more than the result in strings "
        f"outside the covariance, such as {named}, and chi2 does not test them. List them in "
        "`strings`, or use compare."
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


def _among(tested: Mask, residual: Array, total: Array) -> Chi2:
    return chi2(residual[tested], total[np.ix_(tested, tested)]) if tested.any() else Chi2(0.0, 0)


def _among_rare_strings(unfolded: Unfolded, expected: Array, residual: Array, total: Array) -> Chi2:
    """The test for hundreds of strings, most of which may be empty or hold a few shots.

    Empty ones would add degrees of freedom, and hide any misfit. Those of a few shots have too
    small a variance when they fluctuate down, which over hundreds adds up to a false rejection.
    """
    errors, values = unfolded.errors, np.abs(unfolded.values)
    tested = (expected >= _EMPTY * errors) | (np.abs(residual) > _MISSED * errors)
    of_shots = unfolded.budget.get("stat", next(iter(unfolded.budget.values()))).variances
    lacking = _LACKING * divide(of_shots.sum(), values.sum()) * np.maximum(-residual, 0.0)
    return _among(tested, residual, total + np.diag(lacking))


def _bound_notes(unfolded: Unfolded, test: Chi2, residual: Array, total: Array) -> list[str]:
    """A warning if a rejection rests on values that fluctuated down to zero."""
    if not unfolded.method.is_bounded or not test.p_value < _REJECTED:
        return []
    errors = root(np.diagonal(total))
    is_pinned = (unfolded.values < 2 * unfolded.errors) & (residual < -3 * errors)
    if not is_pinned.any():
        return []
    pulls = principal_axes(total[np.ix_(is_pinned, is_pinned)])[1] @ residual[is_pinned]
    if Chi2(test.chi2 - float(pulls @ pulls), test.ndf - len(pulls)).p_value < _REJECTED:
        return []
    return [
        f"This rejection rests on bins {unfolded.binning.name_bins(is_pinned)}, which came out "
        "near zero. The method cannot go below zero, so their errors shrink there, and the "
        "p-value can be far too small. Use compare."
    ]


def _variation_notes(unfolded: Unfolded, test: Chi2) -> list[str]:
    """A warning if a rejection needs a variation's shift more precisely than it is known."""
    budget = unfolded.budget
    if "stat" not in budget or not test.p_value < _REJECTED:
        return []
    noise = np.sum([budget[name].variances for name in budget.keys() & {"stat", "response"}], 0)
    ratios = {
        name: float(root(divide(own.variances, noise)).max())
        for name, own in budget.items()
        if own.shifts is not None
    }
    name = max(ratios, key=ratios.__getitem__, default=None)
    if name is None or ratios[name] < _DOMINANT:
        return []
    return [
        f"{name!r} is up to {ratios[name]:.0f} times the statistical error. Its shift is not known "
        "to that precision, so the p-value can be far too small. Confirm it with compare."
    ]


def _scale_notes(unfolded: Unfolded, expected: Array) -> list[str]:
    is_counts = unfolded.bins.binning.width is not None and unfolded.values.sum() >= 2
    if is_counts and abs(expected.sum() - 1) < 1e-3:
        return [
            "The prediction looks like probabilities, and the result is in shots. Multiply it by "
            "the shots, or test result.normalized()."
        ]
    return []


def prediction_chi2(
    unfolded: Unfolded, prediction: MeasuredLike, covariance: HistogramLike | None, smeared: bool
) -> Chi2:
    """What `Result.chi2` does."""
    bins, total = unfolded.bins, unfolded.smeared_covariance if smeared else unfolded.covariance
    expected = bins.contents(prediction, "The prediction")[bins.covered]
    warn(_scale_notes(unfolded, expected))
    gain = unfolded.smearing.resolution if smeared else None
    seen_as = expected if gain is None else gain @ expected + unfolded.smearing.offset
    residual = unfolded.values[bins.covered] - seen_as
    if covariance is not None:
        covered = bins.binning if bins.is_fully_covered else Binning(len(residual))
        own = to_covariance(covariance, covered, "Its covariance")
        total = total + (own if gain is None else gain @ own @ gain.T)
    if not bins.is_fully_covered:
        warn(_untested_notes(unfolded, prediction))
        test = _among(_free_of_selection(unfolded, expected), residual, total)
    else:
        warn(flow_notes(bins.binning, expected, unfolded.values))
        if bins.binning.width is None or bins.size <= _FEW_STATES:
            test = chi2(residual, total)
            warn(_bound_notes(unfolded, test, residual, total))
        else:
            test = _among_rare_strings(unfolded, expected, residual, total)
    warn(_variation_notes(unfolded, test))
    return test
