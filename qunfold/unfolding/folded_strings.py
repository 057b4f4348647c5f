"""A prediction for many qubits as it would be measured, on the strings that are tested."""

from __future__ import annotations

import numpy as np

from qunfold.core.arrays import SMALL_STEP, TINY, Array, falling
from qunfold.core.doubts import Doubt
from qunfold.histograms.binning import Binning
from qunfold.histograms.spectrum import Spectrum
from qunfold.measured import Measured, on_strings
from qunfold.methods.forward_model import variation_shifts
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.pseudo_counts import with_pseudo_counts
from qunfold.response.product import readout_of
from qunfold.unfolding.datasets import on_listed_strings, requested_strings
from qunfold.unfolding.folded_prediction import FoldedPrediction, calibration_entry, scaled_to_shots
from qunfold.unfolding.request import Request

# So many of the prediction's likeliest strings are tested one by one, and all others together.
_TESTED = 1024
# So many of the data's most frequent strings are searched for peaks. A peak has so many times its
# expectation, which no error of a calibration explains, and arises in this share of experiments.
_SEARCHED_STRINGS, _PEAK_FACTOR, _BY_CHANCE = 256, 4.0, 1e-7


def fold_on_strings(request: Request, prediction: Measured) -> FoldedPrediction:
    """On the prediction's likeliest strings, the requested ones, and peaks that it lacks.

    The data pick no others, since those would be the ones that fluctuated up.
    """
    from qunfold.qubits.sparse.neighbours import folded_values

    datasets, strings = on_listed_strings(request)
    nominal, wanted = datasets.nominal, request.settings.uncertainties
    given = on_strings(prediction, strings.shape[1], "The prediction")
    order, readout = falling(given.counts), readout_of(nominal.response)
    factor = scaled_to_shots(given.counts, nominal, given.counts.sum())
    truth = bits.BitCounts(given.bits[order], factor * given.counts[order])
    calibration = with_pseudo_counts(
        readout, bits.BitCounts(strings, nominal.measured.values.clip(0))
    )
    peaks = _unpredicted_peaks(
        nominal, strings, folded_values(calibration, truth, strings[:_SEARCHED_STRINGS])
    )
    alone = np.concatenate([truth.bits[:_TESTED], requested_strings(request), peaks])
    alone = bits.distinct(alone)[0]

    def pooled(values: Array) -> Array:
        leading = bits.BitCounts(strings, values).at(alone)
        return np.append(leading, values.sum() - leading.sum())

    def fold(readout: Readout, count: int | None = None) -> Array:
        leading = folded_values(
            readout, bits.BitCounts(truth.bits[:count], truth.counts[:count]), alone
        )
        return np.append(leading, truth.counts.sum() - leading.sum())

    counts, signal, background = (
        pooled(nominal.measured.values),
        fold(readout),
        pooled(nominal.background),
    )
    data = Spectrum(counts, counts, Binning(len(counts)), fixed_total=True)
    if nominal.measured.covariance is not None:
        by_row = np.array([pooled(row) for row in nominal.measured.covariance])
        data = data.with_covariance(np.array([pooled(column) for column in by_row.T]))

    shifts, samples, entry = {}, {}, 0.0
    for own in nominal.backgrounds if wanted else ():
        shifts[f"{own.name}_norm"] = pooled(own.normalisation_shift)[:, None]
        samples[f"{own.name}_stat"] = Spectrum(
            pooled(own.scaled.values), pooled(own.scaled.variances), data.binning
        )
    for name, sides in datasets.varied.items() if wanted else ():
        varied = np.array(
            [fold(readout_of(side.response)) + pooled(side.background) for side in sides]
        )
        shifts[name] = variation_shifts(varied - signal - background)
    if "response" in wanted and not readout.is_exact:
        # The rarer strings put next to nothing into those that are tested.
        moved = np.array([fold(own, _TESTED) for own in readout.shifted(SMALL_STEP)])
        shifts["response"] = (moved - fold(readout, _TESTED)).T / SMALL_STEP
        entry = calibration_entry(readout, truth.counts)
    share = truth.at(alone).sum() / max(truth.counts.sum(), TINY)
    return FoldedPrediction(
        data, signal, background, shifts, samples, entry, [], _pass_notes(len(alone), share)
    )


def _unpredicted_peaks(nominal: Dataset, strings: bits.Bits, folded: Array) -> bits.Bits:
    """Leading strings that were read far more often than expected. The pool would hide them."""
    from scipy.special import gammainc

    measured, leading = nominal.measured, slice(len(folded))
    # A background's sample may lack a string by chance.
    unsampled = sum(own.scaled.mean_weight for own in nominal.backgrounds)
    expected = np.maximum(folded + nominal.background[leading] + unsampled, TINY)
    seen, due = (
        own / measured.mean_weight for own in (measured.values[leading].clip(TINY), expected)
    )
    # Bonferroni's bound: at most shots / expected strings can expect this much.
    chances = measured.values.sum() / expected * gammainc(seen, _PEAK_FACTOR * due)
    return np.asarray(strings[leading][chances < _BY_CHANCE])


def _pass_notes(tested: int, share: float) -> list[str]:
    if share >= 0.5:
        return []
    text = (
        f"compare tests only {tested} strings one by one, which hold {100 * share:.0f} % of the "
        "prediction, so a wrong one may pass. List more in `strings`, or test marginals or "
        "expectation values."
    )
    return [Doubt("untested_bins", text)]
