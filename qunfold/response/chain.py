"""One response after another, as a detector's after a background's fluctuations."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from qunfold.core.arrays import Array, Rng, divide
from qunfold.response.matrix import MatrixModel, Tally
from qunfold.response.model import Derivative


@dataclass(frozen=True, eq=False)
class Chain(MatrixModel):
    """The product of two matrices, whose statistics are those of the two simulations.

    Its own cells carry the variances alone. They serve where it is rebinned, scaled or added.
    """

    first: MatrixModel = field(kw_only=True)
    second: MatrixModel = field(kw_only=True)

    @classmethod
    def of(cls, second: MatrixModel, first: MatrixModel) -> Chain:
        """With the first's truth. The second's fakes are scaled to what the first passes on."""
        matched = first.spread(first.cells.values)
        cells = second.matrix @ matched
        variances = second.matrix**2 @ first.spread(first.cells.variances)
        variances += second.spread(second.cells.variances) @ divide(matched.T, second.truth).T ** 2
        scale = first.reco.sum() / second.truth.sum()
        fakes = Tally(
            second.fold(first.fakes) + scale * second.fakes,
            second.matrix**2 @ first.unmatched.variances + scale**2 * second.unmatched.variances,
        )
        lost = (1 - second.efficiency) ** 2 @ first.spread(first.cells.variances)
        misses = Tally(first.truth - cells.sum(axis=0), first.misses.variances + lost)
        whole = MatrixModel.of_arrays(cells, variances, misses, fakes)
        return cls(
            whole.rows, whole.columns, whole.cells, misses, fakes, first=first, second=second
        )

    def replica(self, rng: Rng) -> MatrixModel:
        return Chain.of(self.second.replica(rng), self.first.replica(rng))

    def covariance(self, derivative: Derivative) -> Array:
        """By the chain rule, dR = d(second) @ first + second @ d(first)."""
        first, second = self.first, self.second
        of_first = Derivative(
            [(matrix @ second.matrix, vector) for matrix, vector in derivative.folded],
            [(matrix, second.backfold(vector)) for matrix, vector in derivative.backfolded],
            derivative.truth,
        )
        of_second = Derivative(
            [(matrix, first.fold(vector)) for matrix, vector in derivative.folded],
            [(matrix @ first.matrix.T, vector) for matrix, vector in derivative.backfolded],
        )
        if derivative.fakes is not None and derivative.reco is not None:
            by_fakes, by_reco = derivative.fakes, derivative.reco
            scale, by_both = first.reco.sum() / second.truth.sum(), by_fakes + by_reco
            # How the result moves with the scale of the second's fakes, per entry of either total.
            by_total = (by_both @ second.fakes)[:, None] / second.truth.sum()
            of_first = replace(
                of_first, fakes=by_fakes @ second.matrix, reco=by_reco @ second.matrix + by_total
            )
            of_second = replace(
                of_second,
                folded=[*of_second.folded, (by_fakes, first.fakes), (by_reco, first.reco)],
                truth=-scale * by_total * np.ones(second.shape[1]),
                fakes=scale * by_both,
            )
        return first.covariance(of_first) + second.covariance(of_second)

    def fold_covariance(self, truth: Array) -> Array:
        of_first = self.second.matrix @ self.first.fold_covariance(truth) @ self.second.matrix.T
        return of_first + self.second.fold_covariance(self.first.fold(truth))
