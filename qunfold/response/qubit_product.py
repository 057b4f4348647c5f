"""The response of qubits, seen as vectors over all their states."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Rng, read_only
from qunfold.core.errors import QunfoldError
from qunfold.core.matrix_checks import ROUNDING
from qunfold.readout.model import Factor, Mode, Readout
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Derivative, Model

_LIGHT_BITS = 6
# The diagonal dominates if each state is read rightly this many times as often as it is read as any
# one other, and in this share of its shots at least.
_DOMINANT_ODDS, _DOMINANT_SHARE = 3.0, 0.2

_READOUTS: WeakKeyDictionary[Model, Readout] = WeakKeyDictionary()


class ProductModel(Model):
    """A readout of several clusters."""

    def __init__(self, readout: Readout) -> None:
        self.readout, self.width = readout, readout.width
        self.shape = (2**self.width, 2**self.width)
        self.is_exact = readout.is_exact

    def fold(self, truth: Array) -> Array:
        return self.readout.fold(truth)

    def backfold(self, measured: Array) -> Array:
        return self.readout.backfold(measured)

    def replica(self, rng: Rng) -> ProductModel:
        return ProductModel(self.readout.replica(rng))

    @cached_property
    def has_fakes(self) -> bool:
        return False

    @cached_property
    def condition_number(self) -> float:
        return self.readout.condition_number

    @cached_property
    def matrix(self) -> Array:
        limits.check_matrix_qubits(self.width, "This")
        return read_only(np.ascontiguousarray(self.fold(np.eye(self.shape[0]))))

    def _constant(self, value: float) -> Array:
        limits.check_vector_qubits(self.width, "This")
        return np.broadcast_to(value, self.shape[0])

    @property
    def truth(self) -> Array:
        return self._constant(1.0)

    @property
    def fakes(self) -> Array:
        return self._constant(0.0)

    @cached_property
    def efficiency(self) -> Array:
        return self._constant(1.0)

    @cached_property
    def _kept_modes(self) -> list[Mode] | None:
        """Those of small clusters, which take longer to build than to apply."""
        is_light = max(len(factor.bits) for factor in self.readout.factors) <= _LIGHT_BITS
        return list(self.readout.modes()) if is_light else None

    def covariance(self, derivative: Derivative) -> Array:
        kinds = (derivative.folded, Mode.fold), (derivative.backfolded, Mode.backfold)
        vectors = [np.array([vector for _, vector in terms]).T for terms, _ in kinds]
        # One mode at a time, since that of a large cluster takes megabytes.
        moved = [
            [
                multiply(mode, columns)
                for (terms, multiply), columns in zip(kinds, vectors, strict=True)
                if terms
            ]
            for mode in self.readout.modes()
        ]
        shifts = np.zeros((len(derivative.folded[0][0]), len(moved)))
        for (terms, _), of_kind in zip(kinds, zip(*moved, strict=True), strict=False):
            stacked = np.array(of_kind)
            for place, (matrix, _) in enumerate(terms):
                shifts += matrix @ stacked[:, :, place].T
        return shifts @ shifts.T

    def fold_shifts(self, truth: Array) -> Array:
        """How R @ truth moves with each independent one-sigma shift, as columns."""
        shifts = [mode.fold(truth) for mode in self._kept_modes or self.readout.modes()]
        return np.reshape(shifts, (-1, len(truth))).T

    def fold_covariance(self, truth: Array) -> Array:
        shifts = self.fold_shifts(truth)
        return np.asarray(shifts @ shifts.T)

    def fold_variance(self, truth: Array) -> Array:
        return np.asarray((self.fold_shifts(truth) ** 2).sum(axis=1))


def simplest_model(readout: Readout) -> Model:
    """A readout of one cluster, with its bits in order, is a full matrix."""
    factor, *others = readout.factors
    if others:
        return ProductModel(readout)
    variances = factor.counts * (factor.shots is not None)
    return MatrixModel.of_arrays(factor.counts, variances, fixed_shots=True)


def is_readout(model: Model) -> bool:
    """Whether a response can be that of qubits: 2^n states, each always read as one of them."""
    if isinstance(model, ProductModel):
        return True
    size = model.shape[0]
    is_square = model.shape[1] == size > 1 and not size & (size - 1)
    return is_square and np.abs(model.efficiency - 1).max() < ROUNDING and not model.has_fakes


def readout_of(model: Model) -> Readout:
    """Any response of qubits as a readout, be it of one cluster."""
    if isinstance(model, ProductModel):
        return model.readout
    assert isinstance(model, MatrixModel)
    if model in _READOUTS:
        return _READOUTS[model]
    if not is_readout(model):
        raise QunfoldError(
            "This needs a readout response: 2^n x 2^n, every state calibrated, and no misses or "
            "fakes. Build one with Response.from_calibration or Response.from_qubits."
        )
    shots = None if model.is_exact else model.truth**2 / model.column_sums(model.cells.variances)
    width = model.shape[0].bit_length() - 1
    return _READOUTS.setdefault(model, Readout([Factor(tuple(range(width)), model.matrix, shots)]))


def is_diagonally_dominant(model: Model) -> bool:
    """Whether it is that of working qubits, which hardly tie one state's result to another's."""
    if not is_readout(model):
        return False
    share, odds = readout_of(model).dominance
    return share >= _DOMINANT_SHARE and odds >= _DOMINANT_ODDS
