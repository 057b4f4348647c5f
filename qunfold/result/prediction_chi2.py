"""The chi-square of a result against a prediction."""

import numpy as np

from qunfold.checks.bins import flow_notes
from qunfold.checks.chi_square import Chi2, chi2
from qunfold.checks.rejections import REJECTED, dominance_notes
from qunfold.core.arrays import Array, Mask, falling, root
from qunfold.core.errors import warn
from qunfold.histograms.binning import Binning
from qunfold.histograms.covariance import to_covariance
from qunfold.histograms.histogram import HistogramLike
from qunfold.measured import MeasuredLike, on_strings
from qunfold.readout import bits
from qunfold.result.tested_strings import (
    MISSED,
    among_rare_strings,
    free_of_selection,
    hidden_by_bound,
    is_predicted,
    near_bound,
    shot_variance,
)
from qunfold.result.unfolded import Unfolded

# A tenth of a prediction is more than any sound one differs by, outside the leading strings.
_UNTESTED_SHARE = 0.1
# Among more states than this, those that are predicted to be empty are left out.
_FEW_STATES = 64
# At this share of the variance, the non-closure is seven times all other errors.
_MOSTLY_BIAS = 0.98


def _test(tested: Mask, residual: Array, total: Array) -> Chi2:
    return chi2(residual[tested], total[np.ix_(tested, tested)]) if tested.any() else Chi2(0.0, 0)


def _untested_notes(unfolded: Unfolded, prediction: MeasuredLike) -> list[str]:
    """A warning if a prediction has far more than the result outside the strings of the test."""
    bins, values = unfolded.bins, unfolded.values
    given = on_strings(bins.aligned(prediction, "The prediction"), bins.width, "The prediction")
    is_outside = (
        bits.BitCounts(bins.rows[bins.covered], np.ones(len(bins.covered))).at(given.bits) == 0
    )
    excess = given.counts[is_outside].sum() - np.delete(values, bins.covered).sum()
    # A string's variance for each unit of its value, with room to spare, and its error at none.
    slope, least = 2 * shot_variance(unfolded), unfolded.errors[bins.covered].min()
    missing = given.counts - bits.BitCounts(bins.rows, values).at(given.bits)
    is_missed = is_outside & (missing > MISSED * np.sqrt(slope * given.counts.clip(0) + least**2))
    share = max(excess, missing[is_missed].sum()) / (given.counts.sum() or 1.0)
    if share <= _UNTESTED_SHARE and not is_missed.any():
        return []
    named = bits.to_strings(given.bits[falling(missing * is_outside)[:1]])[0]
    return [
        f"The prediction has {100 * share:.2g}% of its total more than the result in strings "
        f"outside the covariance, such as {named}, and chi2 does not test them. List them in "
        "`strings`, or use compare."
    ]


def _weak_test_notes(unfolded: Unfolded, tested: Mask, test: Chi2) -> list[str]:
    """A warning if a prediction passes a test of leading strings that would pass almost any."""
    if test.p_value < REJECTED:
        return []
    values, places = np.abs(unfolded.values), unfolded.bins.covered[tested]
    if (share := values[places].sum() / values.sum()) < 0.5:
        return [
            f"chi2 tests only {tested.sum()} strings, which hold {100 * share:.0f} % of the "
            "result, so a wrong prediction may pass. Use compare, or list more in `strings`."
        ]
    of_each = {name: own.variances[places].sum() for name, own in unfolded.budget.items()}
    if of_each.get("nonclosure", 0.0) > _MOSTLY_BIAS * sum(of_each.values()):
        return [
            "The errors are nearly all non-closure, so a wrong prediction may pass. Use compare, "
            "and if you fixed IBU's iterations, let it choose them."
        ]
    return []


def _hidden_misfit_notes(test: Chi2, is_filled: Mask, residual: Array, total: Array) -> list[str]:
    """A warning if a prediction passes only thanks to the degrees of freedom of empty strings."""
    if test.p_value < REJECTED or is_filled.mean() > 0.5:
        return []
    if not (own := _test(is_filled, residual, total)).p_value < REJECTED:
        return []
    return [
        f"The {is_filled.sum()} strings that the prediction fills disagree with it ({own}). The "
        f"{(~is_filled).sum()} empty ones hide that among their degrees of freedom. Use compare."
    ]


def _bound_notes(
    unfolded: Unfolded, test: Chi2, tested: Mask, residual: Array, total: Array
) -> list[str]:
    """A warning if a rejection rests on values that fluctuated down to zero."""
    if not test.p_value < REJECTED:
        return []
    is_pinned = tested & near_bound(unfolded) & (residual < -2 * root(np.diagonal(total)))
    if not is_pinned.any():
        return []
    # Their own chi2 is taken off. Only to leave them out would not do, where the total is fixed.
    own = _test(is_pinned, residual, total)
    if Chi2(test.chi2 - own.chi2, test.ndf - own.ndf).p_value < REJECTED:
        return []
    bins = unfolded.bins
    names = bins.labelled(bins.covered).name_bins(is_pinned)
    return [
        f"This rejection rests on bins {names}, which came out near zero. The method cannot go "
        "below zero, so their errors shrink there, and the p-value can be far too small. Use "
        "compare."
    ]


def _variation_notes(unfolded: Unfolded, test: Chi2) -> list[str]:
    budget = unfolded.budget
    if "stat" not in budget:
        return []
    noise = np.sum([budget[name].variances for name in budget.keys() & {"stat", "response"}], 0)
    varied = {name: own.variances for name, own in budget.items() if own.shifts is not None}
    # A value at a bound may have no statistical error at all.
    others = np.sum([own.variances for name, own in budget.items() if name not in varied], axis=0)
    is_free = (unfolded.values > 2 * root(others)) | (not unfolded.method.is_bounded)
    return dominance_notes(test, {name: own * is_free for name, own in varied.items()}, noise)


def _scale_notes(unfolded: Unfolded, expected: Array) -> list[str]:
    if unfolded.bins.binning.width is None:
        return []
    if unfolded.values.sum() >= 2 and abs(expected.sum() - 1) < 1e-3:
        return [
            "The prediction looks like probabilities, and the result is in shots. Multiply it by "
            "the shots, or test result.normalized()."
        ]
    if abs(unfolded.values.sum() - 1) < 1e-3 and expected.sum() >= 2:
        return [
            "The result is in probabilities, and the prediction looks like shots. Divide it by "
            "its total."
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
    tested: Mask = np.ones(len(residual), dtype=bool)
    lacking: Array = np.zeros(len(residual))
    if not bins.is_fully_covered:
        warn(_untested_notes(unfolded, prediction))
        tested = free_of_selection(unfolded, expected)
    else:
        warn(flow_notes(bins.binning, expected, unfolded.values))
        if bins.binning.width is not None and bins.size > _FEW_STATES:
            tested, lacking = among_rare_strings(unfolded, expected, residual)
    total = total + np.diag(lacking if smeared else lacking + hidden_by_bound(unfolded, residual))
    test = _test(tested, residual, total)
    if not bins.is_fully_covered:
        warn(_weak_test_notes(unfolded, tested, test))
    elif bins.binning.width is not None and bins.size <= _FEW_STATES:
        warn(_hidden_misfit_notes(test, is_predicted(unfolded, expected), residual, total))
    warn(_bound_notes(unfolded, test, tested, residual, total) or _variation_notes(unfolded, test))
    return test
