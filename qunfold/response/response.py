"""`Response`: P(measured | true), with what its bins and qubits are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import Array, divide, real_number, whole_number
from qunfold.core.binning import Binning, to_binning
from qunfold.core.errors import Doubt, QunfoldError, listing, located, warn
from qunfold.core.histogram import Histogram, HistogramLike, to_fraction
from qunfold.core.matrix_checks import ROUNDING
from qunfold.core.rebinning import to_true_bins
from qunfold.core.seeds import generator
from qunfold.readout import bits
from qunfold.readout.calibration import (
    Calibration,
    CalibrationLike,
    to_calibration,
    to_twirled_calibration,
)
from qunfold.readout.counts import Counts, CountsLike
from qunfold.readout.keys import QubitsLike, places_of, qubit_list
from qunfold.readout.model import (
    Readout,
    flip_rates,
    poor_bits,
    poor_qubit_note,
    readout_of_clusters,
    readout_of_qubits,
)
from qunfold.readout.model_error import ModelCheck
from qunfold.readout.model_fitting import ModelChoice, check_twirl, fit_readout
from qunfold.readout.shots import Shots
from qunfold.readout.twirling import error_clusters, few_masks_notes, twirled_readout
from qunfold.response import sums
from qunfold.response.chain import Chain
from qunfold.response.filling import ResponseFiller, selection_notes
from qunfold.response.fine_truth import FineTruth
from qunfold.response.from_fractions import from_fractions, purity_of
from qunfold.response.matrix import MatrixModel
from qunfold.response.measured import Measured, MeasuredLike, in_terms_of, on_bins
from qunfold.response.migration import (
    Flow,
    flow_by_side,
    from_migration,
    from_probabilities,
    to_matrix,
    to_total,
)
from qunfold.response.model import Model
from qunfold.response.qubit_product import ProductModel, is_readout, readout_of, simplest_model
from qunfold.response.rebinning import EdgesLike, edges_of, rebin


class Response:
    """P(measured | true), and how well it is known.

    Args:
        migration: simulated or calibration counts, a histogram or array [measured, true].
        truth: all generated entries, misses included. Default: the projection of `migration`.
        reco: all reconstructed entries, fakes included. Default: the projection of `migration`.
            `truth` and `reco` may have several axes, with `migration` on their flat indices.
        flow: unfold the flow bins as ordinary bins. Otherwise they count as misses and fakes.
            With "truth", only those of the truth are unfolded, as in TUnfold.
        efficiency: the share of each true bin that is in the matrix, as a histogram or TEfficiency.
        purity: the share of each measured bin that is in it, which some call the acceptance. With
            either, the matrix may be normalised in each true bin, and `truth` is then the prior.
            Beside a matrix of entries, the totals may be given too, and must agree with them.
        fake_fraction: 1 less the purity, in its place.
        variances: the sum of squared weights in each cell, for a `migration` that is an array.

    `2.0 * response + other` is the response of two samples, the first at twice its weight.
    `second @ first` is that of one effect after another.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response([[800, 100], [100, 700]], truth=[1000, 1000])
        >>> response.efficiency.round(2)
        array([0.9, 0.8])
        >>> response.fold([200, 100]).round()
        array([170.,  90.])
    """

    # The names with an underscore are for the rest of the package, and not for users.
    _model: Model
    _measured: Binning
    _true: Binning
    # What looked wrong when it was built.
    _notes: tuple[str, ...]
    # Its fakes were given as a share of each measured bin, and are removed as one.
    _has_purity: bool
    # The same simulation on finer true bins, if it came that way.
    _fine: FineTruth | None = None
    # The qubit on which each bit is read, if that was said.
    _named_qubits: tuple[int, ...] | None = None
    # It lists the qubits of a device, of which nobody has picked any yet.
    _is_of_device: bool = False
    # The qubits on which a Device took its calibration, if the user named none. They serve counts
    # that name theirs; `qubits` and `select` still count its bits from 0.
    _taken_on: tuple[int, ...] | None = None
    # The error strings of a twirled readout, of which the model is a summary.
    _twirl: Shots | None = None
    # The responses before and after the measurements, of which this is the mean.
    _drift: tuple[Response, ...] = ()
    # Its calibration was twirled or symmetrised.
    _is_flipped: bool = False
    # The calibration that its model was fitted to, which shows the model's error.
    _check: ModelCheck | None = None

    # Otherwise numpy would take `scale * response` for itself.
    __array_ufunc__ = None

    def __init__(
        self,
        migration: HistogramLike,
        *,
        truth: HistogramLike | None = None,
        reco: HistogramLike | None = None,
        flow: Flow = False,
        efficiency: HistogramLike | None = None,
        purity: HistogramLike | None = None,
        fake_fraction: HistogramLike | None = None,
        variances: HistogramLike | None = None,
    ) -> None:
        matrix = to_matrix(migration, "The migration matrix", variances)
        totals = to_total(truth, "truth"), to_total(reco, "reco")
        shares = to_fraction(purity, "The purity"), to_fraction(fake_fraction, "The fake fraction")
        fractions = to_fraction(efficiency, "The efficiency"), purity_of(*shares)
        if any(fractions):
            built = from_fractions(matrix, totals, fractions, flow)
        else:
            built = from_migration(matrix, *totals, flow)
        self._model, self._measured, self._true, self._notes, self._has_purity = built
        warn(self.warnings)

    @classmethod
    def from_probabilities(
        cls, matrix: HistogramLike, *, shots: ArrayLike | None = None
    ) -> Response:
        """Make a response from a matrix of probabilities.

        Args:
            matrix: P[measured, true]. Each column sums to that true bin's efficiency.
            shots: the entries behind each column. With None the matrix counts as exact.
        """
        response = cls._of(*from_probabilities(to_matrix(matrix, "The matrix"), shots))
        warn(response._notes)
        return response

    @classmethod
    def from_calibration(
        cls,
        counts: CalibrationLike,
        *,
        model: str | Sequence[Sequence[int]] = "auto",
        qubits: QubitsLike | None = None,
        after: CalibrationLike | None = None,
        bit_order: str = "right",
    ) -> Response:
        """Make a response from what was read when known states were prepared.

        Args:
            counts: {prepared: {measured: count}}, with bit strings as keys.
            model: "full", "per_qubit", "clusters" (those that are significant), a list of clusters
                of qubits, or "auto", which takes whichever of the first three predicts held-out
                shots best.
            qubits: the qubit on which each bit was read, bit 0 first, or {bit: qubit}.
                Default: 0, 1, 2 and so on.
            after: a second calibration, taken after the measurements. The response is then the mean
                of the two, and every result has their difference from it as the source "drift".
            bit_order: the side of a string on which bit 0 is.

        Example:
            >>> import qunfold as qu
            >>> counts = {"0": {"0": 980, "1": 20}, "1": {"0": 50, "1": 950}}
            >>> qu.Response.from_calibration(counts).matrix.round(3).tolist()
            [[0.98, 0.05], [0.02, 0.95]]
        """
        second = None if after is None else to_calibration(after, qubits, bit_order)
        return cls._of_calibration(to_calibration(counts, qubits, bit_order), model, second)

    @classmethod
    def from_twirled(
        cls,
        counts: CountsLike | CalibrationLike,
        *,
        qubits: QubitsLike | None = None,
        after: CountsLike | CalibrationLike | None = None,
        bit_order: str = "right",
    ) -> Response:
        """From the all-zero state, measured under the same twirl as the data and flipped back.

        Expectation values are then unbiased whatever correlations the readout has. The other
        arguments are as in `from_calibration`.
        """
        first = to_twirled_calibration(counts, qubits, bit_order)
        second = None if after is None else to_twirled_calibration(after, qubits, bit_order)
        return cls._of_calibration(first, "auto", second)

    @classmethod
    def from_qubits(
        cls,
        matrices: ArrayLike,
        *,
        shots: ArrayLike | None = None,
        qubits: QubitsLike | None = None,
    ) -> Response:
        """Make a response from qubits that are read independently.

        Args:
            matrices: one 2 x 2 matrix [measured, true] for each bit, bit 0 first. With a = P(1|0)
                and b = P(0|1) it is [[1 - a, b], [a, 1 - b]].
            shots: the calibration's shots for each state. With None the rates count as exact.
            qubits: as in `from_calibration`.
        """
        readout = readout_of_qubits(matrices, shots, qubits)
        return cls._of_qubits(ProductModel(readout), qubits)

    @classmethod
    def from_clusters(
        cls, matrices: Mapping[tuple[int, ...], ArrayLike], *, shots: ArrayLike | None = None
    ) -> Response:
        """From {qubits: matrix}, where a cluster's first qubit is its matrix's lowest bit.

        The response's bits are all those qubits in rising order.
        """
        readout, qubits = readout_of_clusters(matrices, shots)
        return cls._of_qubits(simplest_model(readout), qubits)

    @classmethod
    def from_events(
        cls,
        reco: ArrayLike | Sequence[ArrayLike],
        truth: ArrayLike | Sequence[ArrayLike],
        *,
        reco_edges: EdgesLike,
        truth_edges: EdgesLike,
        weights: ArrayLike | None = None,
        reco_passes: ArrayLike | None = None,
        truth_passes: ArrayLike | None = None,
        flow: Flow = False,
        reco_weights: ArrayLike | None = None,
    ) -> Response:
        """Make a response from arrays of simulated events.

        Args:
            reco, truth: each event's value on that side, or a list of such arrays, one for each
                axis.
            reco_edges, truth_edges: the bin edges, or a list of them. For ragged bins, give the
                first of two axes a list of edges for each bin of the second.
            weights: each event's weight, which counts on both sides.
            reco_passes, truth_passes: whether each event exists on that side. One that passes on
                one side only is a fake or a miss. So is one whose value is masked or None.
            flow: as in `Response`.
            reco_weights: multiply the weights on the reconstructed side alone, as scale factors do.
        """
        edges, flows = (reco_edges, truth_edges), flow_by_side(flow)
        measured, true = map(to_binning, edges, ((), ()), flows)
        filler = ResponseFiller(measured, true, has_reco_weights=reco_weights is not None)
        warn(selection_notes(reco=reco_passes, truth=truth_passes))
        filler.fill(reco, truth, weights, reco_passes, truth_passes, reco_weights)
        response = cls._of_filler(filler)
        warn(response.warnings)
        return response

    def select(self, qubits: QubitsLike) -> Response:
        """The response of counts whose bit i was read on `qubits[i]`; others are summed over.

        A qubit that was read twice is listed twice. `qubits` may also be {bit: qubit}.
        """
        wanted, known = qubit_list(qubits, may_repeat=True), self.qubits
        unknown = [qubit for qubit in wanted if qubit not in known]
        if unknown:
            raise QunfoldError(
                f"Qubit {listing(unknown)} is not in the response, which covers qubits "
                f"{listing(known, 30)}. Calibrate it, or check the list."
            )
        positions, notes = places_of(wanted, known), self._notes
        if self._taken_on not in (None, known) and set(wanted) <= set(self._taken_on or ()):
            notes += (
                Doubt(
                    "bit_order",
                    f"The calibration was taken on qubits {listing(self._taken_on or (), 30)}, but "
                    "its bits were selected as qubits 0, 1 and so on. Give from_calibration the "
                    "`qubits`.",
                ),
            )
        if self._twirl is None:
            selected = self._of_qubits(
                simplest_model(self._readout.select(positions)), wanted, notes
            )
        elif len(set(wanted)) == len(wanted):
            selected = self._of_twirl(self._twirl.of_bits(positions), wanted, notes)
        else:
            raise QunfoldError("A twirled calibration does not cover a qubit that is read twice.")
        sides = (side._with(named_qubits=known, taken_on=None) for side in self._drift)
        drift = tuple(side.select(wanted) for side in sides)
        check = self._check and self._check.select(positions)
        return selected._with(drift=drift, is_flipped=self._is_flipped, check=check)

    def rebin(self, truth: EdgesLike | None = None, measured: EdgesLike | None = None) -> Response:
        """The response on wider bins, whose edges must be among the present ones.

        With several axes, give a list of edges for each, or None for one that stays; for
        ragged bins, the first gets a list for each bin of the second. True entries
        that the new edges cut off become fakes, and measured ones become misses; with flow bins,
        they go into those. The finer true bins are remembered, so that the non-closure covers the
        shape inside the wider ones.
        """
        return rebin(self, truth, measured)

    def reweighted(self, truth: MeasuredLike) -> Response:
        """The same probabilities and purities, as if this truth had been simulated.

        That changes the prior. For another generator's effect on the migrations, reweight a
        response on finer true bins, and then `rebin` it.
        """
        return sums.reweighted(self, on_bins(truth, self._true, "The truth").values)

    @property
    def qubits(self) -> tuple[int, ...]:
        """The qubit on which each bit is read, bit 0 first."""
        return self._named_qubits or tuple(range(self._readout.width))

    @property
    def clusters(self) -> tuple[tuple[int, ...], ...]:
        """The groups of qubits that are modelled together."""
        names = self.qubits
        return tuple(tuple(names[bit] for bit in factor.bits) for factor in self._readout.factors)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of measured and of true bins."""
        return self._model.shape

    @property
    def matrix(self) -> Array:
        """P[measured, true] as an array."""
        return self._model.matrix

    @property
    def truth(self) -> Array:
        """All generated entries of each true bin."""
        return self._model.truth

    @property
    def reco(self) -> Array:
        """All reconstructed entries of each measured bin."""
        return self._model.reco.copy()

    @property
    def fakes(self) -> Array:
        """The reconstructed entries that have no true partner."""
        return self._model.fakes.copy()

    @property
    def efficiency(self) -> Array:
        """The share of each true bin that is measured anywhere."""
        return self._model.efficiency.copy()

    @property
    def stability(self) -> Array:
        """Of each true bin's measured entries, the share that stays within its range."""
        return divide(self._staying()[0], self.truth * self.efficiency)

    @property
    def purity(self) -> Array:
        """Of the matched entries measured within each true bin's range, the share born there."""
        return divide(*self._staying())

    def _staying(self) -> tuple[Array, Array]:
        counts = to_true_bins(self._measured, self._true) @ (self.matrix * self.truth)
        return np.diagonal(counts), counts.sum(axis=1)

    @property
    def condition_number(self) -> float:
        """How much inversion can amplify a relative error."""
        return self._model.condition_number

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What looked wrong when the response was built, and what is wrong with its bins now."""
        return (*self._notes, *self._efficiency_notes(), *self._cluster_notes)

    def fold(self, truth: MeasuredLike) -> Array:
        """The expected measurement of a truth, as a flat array and without fakes."""
        if isinstance(truth, np.ndarray) and truth.shape == (self.shape[1],):
            return self._model.fold(np.asarray(truth, dtype=np.float64))
        return self._model.fold(on_bins(truth, self._true, "The truth").values)

    def replica(self, seed: int = 0) -> Response:
        """The response that another calibration or simulation of the same size might give."""
        rng = generator(whole_number(seed, "seed", least=0))
        if self._twirl is not None:
            drawn = rng.multinomial(round(self._twirl.counts.sum()), self._twirl.shares)
            errors = Shots(self._twirl.rows, drawn.astype(np.float64))
            readout = twirled_readout(errors, [factor.bits for factor in self._readout.factors])
            return self._with(model=ProductModel(readout), twirl=errors)
        if self._fine is None:
            return self._with(model=self._model.replica(rng), check=None)
        fine = replace(self._fine, model=self._fine.model.replica(rng))
        return self._with(model=fine.reported(), fine=fine)

    def __mul__(self, factor: float) -> Response:
        return sums.scaled(self, real_number(factor, "A response's scale"))

    __rmul__ = __mul__

    def __add__(self, other: Response) -> Response:
        return sums.added(self, to_response(other))

    def __radd__(self, other: Response | int) -> Response:
        # `sum` starts from 0.
        return self if other == 0 else self + cast(Response, other)

    def __matmul__(self, first: Response) -> Response:
        models = sums.simulation_of(self), sums.simulation_of(to_response(first))
        first._measured.check_same(
            self._true, "what the right one measures", "the left one's truth"
        )
        notes = tuple(dict.fromkeys(first._notes + self._notes))
        has_purity = self._has_purity or first._has_purity
        return self._of(Chain.of(*models), self._measured, first._true, notes, has_purity)

    def __repr__(self) -> str:
        return f"<Response of {self._described}>"

    @classmethod
    def _of(
        cls,
        model: Model,
        measured: Binning,
        true: Binning,
        notes: tuple[str, ...] = (),
        has_purity: bool = False,
        **more: object,
    ) -> Response:
        made = cls.__new__(cls)
        made._model, made._measured, made._true = model, measured, true
        made._notes, made._has_purity = notes, has_purity
        vars(made).update({f"_{name}": value for name, value in more.items()})
        return made

    def _with(self, **changes: object) -> Response:
        """A copy with other fields, which are named without their underscore."""
        kept: dict[str, Any] = {name[1:]: getattr(self, name) for name in Response.__annotations__}
        kept.update(changes)
        return self._of(**kept)

    @classmethod
    def _of_filler(cls, filler: ResponseFiller) -> Response:
        return cls._of(*filler.build()).rebin(edges_of(filler.reported))

    @classmethod
    def _of_qubits(
        cls, model: Model, qubits: QubitsLike | None, notes: Sequence[str] = ()
    ) -> Response:
        """A response whose bins are bit strings."""
        width = model.shape[0].bit_length() - 1
        names = None if qubits is None else qubit_list(qubits, width, may_repeat=True)
        states = Binning.of_bits(width)
        return cls._of(model, states, states, tuple(notes), named_qubits=names)

    @classmethod
    def _of_device(
        cls,
        matrices: ArrayLike,
        shots: ArrayLike | None,
        qubits: Sequence[int] | None,
        notes: Sequence[str] = (),
    ) -> Response:
        """From a file's 2 x 2 matrix for each qubit of a device."""
        model = ProductModel(readout_of_qubits(matrices, shots, qubits))
        return cls._of_qubits(model, qubits, notes)._with(is_of_device=True)

    @classmethod
    def _of_calibration(
        cls, calibration: Calibration, model: ModelChoice, after: Calibration | None = None
    ) -> Response:
        """The readout model of a calibration, or of the mean of two."""
        if after is not None:
            mean = cls._of_calibration(calibration.joined(after), model)
            named = (replace(taken, qubits=mean._named_qubits) for taken in (calibration, after))
            same = "auto" if mean._twirl else mean.clusters
            return mean._with(drift=tuple(cls._of_calibration(taken, same) for taken in named))
        if calibration.twirl is None or (model != "auto" and calibration.prepared.any()):
            readout, notes = fit_readout(calibration, model)
            response = cls._of_qubits(simplest_model(readout), calibration.qubits, notes)
            response = response._with(check=ModelCheck.of(calibration, model == "auto"))
        else:
            check_twirl(calibration, model)
            notes = few_masks_notes(calibration.twirl)
            response = cls._of_twirl(calibration.twirl, calibration.qubits, notes)
        return response._with(taken_on=calibration.taken_on, is_flipped=calibration.is_flipped)

    @classmethod
    def _of_twirl(
        cls, errors: Shots, qubits: QubitsLike | None, notes: Sequence[str] = ()
    ) -> Response:
        """The readout that gave these strings for the all-zero state, under a twirl."""
        model = ProductModel(twirled_readout(errors, error_clusters(errors)[0]))
        return cls._of_qubits(model, qubits, notes)._with(twirl=errors)

    @cached_property
    def _readout(self) -> Readout:
        """The response as clusters of qubits. It is an error if it is not one of qubits."""
        return readout_of(self._model)

    @property
    def _lacks_spectrum(self) -> bool:
        """Whether it came as the probabilities of a spectrum, without a simulated truth."""
        return self._true.width is None and bool(np.allclose(self._model.truth, 1.0, 1e-9, 0))

    @cached_property
    def _cluster_notes(self) -> list[str]:
        """What the clusters leave out of a twirl. Observables do not go through them."""
        left_out = [] if self._twirl is None else error_clusters(self._twirl)[1]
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
        model = self._model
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
                f"The true bins {self._true.name_bins(is_odd)} have an efficiency outside 0 to 1, "
                "or no positive truth, so their results mean nothing. If their weights cancel, "
                "merge them with their neighbours, or simulate more events.",
                is_odd,
            )
        ]

    def _matched_to(self, measured: Measured) -> Response:
        """The response of the qubits on which counts were read, if they say."""
        if isinstance(measured, Counts) and measured.qubits not in (None, self._named_qubits):
            named = self._with(named_qubits=self._taken_on or self._named_qubits, taken_on=None)
            return named.select(measured.qubits or ())
        return self

    def _aligned(self, measured: Measured, what: str) -> Measured:
        """Further counts that name their qubits, in the order of this response's."""
        if not isinstance(measured, Counts) or measured.qubits is None:
            return measured
        with located(what):
            return measured.on_qubits(self._taken_on or self.qubits)

    @cached_property
    def _flip_rates(self) -> Array | None:
        """For each bit P(1|0), P(0|1) and their uncertainty; None unless these can be qubits."""
        return flip_rates(self._readout) if is_readout(self._model) else None

    def _check_qubits(self, positions: Sequence[int] | None = None) -> list[str]:
        """Refuse a dead qubit among the given bits, and name those that are nearly dead."""
        rates = self._flip_rates
        if rates is None:
            return []
        poor = (bit for bit in poor_bits(rates) if positions is None or bit in positions)
        return [poor_qubit_note(self.qubits[bit], *rates[bit]) for bit in poor]

    def _bit_counts(self, measured: Measured) -> tuple[bits.BitCounts, list[str]]:
        """A measurement as strings of this response's width, and what had to be assumed."""
        width, notes = self._measured.bit_width(), list[str]()
        measured = in_terms_of(measured, Binning.of_bits(width), "The measured histogram")
        if isinstance(measured, Histogram):
            limits.check_vector_qubits(width, "An array of counts")
            vector = on_bins(measured, self._measured, "The measured histogram").values
            measured = Counts.of_bits(bits.BitCounts.of_vector(vector))
        is_width_stated = self._named_qubits is not None and not self._is_of_device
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

    @property
    def _described(self) -> str:
        known = ", known exactly" if self._model.is_exact else ""
        known += ", the mean of before and after" * bool(self._drift)
        if self._twirl is not None:
            return f"{self._twirl.width} qubits, twirled{known}"
        if isinstance(self._model, ProductModel):
            joint = listing(list(cluster) for cluster in self.clusters if len(cluster) > 1)
            kind = f"clusters {joint}" if joint else "independent"
            return f"{self._model.width} qubits, {kind}{known}"
        if self._true.width is not None:
            return f"{self._true.width} qubits, full matrix{known}"
        return f"{self._measured.size} measured x {self._true.size} true bins{known}"


def to_response(source: object) -> Response:
    """The argument itself, if it is a response."""
    if isinstance(source, Response):
        return source
    raise QunfoldError(
        f"The response must be a Response, not {type(source).__name__}. Build one with "
        "Response(...), Response.from_probabilities, Response.from_calibration or "
        "read_response."
    )
