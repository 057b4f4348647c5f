"""A prediction for many qubits as it would be measured, on the strings that are tested."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qunfold.core.arrays import SMALL_STEP, TINY, Array, falling
from qunfold.core.doubts import Doubt
from qunfold.histograms.binning import Binning
from qunfold.histograms.spectrum import Spectrum
from qunfold.measured import Measured, on_strings
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.readout import bits
from qunfold.readout.model import Readout
from qunfold.readout.rare_flips import RareFlips, rare_flips, with_unseen_entries
from qunfold.response.product import readout_of
from qunfold.unfolding.folded_prediction import Fold, checked_prediction

# Of many qubits, the prediction's most likely strings are tested one by one, and all others
# together. Past the least number a string must expect some shots. The most take a few seconds.
_LEAST_TESTED, _MOST_TESTED, _WORTH_TESTING = 256, 2048, 5.0
# So many of the data's most frequent strings are searched for peaks. A peak has so many times its
# expectation, which no error of a calibration explains, and arises in this share of experiments.
_SEARCHED_STRINGS, _PEAK_FACTOR, _BY_CHANCE = 256, 4.0, 1e-7
# The calibration's uncertainty is folded with at least this many, and with as many as are tested.
# The rest put next to nothing into those.
_VARIED_STRINGS = 1024


class FoldOfStrings(Fold):
    """The prediction's likeliest strings, the requested ones, and peaks that no chance explains.

    The data pick no others, since those would be the ones that fluctuated up.
    """

    def __init__(
        self, nominal: Dataset, strings: bits.Bits, prediction: Measured, requested: bits.Bits
    ) -> None:
        self.nominal, self.strings = nominal, strings
        given = on_strings(prediction, strings.shape[1], "The prediction")
        predicted = checked_prediction(given.counts)
        if nominal.measured.covariance is None:
            signal = nominal.measured.values.sum() - nominal.background.sum()
            predicted = signal * (predicted / predicted.sum())
        self.truth = bits.BitCounts(given.bits, predicted)
        likely = np.clip(np.count_nonzero(predicted >= _WORTH_TESTING), _LEAST_TESTED, _MOST_TESTED)
        self.leading = given.bits[falling(given.counts)[:likely]]
        if len(more := np.concatenate([requested, self._unpredicted_peaks()])):
            self.leading = bits.distinct(np.concatenate([self.leading, more]))[0]
        counts = self.tested(nominal.measured.values)
        self.data = Spectrum(counts, counts, Binning(len(counts)), fixed_total=True)
        if nominal.measured.covariance is not None:
            by_row = np.array([self.tested(row) for row in nominal.measured.covariance])
            self.data = self.data.with_covariance(np.array([self.tested(c) for c in by_row.T]))

    def _unpredicted_peaks(self) -> bits.Bits:
        """Strings that were read far more often than expected. In the pool they would be lost."""
        from scipy.special import gammainc

        from qunfold.qubits.sparse.neighbours import folded_values

        nominal, measured = self.nominal, self.nominal.measured
        places = np.arange(min(len(self.strings), _SEARCHED_STRINGS))
        readout = readout_of(nominal.response)
        filled = with_unseen_entries(readout) or readout
        expected = folded_values(filled, self.truth, self.strings[places])
        flips = self._flips
        missed = 0.0 if flips is None else flips.shifts[places].clip(0) @ flips.most_missing
        # A background's sample may lack a string by chance.
        unsampled = 3 * sum(own.scaled.mean_weight for own in nominal.backgrounds)
        expected = np.maximum(expected + nominal.background[places] + unsampled, TINY)
        excess = (measured.values[places] - missed).clip(TINY)
        seen, due = (own / measured.mean_weight for own in (excess, expected))
        # At most shots / due strings can expect this much, and any might have been the one.
        trials = measured.values.sum() / expected
        is_peak = (seen > _PEAK_FACTOR * due) & (trials * gammainc(seen, due) < _BY_CHANCE)
        return np.asarray(self.strings[places[is_peak]])

    def pass_notes(self) -> list[str]:
        share = self.truth.at(self.leading).sum() / self.truth.counts.sum()
        if share >= 0.5:
            return []
        return [
            Doubt(
                "untested_bins",
                f"compare tests only {len(self.leading)} strings one by one, which hold "
                f"{100 * share:.0f} % of the prediction, so a wrong one may pass. List more in "
                "`strings`, or test marginals or expectation values.",
            )
        ]

    def tested(self, values: Array) -> Array:
        leading = bits.BitCounts(self.strings, values).at(self.leading)
        return np.append(leading, values.sum() - leading.sum())

    @cached_property
    def _flips(self) -> RareFlips | None:
        nominal = self.nominal
        return rare_flips(readout_of(nominal.response), self.strings, nominal.measured.values)

    def rare_flips(self) -> RareFlips | None:
        if (flips := self._flips) is None:
            return None
        leading = np.array([self.tested(shift)[:-1] for shift in flips.shifts.T]).T
        return RareFlips(np.vstack([leading, -leading.sum(axis=0)]), flips.entries)

    def grain(self) -> Array | float:
        filled = with_unseen_entries(readout_of(self.nominal.response))
        if filled is None:
            return 0.0
        return (self._through(filled, self.truth) - self.signal(self.nominal)).clip(0)

    def _through(self, readout: Readout, truth: bits.BitCounts) -> Array:
        from qunfold.qubits.sparse.neighbours import folded_values

        leading = folded_values(readout, truth, self.leading)
        return np.append(leading, self.truth.counts.sum() - leading.sum())

    def signal(self, dataset: Dataset) -> Array:
        return self._through(readout_of(dataset.response), self.truth)

    def of_response(self) -> Array:
        readout = readout_of(self.nominal.response)
        likely = falling(self.truth.counts)[: max(_VARIED_STRINGS, len(self.leading))]
        truth = bits.BitCounts(self.truth.bits[likely], self.truth.counts[likely])
        moved = np.array([self._through(one, truth) for one in readout.shifted(SMALL_STEP)])
        shifts = (moved - self._through(readout, truth)) / SMALL_STEP
        return np.asarray(shifts.T @ shifts)
