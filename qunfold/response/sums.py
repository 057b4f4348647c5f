"""The responses of several simulated samples, scaled, added and reweighted."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.response.matrix import MatrixModel, Tally

if TYPE_CHECKING:
    from qunfold.response.response import Response


def simulation_of(response: Response) -> MatrixModel:
    if not isinstance(response._model, MatrixModel) or response._true.width is not None:
        raise QunfoldError(
            "Only the responses of spectra are scaled, added, reweighted and multiplied. For "
            "qubits, add the counts of the calibrations."
        )
    return response._model


def _doubts(*responses: Response) -> tuple[str, ...]:
    return (
        Doubt(
            "no_simulated_truth",
            "A response that was scaled or added is normalised, and has no truth histogram. It "
            "counts as a flat sample of one entry a bin. Give each sample its `truth`.",
        ),
    ) * any(response._lacks_spectrum for response in responses)


def with_truth(model: MatrixModel, truth: Array) -> MatrixModel:
    """The same probabilities and purities, as if this spectrum had been simulated."""
    factors = divide(truth, model.truth)
    before, after = model.fold(model.truth), model.fold(truth)

    def times(tally: Tally, factor: Array) -> Tally:
        return Tally(factor * tally.values, factor**2 * tally.variances)

    cells, misses = times(model.cells, factors[model.columns]), times(model.misses, factors)
    return MatrixModel(
        model.rows, model.columns, cells, misses, times(model.unmatched, divide(after, before))
    )


def reweighted(response: Response, truth: Array) -> Response:
    """The same with this simulated truth. The shape inside its bins stays as it is."""
    model, fine = simulation_of(response), response._fine
    is_bad = (truth > 0) != (model.truth > 0)
    if is_bad.any() or truth.min() < 0:
        raise QunfoldError(
            "A reweighting needs a truth above zero in just the bins that the simulation fills, "
            f"and bins {response._true.name_bins(is_bad | (truth < 0))} differ. Merge them first."
        )
    if fine is not None:
        divided = fine.model.truth * divide(truth, model.truth)[fine.flat_parents]
        fine = replace(fine, model=with_truth(fine.model, divided))
    return response._with(model=with_truth(model, truth), fine=fine)


def _scaled(model: MatrixModel, factor: float) -> MatrixModel:
    tallies = (model.cells, model.misses, model.unmatched)
    cells, misses, fakes = (Tally(factor * t.values, factor**2 * t.variances) for t in tallies)
    return MatrixModel(model.rows, model.columns, cells, misses, fakes)


def scaled(response: Response, factor: float) -> Response:
    """The same with the weight of every simulated entry multiplied."""
    fine = response._fine and replace(response._fine, model=_scaled(response._fine.model, factor))
    model, notes = _scaled(simulation_of(response), factor), response._notes + _doubts(response)
    return response._with(model=model, notes=notes, fine=fine)


def _added(first: MatrixModel, second: MatrixModel) -> MatrixModel:
    def both(name: str) -> Tally:
        one, other = getattr(first, name), getattr(second, name)
        return Tally(one.values + other.values, one.variances + other.variances)

    return MatrixModel.of_arrays(
        first.spread(first.cells.values) + second.spread(second.cells.values),
        first.spread(first.cells.variances) + second.spread(second.cells.variances),
        both("misses"),
        both("unmatched"),
    )


def added(first: Response, second: Response) -> Response:
    """The response of two independent samples together."""
    models = simulation_of(first), simulation_of(second)
    second._true.check_same(first._true, "the second truth", "the first")
    second._measured.check_same(first._measured, "the second measured side", "the first")
    fine, other = first._fine, second._fine
    if fine and other and np.array_equal(fine.flat_parents, other.flat_parents):
        fine = replace(fine, model=_added(fine.model, other.model))
    else:
        fine = None
    notes = tuple(dict.fromkeys(first._notes + second._notes + _doubts(first, second)))
    total = first if first._true.has_edges else second
    has_purity = first._has_purity or second._has_purity
    return total._with(model=_added(*models), notes=notes, fine=fine, has_purity=has_purity)
