"""Filling spectra and responses from arrays of events."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qunfold.core import limits
from qunfold.core.arrays import Array, Mask, divide
from qunfold.core.binning import Axis, Binning, flat_index, to_axis
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.response.matrix import MatrixModel, Tally
from qunfold.response.migration import Migration

# True bins are divided into as many parts, up to four an axis, as keep their number below this.
# The non-closure then takes under a second.
_MOST_DIVIDED_BINS = 400
# An event passes on neither side, on the reconstructed one, on the true one, or on both.
_STATES = 4

# One number for each event, in whatever type the user or the tree has.
Column: TypeAlias = NDArray[Any]


def _present(values: Any) -> tuple[Column, Mask | None]:
    """The numbers, and where they are there: None if none is masked or missing."""
    if hasattr(values, "layout"):
        with suppress(ValueError):
            values = values.to_numpy(allow_missing=True)
    if not np.ma.isMaskedArray(values):
        with suppress(ValueError):
            values = np.asarray(values)
        if not isinstance(values, np.ndarray) or values.dtype.kind != "O":
            return values, None
        with suppress(ValueError, TypeError):
            is_none = np.array([value is None for value in values])
            values = np.ma.array(np.where(is_none, 0, values).astype(np.float64), mask=is_none)
    return np.ma.filled(values, 0), ~np.ma.getmaskarray(values)


def _checked(values: ArrayLike, passes: Mask | None, what: str, events: int) -> Column:
    """A masked entry is 0, and is refused where the event passes."""
    array, is_there = _present(values)
    if getattr(array, "shape", None) != (events,) or array.dtype.kind not in "biuf":
        raise QunfoldError(f"{what} must be one number for each of the {events} events.")
    if is_there is not None and passes is not None and (passes & ~is_there).any():
        raise QunfoldError(
            f"{what} is masked or missing for {(passes & ~is_there).sum()} selected events. Fill "
            "it in, or leave those events out in the selection."
        )
    if not np.isfinite(array.sum()):
        bad = ~np.isfinite(array) if passes is None else ~np.isfinite(array) & passes
        if bad.any():
            raise QunfoldError(
                f"{what} is NaN or infinite for {bad.sum()} selected events, or lies past the end "
                "of a list. Mend it, or leave those events out in the selection."
            )
    return array


def filling_axes(binning: Binning) -> tuple[Axis, ...]:
    """Its own axes or, for ragged bins, one that counts them."""
    return binning.axes or (to_axis(np.arange(binning.size + 1)),)


def checked_weights(weights: ArrayLike, passes: Mask) -> Column:
    """Weights that are finite wherever they count."""
    return _checked(weights, passes, "The weight", len(passes))


class SpectrumFiller:
    """A weighted histogram with flow bins, and one more axis for whether each event passes."""

    def __init__(self, *binnings: Binning, states: int = 2) -> None:
        import boost_histogram as bh

        self.binnings = binnings
        status = bh.axis.Integer(0, states, underflow=False, overflow=False)
        numeric = [
            bh.axis.Variable(axis.edges) for binning in binnings for axis in filling_axes(binning)
        ]
        self.histogram = bh.Histogram(*numeric, status, storage=bh.storage.Weight())

    def fill_columns(
        self, sides: Sequence[Sequence[Column]], weights: ArrayLike | None, status: Column
    ) -> None:
        """Add checked events, with their columns for each of the binnings."""
        columns: list[Column] = []
        for binning, of_side in zip(self.binnings, sides, strict=True):
            columns += [flat_index(binning, of_side)] if binning.blocks else of_side
        if weights is not None:
            weights = checked_weights(weights, status > 0)
        self.histogram.fill(*columns, status, weight=weights)

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return int(self.histogram.view(flow=True).nbytes)

    def add(self, other: Self) -> None:
        """Add the events of another file."""
        self.histogram += other.histogram

    def contents(self) -> Array:
        """[axes with flow..., status, value or variance]."""
        view: Any = self.histogram.view(flow=True)
        return np.stack([view["value"], view["variance"]], axis=-1)


def selection_notes(**selections: ArrayLike | None) -> list[str]:
    """A warning for each selection that holds more than yes and no, as indices or weights do."""
    given = {side: _present(passes)[0] for side, passes in selections.items() if passes is not None}
    return [
        Doubt(
            "ambiguous_input",
            f"The {side} selection holds other numbers than 0 and 1, and every event passes where "
            "it is not 0. If those are indices or weights, give True or False for each event.",
        )
        for side, passes in given.items()
        if isinstance(passes, np.ndarray)
        and passes.dtype != bool
        and not np.isin(passes, (0, 1)).all()
    ]


def checked_side(
    values: Any, passes: ArrayLike | None, axes: int, side: str
) -> tuple[list[Column], Mask]:
    """One array an axis, and whether each event passes. One without a value does not."""
    columns = [values] if axes == 1 and not (len(values) and np.ndim(values[0])) else list(values)
    if len(columns) != axes:
        raise QunfoldError(f"The {side} side has {axes} axes, but {len(columns)} arrays of values.")
    events = len(columns[0])
    if passes is None:
        passes = np.ones(events, dtype=bool)
    selected = _checked(passes, None, f"The {side} selection", events).astype(bool, copy=False)
    for _, is_there in map(_present, columns):
        if is_there is not None and is_there.shape == selected.shape:
            selected = selected & is_there
    return [_checked(c, selected, f"The {side} value", events) for c in columns], selected


def _divided(binning: Binning) -> Binning:
    """Each true bin in equal parts, so that the shape inside bins can be varied."""
    axes = len(binning.axes) or 1
    bins = Binning.of_axes(binning.axes).size if binning.axes else binning.size
    parts = next((n for n in (4, 3, 2) if bins * n**axes <= _MOST_DIVIDED_BINS), 1)

    def divided(axis: Axis) -> Axis:
        places = np.arange(parts * (len(axis.edges) - 1) + 1) / parts
        edges = np.interp(places, np.arange(len(axis.edges)), axis.edges)
        return replace(axis, edges=tuple(edges.tolist()))

    if binning.axes:
        return Binning.of_axes(map(divided, binning.axes), binning.flow)
    blocks = (
        replace(block, axes=(divided(block.axes[0]), block.axes[1])) for block in binning.blocks
    )
    return Binning.of_blocks(blocks)


class ResponseFiller(SpectrumFiller):
    """Cells, misses and fakes in one histogram, so that each event is binned once.

    With reco weights there are three such: of the weights alone, of their products with the reco
    weights, and of the differences between the two.
    """

    def __init__(self, reco: Binning, truth: Binning, *, has_reco_weights: bool = False) -> None:
        limits.check_matrix(reco.size, truth.size)
        self.reco, self.reported, self.truth = reco, truth, _divided(truth)
        super().__init__(reco, self.truth, states=_STATES * (3 if has_reco_weights else 1))

    def fill(
        self,
        reco: ArrayLike | Sequence[ArrayLike],
        truth: ArrayLike | Sequence[ArrayLike],
        weights: ArrayLike | None,
        reco_passes: ArrayLike | None,
        truth_passes: ArrayLike | None,
        reco_weights: ArrayLike | None = None,
    ) -> None:
        """Add events. Values on a side that an event fails are not looked at."""
        reco_columns, is_reco = checked_side(reco, reco_passes, len(self.reco.titles), "reco")
        true_columns, is_true = checked_side(truth, truth_passes, len(self.truth.titles), "truth")
        if len(is_reco) != len(is_true):
            raise QunfoldError(f"There are {len(is_reco)} reco but {len(is_true)} truth values.")
        sides, status = (
            (reco_columns, true_columns),
            is_reco.view(np.uint8) + 2 * is_true.view(np.uint8),
        )
        self.fill_columns(sides, weights, status)
        if reco_weights is not None:
            factors = _checked(reco_weights, is_reco, "The reco weight", len(status))
            plain = np.where(is_reco, 1.0 if weights is None else _present(weights)[0], 0.0)
            scaled = plain * np.where(is_reco, factors, 0.0)
            self.fill_columns(sides, scaled, status + _STATES)
            self.fill_columns(sides, plain - scaled, status + 2 * _STATES)

    def build(self) -> Migration:
        """On the divided true bins. Without flow bins, a value out of range counts as absent."""
        rows, columns = _kept_bins(self.reco), _kept_bins(self.truth)
        contents = self.contents().reshape((len(rows), len(columns), -1, 2), order="F")
        plain, *weighted = (
            _sorted(contents[:, :, start : start + _STATES], rows, columns)
            for start in range(0, contents.shape[2], _STATES)
        )
        cells, misses, fakes = weighted[0] if weighted else plain
        if not cells.any():
            raise QunfoldError("No event passes on both sides. Check the selections and ranges.")
        if weighted:
            misses = _misses_beside(
                plain[1], *(parts[0].sum(axis=0) for parts in (plain, *weighted))
            )
        model = MatrixModel.of_arrays(
            cells[..., 0], cells[..., 1], Tally(*misses.T), Tally(*fakes.T)
        )
        return Migration(model, self.reco, self.truth)


def _sorted(contents: Array, rows: Mask, columns: Mask) -> tuple[Array, Array, Array]:
    """Cells, misses and fakes."""
    reco_only, truth_only, both = (contents[:, :, status] for status in (1, 2, 3))
    misses = (truth_only.sum(axis=0) + both[~rows].sum(axis=0))[columns]
    fakes = (reco_only.sum(axis=1) + both[:, ~columns].sum(axis=1))[rows]
    return both[rows][:, columns], misses, fakes


def _misses_beside(misses: Array, plain: Array, scaled: Array, difference: Array) -> Array:
    """The misses, with what the reco weights have taken from the cells of each true bin.

    An event is then partly in a cell and partly a miss. The two are kept as independent, so the
    misses get the variance with which the efficiency has its true one.
    """
    efficiency = divide(scaled[:, 0], misses[:, 0] + plain[:, 0])
    shared = (plain[:, 1] - scaled[:, 1] - difference[:, 1]) / 2
    variances = misses[:, 1] + difference[:, 1] + 2 * shared * (1 - divide(1.0, efficiency))
    return np.column_stack([misses[:, 0] + difference[:, 0], variances.clip(0)])


def _kept_bins(binning: Binning) -> Mask:
    """Among the flat bins with flow, those that are ordinary bins."""
    inside = np.ones(Binning.of_axes(filling_axes(binning)).shape, dtype=bool)
    return np.pad(inside, 1, constant_values=binning.flow).ravel(order="F")
