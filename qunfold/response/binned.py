"""A response as a typed value: a model, with what its bins and qubits are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import Array, Rng
from qunfold.core.doubts import Doubt
from qunfold.core.errors import QunfoldError, listing, located
from qunfold.histograms.binning import Binning
from qunfold.histograms.histogram import Histogram
from qunfold.histograms.probabilities import ROUNDING
from qunfold.measured import Measured, in_terms_of, on_bins
from qunfold.readout import bits
from qunfold.readout.calibration import Calibration
from qunfold.readout.counts import Counts
from qunfold.readout.fitting import ModelChoice, check_twirl, fit_readout
from qunfold.readout.flip_rates import flip_rates, poor_bits, poor_qubit_note
from qunfold.readout.keys import places_of, qubit_list
from qunfold.readout.matrices import readout_of_qubits
from qunfold.readout.model import Readout
from qunfold.readout.shots import Shots
from qunfold.readout.twirling import error_clusters, few_masks_notes, twirled_readout
from qunfold.response.fine_truth import FineTruth
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Model
from qunfold.response.product import ProductModel, is_readout, readout_of, simplest_model


@dataclass(frozen=True, eq=False)
class BinnedResponse:
    """What the public `Response` holds, and what everything behind the door works with.

    Attributes:
        measured, true: the bins of both sides, with their axes and titles.
        named_qubits: the qubit on which each bit is read, if that was said.
        notes: what looked wrong when the response was built.
        fine: the same simulation on finer true bins, if it came that way.
        is_of_device: it lists the qubits of a device, of which nobody has picked any yet.
        taken_on: the qubits on which a Device took its calibration, if the user named none. They
            serve counts that name theirs; `qubits` and `select` still count its bits from 0.
        twirl: the error strings of a twirled readout, of which `model` is a summary.
        is_flipped: its calibration was twirled or symmetrised.
        drift: the responses before and after the measurements, of which this is the mean.
        has_purity: its fakes were given as a share of each measured bin, and are removed as one.
    """

    model: Model
    measured: Binning
    true: Binning
    named_qubits: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()
    fine: FineTruth | None = None
    is_of_device: bool = False
    has_purity: bool = False
    taken_on: tuple[int, ...] | None = None
    twirl: Shots | None = None
    drift: tuple[BinnedResponse, ...] = ()
    is_flipped: bool = False

    @classmethod
    def of_qubits(
        cls, model: Model, qubits: Sequence[int] | None, notes: Sequence[str] = ()
    ) -> BinnedResponse:
        """A response whose bins are bit strings."""
        width = model.shape[0].bit_length() - 1
        names = None if qubits is None else qubit_list(qubits, width, may_repeat=True)
        return cls(model, Binning.of_bits(width), Binning.of_bits(width), names, tuple(notes))

    @classmethod
    def of_device(
        cls,
        matrices: ArrayLike,
        shots: ArrayLike | None,
        qubits: Sequence[int] | None,
        notes: Sequence[str] = (),
    ) -> BinnedResponse:
        """From a file's 2 x 2 matrix for each qubit of a device."""
        model = ProductModel(readout_of_qubits(matrices, shots, qubits))
        return replace(cls.of_qubits(model, qubits, notes), is_of_device=True)

    @classmethod
    def of_calibration(
        cls, calibration: Calibration, model: ModelChoice, after: Calibration | None = None
    ) -> BinnedResponse:
        """The readout model of a calibration, or of the mean of two."""
        if after is not None:
            mean = cls.of_calibration(calibration.joined(after), model)
            named = (replace(own, qubits=mean.named_qubits) for own in (calibration, after))
            same = "auto" if mean.twirl else mean.clusters
            return replace(mean, drift=tuple(cls.of_calibration(own, same) for own in named))
        if calibration.twirl is None:
            readout, notes = fit_readout(calibration, model)
            response = cls.of_qubits(simplest_model(readout), calibration.qubits, notes)
        else:
            check_twirl(calibration, model)
            notes = few_masks_notes(calibration.twirl)
            response = cls.of_twirl(calibration.twirl, calibration.qubits, notes)
        return replace(response, taken_on=calibration.taken_on, is_flipped=calibration.is_flipped)

    @classmethod
    def of_twirl(
        cls, errors: Shots, qubits: Sequence[int] | None, notes: Sequence[str] = ()
    ) -> BinnedResponse:
        """The readout that gave these strings for the all-zero state, under a twirl."""
        model = ProductModel(twirled_readout(errors, error_clusters(errors)[0]))
        return replace(cls.of_qubits(model, qubits, notes), twirl=errors)

    @cached_property
    def readout(self) -> Readout:
        """The response as clusters of qubits. It is an error if it is not one of qubits."""
        return readout_of(self.model)

    @property
    def qubits(self) -> tuple[int, ...]:
        """The qubit on which each bit is read, bit 0 first."""
        return self.named_qubits or tuple(range(self.readout.width))

    @property
    def clusters(self) -> tuple[tuple[int, ...], ...]:
        """The groups of qubits that are modelled together."""
        names = self.qubits
        return tuple(tuple(names[bit] for bit in factor.bits) for factor in self.readout.factors)

    def select(self, qubits: Sequence[int]) -> BinnedResponse:
        """The response of counts whose bit i was read on `qubits[i]`; others are summed over."""
        wanted, known = qubit_list(qubits, may_repeat=True), self.qubits
        unknown = [qubit for qubit in wanted if qubit not in known]
        if unknown:
            raise QunfoldError(
                f"Qubit {listing(unknown)} is not in the response, which covers qubits "
                f"{listing(known, 30)}. Calibrate it, or check the list."
            )
        positions, notes = places_of(wanted, known), self.notes
        if self.taken_on not in (None, known) and set(wanted) <= set(self.taken_on or ()):
            notes += (
                Doubt(
                    "bit_order",
                    f"The calibration was taken on qubits {listing(self.taken_on or (), 30)}, but "
                    "its bits were selected as qubits 0, 1 and so on. Give from_calibration the "
                    "`qubits`.",
                ),
            )
        if self.twirl is None:
            selected = self.of_qubits(simplest_model(self.readout.select(positions)), wanted, notes)
        elif len(set(wanted)) == len(wanted):
            selected = self.of_twirl(self.twirl.of_bits(positions), wanted, notes)
        else:
            raise QunfoldError("A twirled calibration does not cover a qubit that is read twice.")
        sides = (replace(side, named_qubits=known, taken_on=None) for side in self.drift)
        drift = tuple(side.select(wanted) for side in sides)
        return replace(selected, drift=drift, is_flipped=self.is_flipped)

    @property
    def lacks_spectrum(self) -> bool:
        """Whether it came as the probabilities of a spectrum, without a simulated truth."""
        return self.true.width is None and bool(np.allclose(self.model.truth, 1.0, 1e-9, 0))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The notes, and what is wrong with the bins as they are now."""
        return (*self.notes, *self._efficiency_notes(), *self.cluster_notes)

    @cached_property
    def cluster_notes(self) -> list[str]:
        """What the clusters leave out of a twirl. Observables do not go through them."""
        left_out = [] if self.twirl is None else error_clusters(self.twirl)[1]
        if not left_out:
            return []
        pairs = listing((self.qubits[a], self.qubits[b]) for a, b in left_out)
        return [
            Doubt(
                "correlated_readout",
                f"The errors of qubits {pairs} are correlated, and a distribution or sector of "
                "this width leaves that out. Expectation values and marginals of up to ten "
                "qubits do not.",
            )
        ]

    def _efficiency_notes(self) -> list[str]:
        model = self.model
        if not isinstance(model, MatrixModel):
            return []
        is_filled = model.column_sums(np.abs(model.cells.values)) > 0
        is_odd = (model.efficiency < 0) | (model.efficiency > 1 + ROUNDING) | (model.truth < 0)
        is_odd |= is_filled & (model.efficiency == 0)
        if not is_odd.any():
            return []
        return [
            Doubt(
                "odd_efficiency",
                f"The true bins {self.true.name_bins(is_odd)} have an efficiency outside 0 to 1, "
                "or no positive truth, so their results mean nothing. If their weights cancel, "
                "merge them with their neighbours, or simulate more events.",
                is_odd,
            )
        ]

    def replica(self, rng: Rng) -> BinnedResponse:
        """The response that another calibration or simulation of the same size might give."""
        if self.twirl is not None:
            drawn = rng.multinomial(round(self.twirl.counts.sum()), self.twirl.shares)
            errors = Shots(self.twirl.rows, drawn.astype(np.float64))
            readout = twirled_readout(errors, [factor.bits for factor in self.readout.factors])
            return replace(self, model=ProductModel(readout), twirl=errors)
        if self.fine is None:
            return replace(self, model=self.model.replica(rng))
        fine = replace(self.fine, model=self.fine.model.replica(rng))
        return replace(self, model=fine.reported(), fine=fine)

    def matched_to(self, measured: Measured) -> BinnedResponse:
        """The response of the qubits on which counts were read, if they say."""
        if isinstance(measured, Counts) and measured.qubits not in (None, self.named_qubits):
            named = replace(self, named_qubits=self.taken_on or self.named_qubits, taken_on=None)
            return named.select(measured.qubits or ())
        return self

    def aligned(self, measured: Measured, what: str) -> Measured:
        """Further counts that name their qubits, in the order of this response's."""
        if not isinstance(measured, Counts) or measured.qubits is None:
            return measured
        with located(what):
            return measured.on_qubits(self.taken_on or self.qubits)

    @cached_property
    def flip_rates(self) -> Array | None:
        """For each bit P(1|0), P(0|1) and their uncertainty; None unless these can be qubits."""
        return flip_rates(self.readout) if is_readout(self.model) else None

    def check_qubits(self, positions: Sequence[int] | None = None) -> list[str]:
        """Refuse a dead qubit among the given bits, and name those that are nearly dead."""
        rates = self.flip_rates
        if rates is None:
            return []
        poor = (bit for bit in poor_bits(rates) if positions is None or bit in positions)
        return [poor_qubit_note(self.qubits[bit], *rates[bit]) for bit in poor]

    def bit_counts(self, measured: Measured) -> tuple[bits.BitCounts, list[str]]:
        """A measurement as strings of this response's width, and what had to be assumed."""
        width, notes = self.measured.bit_width(), list[str]()
        measured = in_terms_of(measured, Binning.of_bits(width), "The measured histogram")
        if isinstance(measured, Histogram):
            limits.check_vector_qubits(width, "An array of counts")
            vector = on_bins(measured, self.measured, "The measured histogram").values
            measured = Counts.of_bits(bits.BitCounts.of_vector(vector))
        is_width_stated = self.named_qubits is not None and not self.is_of_device
        counts = measured.at_width(width, trust_width=is_width_stated)
        # One key shows whether all can be short, which saves reading the rest a second time.
        may_be_short = len(str(next(iter(measured.written)))) < width
        if may_be_short and measured.states_width and measured.least_width < width:
            notes.append(
                Doubt(
                    "ambiguous_input",
                    f"All keys have {measured.least_width} bits, and were padded with zeros to the "
                    f"{width} qubits listed. If fewer qubits were read, list those.",
                )
            )
        return counts, notes

    def __str__(self) -> str:
        known = ", known exactly" if self.model.is_exact else ""
        known += ", the mean of before and after" * bool(self.drift)
        if self.twirl is not None:
            return f"{self.twirl.width} qubits, twirled{known}"
        if isinstance(self.model, ProductModel):
            joint = listing(list(cluster) for cluster in self.clusters if len(cluster) > 1)
            kind = f"clusters {joint}" if joint else "independent"
            return f"{self.model.width} qubits, {kind}{known}"
        if self.true.width is not None:
            return f"{self.true.width} qubits, full matrix{known}"
        return f"{self.measured.size} measured x {self.true.size} true bins{known}"
