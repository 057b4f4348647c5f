"""The chi-square of a result against a prediction, and the doubts about any such test."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, Mask, divide, root
from qunfold.core.binning import Binning
from qunfold.core.chi_square import Chi2, chi2
from qunfold.core.errors import Doubt, listing, warn
from qunfold.core.histogram import HistogramLike
from qunfold.core.matrix_checks import to_covariance
from qunfold.readout import bits
from qunfold.response.measured import MeasuredLike, on_strings

if TYPE_CHECKING:
    from qunfold.unfolding.result.result import Result

# Strings that are predicted under this many shots are pooled. Cochran's five would do for variances
# from the prediction, but a result's come from the data.
LEAST_SHOTS = 10.0

# Three sigma: the p-value below which a test's doubts about a rejection are worth a warning.
REJECTED = 0.0027
# No fluctuation takes a string this many errors above its prediction.
STANDS_OUT = 5.0
# From this many statistical errors, a variation brings false rejections at five sigma in toys.
_DOMINANT = 10.0


def prediction_chi2(
    result: Result, prediction: MeasuredLike, covariance: HistogramLike | None, smeared: bool
) -> Chi2:
    """What `Result.chi2` does."""
    bins, total = result._bins, result.smeared_covariance if smeared else result.covariance
    expected, covered = bins.contents(prediction, "The prediction"), bins.covered
    residual = result.values - expected
    gain: Array = np.eye(len(covered))
    if smeared:
        gain, offset = result._smearing.resolution, result._smearing.offset
        residual[covered] = result.values[covered] - gain @ expected[covered] - offset
    if covariance is not None:
        binning = bins.binning if bins.is_fully_covered else Binning(len(covered))
        total = total + gain @ to_covariance(covariance, binning, "Its covariance") @ gain.T
    if bins.binning.width is None:
        warn(flow_notes(bins.binning, expected, result.values))
        test = chi2(residual, total)
    else:
        whole = on_strings(bins.aligned(prediction, "The prediction"), bins.width, "The prediction")
        warn(_scale_notes(result, whole.counts.sum()))
        # A prediction on another scale is still tested where it would be on the right one.
        shots = divide(expected, whole.counts.sum()) * result.values.sum() / result._entry
        is_alone = shots >= LEAST_SHOTS * (1 - 1e-9)
        is_alone[list(bins.requested)] = True
        # As in Pearson's test, a string that fluctuated down has its prediction's variance.
        binomial = shots * (1 - shots / (result.values.sum() / result._entry + 1))
        least = binomial * result._entry**2 * (not smeared)
        test = _of_strings(result, is_alone, residual, total, least)
        if not test.p_value < REJECTED:
            warn(_pool_notes(result, whole, expected, is_alone))
    warn(_variation_notes(result, test))
    return test


def _of_strings(
    result: Result, is_alone: Mask, residual: Array, total: Array, least: Array
) -> Chi2:
    """The shots are fixed, so one bin follows from the others. The pool is the one left out."""
    covered = result._bins.covered
    inside = is_alone[covered]
    total = total + np.diag((least[covered] - np.diagonal(total)).clip(0))
    test = (
        chi2(residual[covered][inside], total[np.ix_(inside, inside)])
        if inside.any()
        else Chi2(0.0, 0)
    )
    # The strings outside the covariance have only their variances.
    pulls = divide(residual, np.maximum(result.errors, root(least)))
    pulls = np.delete(pulls, covered)[np.delete(is_alone, covered)]
    return Chi2(test.chi2 + float(pulls @ pulls), test.ndf + len(pulls))


def _pool_notes(
    result: Result, whole: bits.BitCounts, expected: Array, is_alone: Mask
) -> list[str]:
    """Warnings about what the pool may hide, for a prediction that has passed."""
    notes, errors, rows = [], result.errors, result._bins.rows
    stands_out = ~is_alone & (result.values - expected > STANDS_OUT * errors)
    is_unlisted = bits.BitCounts(rows, np.ones(len(rows))).at(whole.bits) == 0
    is_missing = is_unlisted & (whole.counts >= LEAST_SHOTS * result._entry)
    if named := bits.to_strings(np.concatenate([rows[stands_out], whole.bits[is_missing]])):
        text = (
            f"The result and the prediction disagree in the strings {listing(named, 4)}, which "
            "chi2 pools with the rare ones. Use compare."
        )
        notes.append(Doubt("untested_bins", text, stands_out))
    if (share := float(divide(expected @ is_alone, whole.counts.sum()))) < 0.5:
        text = (
            f"chi2 tests only {is_alone.sum()} strings, which hold {100 * share:.0f} % of the "
            f"prediction. The others are predicted under {LEAST_SHOTS:g} shots or are not listed, "
            "so a wrong prediction may pass. Use compare, or test a marginal."
        )
        notes.append(Doubt("untested_bins", text))
    return list(notes)


def _variation_notes(result: Result, test: Chi2) -> list[str]:
    budget = result._budget
    if "stat" not in budget:
        return []
    noise = np.sum([budget[name].variances for name in budget.keys() & {"stat", "response"}], 0)
    varied = {
        name: source.variances for name, source in budget.items() if source.shifts is not None
    }
    # A value at a bound may have no statistical error at all.
    is_free = (result.values > 2 * root(noise)) | (not result.method.is_bounded)
    return dominance_notes(
        test, {name: variances * is_free for name, variances in varied.items()}, noise
    )


def _scale_notes(result: Result, predicted: float) -> list[str]:
    total = result.values.sum()
    if total >= 2 and abs(predicted - 1) < 1e-3:
        text = (
            "The prediction looks like probabilities, and the result is in shots. Multiply it by "
            "the shots, or test result.normalized()."
        )
    elif abs(total - 1) < 1e-3 and predicted >= 2:
        text = (
            "The result is in probabilities, and the prediction looks like shots. Divide it by "
            "its total."
        )
    else:
        return []
    return [Doubt("prediction_scale", text)]


def dominance_notes(test: Chi2, variations: Mapping[str, Array], noise: Array) -> list[str]:
    """A warning if the test needs a variation's effect more precisely than its shifts tell it.

    `variations` and `noise` are variances of the same bins.
    """
    if not variations or not test.p_value < REJECTED:
        return []
    ratio, name = max(
        (root(divide(variances, noise)).max(initial=0.0), name)
        for name, variances in variations.items()
    )
    if ratio < _DOMINANT:
        return []
    return [
        Doubt(
            "dominant_variation",
            f"{name!r} is up to {ratio:.0f} times the statistical error. Unless its effect is "
            "linear to that precision, the p-value can be far too small. Test again, with the "
            "varied inputs that are nearest to the data as the nominal ones.",
        )
    ]


def flow_notes(binning: Binning, prediction: Array, reference: Array) -> list[str]:
    """A warning if a prediction lacks the flow bins that a result or a simulation fills."""
    if not binning.flow:
        return []
    is_flow = np.ones(binning.shape, dtype=bool)
    is_flow[(slice(1, -1),) * is_flow.ndim] = False
    is_flow = is_flow.ravel(order="F")
    if prediction[is_flow].any() or not prediction.any() or not reference[is_flow].any():
        return []
    return [
        Doubt(
            "empty_flow_bins",
            "The prediction is empty in all flow bins, which are tested like the others. If that "
            "is not meant, fill it with its flow bins.",
            is_flow,
        )
    ]
