"""The public `Response`, and the one way in from it to the typed value that it holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, divide, real_number, whole_number
from qunfold.core.errors import QunfoldError, warn
from qunfold.core.seeds import generator
from qunfold.histograms.conversion import to_fraction
from qunfold.histograms.histogram import HistogramLike
from qunfold.histograms.ragged import to_binning
from qunfold.histograms.rebinning import to_true_bins
from qunfold.measured import MeasuredLike, on_bins
from qunfold.readout.calibration import CalibrationLike, to_calibration, to_twirled_calibration
from qunfold.readout.counts import CountsLike
from qunfold.readout.matrices import readout_of_clusters, readout_of_qubits
from qunfold.response import sums
from qunfold.response.binned import BinnedResponse
from qunfold.response.filling import ResponseFiller
from qunfold.response.flow import Flow, flow_by_side
from qunfold.response.fractions import from_fractions
from qunfold.response.migration import from_migration, from_probabilities, to_matrix, to_total
from qunfold.response.product import ProductModel, simplest_model
from qunfold.response.rebinning import EdgesLike, rebin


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

    `2.0 * response + other` is the response of two samples, the first at twice its weight.
    """

    # Otherwise numpy would take `scale * response` for itself.
    __array_ufunc__ = None

    def __init__(
        self,
        migration: HistogramLike | BinnedResponse,
        *,
        truth: HistogramLike | None = None,
        reco: HistogramLike | None = None,
        flow: Flow = False,
        efficiency: HistogramLike | None = None,
        purity: HistogramLike | None = None,
    ) -> None:
        if isinstance(migration, BinnedResponse):
            self._binned = migration
            return
        matrix = to_matrix(migration, "The migration matrix")
        totals = to_total(truth, "truth"), to_total(reco, "reco")
        fractions = to_fraction(efficiency, "The efficiency"), to_fraction(purity, "The purity")
        if any(fractions):
            self._binned = from_fractions(matrix, totals, fractions, flow)
        else:
            self._binned = from_migration(matrix, *totals, flow)
        warn(self._binned.warnings)

    @classmethod
    def from_probabilities(
        cls, matrix: HistogramLike, *, shots: ArrayLike | None = None
    ) -> Response:
        """Make a response from a matrix of probabilities.

        Args:
            matrix: P[measured, true]. Each column sums to that true bin's efficiency.
            shots: the entries behind each column. With None the matrix counts as exact.
        """
        return cls(from_probabilities(to_matrix(matrix, "The matrix"), shots))

    @classmethod
    def from_calibration(
        cls,
        counts: CalibrationLike,
        *,
        model: str | Sequence[Sequence[int]] = "auto",
        qubits: Sequence[int] | None = None,
        after: CalibrationLike | None = None,
    ) -> Response:
        """Make a response from what was read when known states were prepared.

        Args:
            counts: {prepared: {measured: count}}, with bit strings as keys.
            model: "full", "per_qubit", "clusters" (those that are significant), a list of clusters
                of qubits, or "auto", which takes whichever of the first three predicts held-out
                shots best.
            qubits: the qubit on which each bit was read, bit 0 first. Default: 0, 1, 2 and so on.
            after: a second calibration, taken after the measurements. The response is then the mean
                of the two, and every result has their difference from it as the source "drift".
        """
        second = None if after is None else to_calibration(after, qubits)
        return cls(BinnedResponse.of_calibration(to_calibration(counts, qubits), model, second))

    @classmethod
    def from_twirled(
        cls,
        counts: CountsLike | CalibrationLike,
        *,
        qubits: Sequence[int] | None = None,
        after: CountsLike | CalibrationLike | None = None,
    ) -> Response:
        """From the all-zero state, measured under the same twirl as the data and flipped back.

        Expectation values are then unbiased whatever correlations the readout has. `qubits` and
        `after` are as in `from_calibration`.
        """
        first = to_twirled_calibration(counts, qubits)
        second = None if after is None else to_twirled_calibration(after, qubits)
        return cls(BinnedResponse.of_calibration(first, "auto", second))

    @classmethod
    def from_qubits(
        cls,
        matrices: ArrayLike,
        *,
        shots: ArrayLike | None = None,
        qubits: Sequence[int] | None = None,
    ) -> Response:
        """Make a response from qubits that are read independently.

        Args:
            matrices: one 2 x 2 matrix [measured, true] for each bit, bit 0 first. With a = P(1|0)
                and b = P(0|1) it is [[1 - a, b], [a, 1 - b]].
            shots: the calibration's shots for each state. With None the rates count as exact.
            qubits: as in `from_calibration`.
        """
        readout = readout_of_qubits(matrices, shots, qubits)
        return cls(BinnedResponse.of_qubits(ProductModel(readout), qubits))

    @classmethod
    def from_clusters(
        cls, matrices: Mapping[tuple[int, ...], ArrayLike], *, shots: ArrayLike | None = None
    ) -> Response:
        """From {qubits: matrix}, where a cluster's first qubit is its matrix's lowest bit.

        The response's bits are all those qubits in rising order.
        """
        readout, qubits = readout_of_clusters(matrices, shots)
        return cls(BinnedResponse.of_qubits(simplest_model(readout), qubits))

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
                one side only is a fake or a miss.
            flow: as in `Response`.
            reco_weights: multiply the weights on the reconstructed side alone, as scale factors do.
        """
        edges, flows = (reco_edges, truth_edges), flow_by_side(flow)
        measured, true = map(to_binning, edges, ((), ()), flows)
        filler = ResponseFiller(measured, true, has_reco_weights=reco_weights is not None)
        filler.fill(reco, truth, weights, reco_passes, truth_passes, reco_weights)
        response = cls(filler.build())
        warn(response.warnings)
        return response

    def select(self, qubits: Sequence[int]) -> Response:
        """The response of counts whose bit i was read on `qubits[i]`; others are summed over.

        A qubit that was read twice is listed twice.
        """
        return type(self)(self._binned.select(qubits))

    def rebin(self, truth: EdgesLike | None = None, measured: EdgesLike | None = None) -> Response:
        """The response on wider bins, whose edges must be among the present ones.

        With several axes, give a list of edges for each, or None for one that stays; for
        ragged bins, the first gets a list for each bin of the second. True entries
        that the new edges cut off become fakes, and measured ones become misses; with flow bins,
        they go into those. The finer true bins are remembered, so that the non-closure covers the
        shape inside the wider ones.
        """
        return type(self)(rebin(self._binned, truth, measured))

    @property
    def qubits(self) -> tuple[int, ...]:
        """The qubit on which each bit is read, bit 0 first."""
        return self._binned.qubits

    @property
    def clusters(self) -> tuple[tuple[int, ...], ...]:
        """The groups of qubits that are modelled together."""
        return self._binned.clusters

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of measured and of true bins."""
        return self._binned.model.shape

    @property
    def matrix(self) -> Array:
        """P[measured, true] as an array."""
        return self._binned.model.matrix

    @property
    def truth(self) -> Array:
        """All generated entries of each true bin."""
        return self._binned.model.truth

    @property
    def reco(self) -> Array:
        """All reconstructed entries of each measured bin."""
        return self._binned.model.reco.copy()

    @property
    def fakes(self) -> Array:
        """The reconstructed entries that have no true partner."""
        return self._binned.model.fakes.copy()

    @property
    def efficiency(self) -> Array:
        """The share of each true bin that is measured anywhere."""
        return self._binned.model.efficiency.copy()

    @property
    def stability(self) -> Array:
        """Of each true bin's measured entries, the share that stays within its range."""
        return divide(self._staying()[0], self.truth * self.efficiency)

    @property
    def purity(self) -> Array:
        """Of the matched entries measured within each true bin's range, the share born there."""
        return divide(*self._staying())

    def _staying(self) -> tuple[Array, Array]:
        counts = to_true_bins(self._binned.measured, self._binned.true) @ (self.matrix * self.truth)
        return np.diagonal(counts), counts.sum(axis=1)

    @property
    def condition_number(self) -> float:
        """How much inversion can amplify a relative error."""
        return self._binned.model.condition_number

    @property
    def warnings(self) -> tuple[str, ...]:
        """What looked wrong when the response was built."""
        return self._binned.warnings

    def fold(self, truth: MeasuredLike) -> Array:
        """The expected measurement of a truth, as a flat array and without fakes."""
        if isinstance(truth, np.ndarray) and truth.shape == (self.shape[1],):
            return self._binned.model.fold(np.asarray(truth, dtype=np.float64))
        return self._binned.model.fold(on_bins(truth, self._binned.true, "The truth").values)

    def replica(self, seed: int = 0) -> Response:
        """The response that another calibration or simulation of the same size might give."""
        return type(self)(self._binned.replica(generator(whole_number(seed, "seed", least=0))))

    def __mul__(self, factor: float) -> Response:
        return type(self)(sums.scaled(self._binned, real_number(factor, "A response's scale")))

    __rmul__ = __mul__

    def __add__(self, other: Response) -> Response:
        return type(self)(sums.added(self._binned, to_response(other)))

    def __radd__(self, other: Response | int) -> Response:
        # `sum` starts from 0.
        return self if other == 0 else self + cast(Response, other)

    def __repr__(self) -> str:
        return f"<Response of {self._binned}>"


def to_response(source: object) -> BinnedResponse:
    """The one way in for a response."""
    if isinstance(source, Response):
        return source._binned  # noqa: SLF001 (the class is this module's own)
    raise QunfoldError(
        f"The response must be a Response, not {type(source).__name__}. Build one with "
        "Response(...), Response.from_probabilities, Response.from_calibration or "
        "read_response."
    )
