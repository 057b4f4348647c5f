"""A prediction as it would be measured, and what is uncertain about that."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import SMALL_STEP, TINY, Array, falling
from qunfold.core.binning import Binning
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.histogram import HistogramLike
from qunfold.core.linalg import principal_axes
from qunfold.core.matrix_checks import to_covariance
from qunfold.core.spectrum import Spectrum
from qunfold.methods.problem import Problem, variation_shifts
from qunfold.methods.sparse.neighbours import folded_values
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.pseudo_counts import with_pseudo_counts
from qunfold.response.measured import Measured, on_bins, on_strings
from qunfold.uncertainty.reweighting import Reweighting
from qunfold.unfolding.result.prediction_chi2 import flow_notes

# The sum over each of a prediction's bins is held to this share, while its shape inside is found.
_HELD = 1e-4

# So many of the prediction's likeliest strings are tested one by one, and all others together.
_TESTED = 1024
# So many of the data's most frequent strings are searched for peaks. A peak has so many times its
# expectation, which no error of a calibration explains, and arises in this share of experiments.
_SEARCHED_STRINGS, _PEAK_FACTOR, _BY_CHANCE = 256, 4.0, 1e-7


@dataclass(frozen=True, eq=False)
class FoldedPrediction:
    """On the bins that are tested.

    Attributes:
        signal: the fold, with its fakes.
        shifts: by source, a column for each nuisance parameter.
        samples: by source, the parts of the expectation that are sums of simulated entries.
        calibration_entry: the shots that one entry of a calibration stands for.
        notes, pass_notes: doubts about the prediction, and those that hold only if it passes.
    """

    data: Spectrum
    signal: Array
    background: Array
    shifts: dict[str, Array]
    samples: dict[str, Spectrum]
    calibration_entry: float
    notes: list[str]
    pass_notes: list[str]


def scaled_to_shots(prediction: Array, problem: Problem, folded: float) -> float:
    """The factor on a prediction whose fold has this total: 1, unless the shots are fixed."""
    if (prediction < 0).any():
        raise QunfoldError("The prediction must have no negative bin.")
    if not problem.measured.fixed_total:
        return 1.0
    if not prediction.any():
        raise QunfoldError("The prediction is empty, so it cannot be scaled to the shots.")
    return float((problem.measured.values.sum() - problem.background.sum()) / folded)


def fold_on_bins(
    problem: Problem,
    prediction: Measured,
    covariance: HistogramLike | None,
    wanted: Collection[str],
) -> FoldedPrediction:
    """Through the forward model, with the sources that are `wanted`."""
    response = problem.response
    given = on_bins(prediction, problem.binning, "The prediction").values
    factor = scaled_to_shots(given, problem, response.fold(given).sum())
    truth, entry = factor * given, 0.0
    signal = problem.expected(truth) - problem.background
    shifts, samples = (problem.shifts(truth), problem.samples(truth)) if wanted else ({}, {})
    if "response" not in wanted:
        samples.pop("response", None)
    elif problem.is_calibrated and not response.is_exact:
        shifts["response"] = principal_axes(response.fold_covariance(truth))[0]
        entry = calibration_entry(problem.readout, truth)
    elif (variances := problem.response_variances(truth)).any():
        # The truth is made of the same entries, which leaves less than their Poisson variance.
        samples["response"] = Spectrum(signal, variances, problem.measured.binning)
    if problem.fine is not None and truth.any():
        change, shifts["nonclosure"] = _inside_bins(problem, truth)
        signal = signal + change
    if "nonclosure" not in wanted:
        shifts = {
            name: columns for name, columns in shifts.items() if name not in ("fakes", "nonclosure")
        }
    if covariance is not None:
        of_prediction = to_covariance(covariance, problem.binning, "The prediction's covariance")
        shifts["total"] = factor * problem.matrix @ principal_axes(of_prediction)[0]
    notes = _notes(problem, truth)
    return FoldedPrediction(
        problem.measured, signal, problem.background, shifts, samples, entry, notes, []
    )


def calibration_entry(readout: Readout, truth: Array) -> float:
    """For the shot of an average string, and the calibration's least measured state."""
    shots = min(factor.shots.min() for factor in readout.factors if factor.shots is not None)
    return float(truth @ truth / truth.sum() / shots)


def _inside_bins(problem: Problem, truth: Array) -> tuple[Array, Array]:
    """What the shape inside a prediction's bins adds to its fold, and shifts for its uncertainty.

    The shapes are the reweightings of the simulation that have the predicted sums.
    """
    fine = problem.fine
    assert fine is not None
    # A bin that is predicted empty, as below a threshold, says nothing of its neighbours' shape.
    sums, held = truth[truth > 0], np.diag((_HELD * truth[truth > 0]) ** 2)
    start = np.where(truth > 0, truth, sums.min())
    summing = fine.summing()[truth > 0]
    shapes = Reweighting.of(problem).given(summing, summing.dot, sums, lambda _: held, start)
    inside = fine.divided(truth, shapes.mean)
    by_shape: Array = fine.model.matrix - problem.response.matrix @ fine.summing()
    by_shape = problem.fakes.put_back(by_shape * (inside > 0))
    return by_shape @ inside, principal_axes(by_shape @ shapes.covariance @ by_shape.T)[0]


def _notes(problem: Problem, truth: Array) -> list[str]:
    binning, response = problem.binning, problem.response
    notes = flow_notes(binning, truth, response.truth)
    untested = (response.efficiency == 0) & (truth > 0)
    if untested.any():
        text = (
            f"The response never measures the true bins {binning.name_bins(untested)}, so "
            "what is predicted for them is not tested."
        )
        notes.append(Doubt("untested_bins", text, untested))
    return notes


def fold_on_strings(
    problem: Problem, prediction: Measured, wanted: Collection[str]
) -> FoldedPrediction:
    """On the prediction's likeliest strings, the requested ones, and peaks that it lacks.

    The data pick no others, since those would be the ones that fluctuated up.
    """
    strings, requested = problem.strings, problem.requested
    assert strings is not None and requested is not None
    given = on_strings(prediction, strings.shape[1], "The prediction")
    order, readout = falling(given.counts), problem.readout
    factor = scaled_to_shots(given.counts, problem, given.counts.sum())
    truth = bits.BitCounts(given.bits[order], factor * given.counts[order])
    calibration = with_pseudo_counts(
        readout, bits.BitCounts(strings, problem.measured.values.clip(0))
    )
    peaks = _unpredicted_peaks(
        problem, strings, folded_values(calibration, truth, strings[:_SEARCHED_STRINGS])
    )
    alone = np.concatenate([truth.bits[:_TESTED], requested, peaks])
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
        pooled(problem.measured.values),
        fold(readout),
        pooled(problem.background),
    )
    data = Spectrum(counts, counts, Binning(len(counts)), fixed_total=True)
    if problem.measured.covariance is not None:
        by_row = np.array([pooled(row) for row in problem.measured.covariance])
        data = data.with_covariance(np.array([pooled(column) for column in by_row.T]))

    shifts, samples, entry = {}, {}, 0.0
    for item in problem.backgrounds if wanted else ():
        shifts[f"{item.name}_norm"] = pooled(item.normalisation_shift)[:, None]
        samples[f"{item.name}_stat"] = Spectrum(
            pooled(item.scaled.values), pooled(item.scaled.variances), data.binning
        )
    for name, sides in problem.variations.items() if wanted else ():
        varied = np.array([fold(side.readout) + pooled(side.background) for side in sides])
        shifts[name] = variation_shifts(varied - signal - background)
    if "response" in wanted and not readout.is_exact:
        # The rarer strings put next to nothing into those that are tested.
        moved = np.array([fold(shifted, _TESTED) for shifted in readout.shifted(SMALL_STEP)])
        shifts["response"] = (moved - fold(readout, _TESTED)).T / SMALL_STEP
        entry = calibration_entry(readout, truth.counts)
    share = truth.at(alone).sum() / max(truth.counts.sum(), TINY)
    return FoldedPrediction(
        data, signal, background, shifts, samples, entry, [], _pass_notes(len(alone), share)
    )


def _unpredicted_peaks(problem: Problem, strings: bits.Bits, folded: Array) -> bits.Bits:
    """Leading strings that were read far more often than expected. The pool would hide them."""
    from scipy.special import gammainc

    measured, leading = problem.measured, slice(len(folded))
    # A background's sample may lack a string by chance.
    unsampled = sum(item.scaled.mean_weight for item in problem.backgrounds)
    expected = np.maximum(folded + problem.background[leading] + unsampled, TINY)
    seen, due = (
        counts / measured.mean_weight for counts in (measured.values[leading].clip(TINY), expected)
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
