"""Tikhonov regularisation with the conventions of Schmitt's TUnfold.

Schmitt, "TUnfold, an algorithm for correcting migration effects in high energy physics" (2012).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, finite_array, real_number
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.core.histogram import HistogramLike, to_histogram
from qunfold.core.spectrum import LabelledValues
from qunfold.methods.base import Method, Solution, underdetermined
from qunfold.methods.linear import Weights, least_squares, normal_factor
from qunfold.methods.penalties import (
    NEIGHBOURS,
    ORDERS,
    checked_bins,
    checked_penalty,
    penalty_rows,
    rows_within,
)
from qunfold.methods.problem import Problem
from qunfold.methods.tau_scan import TauPath
from qunfold.readout.counts import in_state_order
from qunfold.response.measured import on_bins

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, repr=False)
class TUnfold(Method):
    """The minimum of `chi2 + tau^2 |L (x - bias)|^2`.

    Args:
        tau: a number; "auto"; "lcurve" for the corner; "rho" for the least global correlation.
        regularization: L takes the "size", "derivative" or "curvature".
        area_constraint: make the folded total equal that of the data.
        bias_scale: the bias is this times the simulated truth, or times `bias`.
        density: L acts on contents over bin width, and allows for distances between bins.
        empty_bin_variance: the variance of empty measured bins; 0 gives them no weight.
        neighbours: L runs along each of the "axes", the flat "index", or flips of the "bits".
        bias: a bias vector of your own. It needs a `bias_scale`.
        tau_range: the ends of a scan. Default: all that changes the result.
        penalty: a matrix L of your own, with a column for each true bin.
        penalized_bins: keep only those rows of L that lie within these flat bins, counted from 0.
    """

    tau: float | str = "auto"
    regularization: str = "curvature"
    area_constraint: bool = True
    bias_scale: float = 0.0
    density: bool = False
    empty_bin_variance: float = 1.0
    neighbours: str = field(default="axes", kw_only=True)
    bias: HistogramLike | None = field(default=None, kw_only=True)
    tau_range: tuple[float, float] | None = field(default=None, kw_only=True)
    penalty: HistogramLike | None = field(default=None, kw_only=True)
    penalized_bins: Sequence[int] | None = field(default=None, kw_only=True)

    name = "tunfold"
    parameter = "tau"
    weighs_data = True

    def __post_init__(self) -> None:
        if isinstance(self.tau, str):
            check_choice("tau, unless a number,", self.tau, ("auto", "lcurve", "rho"))
        else:
            self._set("tau", real_number(self.tau, "tau"))
        check_choice("regularization", self.regularization, ORDERS)
        check_choice("neighbours", self.neighbours, NEIGHBOURS)
        self._set("bias_scale", real_number(self.bias_scale, "bias_scale", -np.inf))
        self._set("empty_bin_variance", real_number(self.empty_bin_variance, "empty_bin_variance"))
        for flag in ("area_constraint", "density"):
            if getattr(self, flag) not in (True, False):
                raise QunfoldError(f"{flag} must be True or False; got {getattr(self, flag)!r}.")
            self._set(flag, bool(getattr(self, flag)))
        if self.bias is not None:
            bias = in_state_order(to_histogram(self.bias, "The bias")).flattened("The bias")
            self._set("bias", LabelledValues.of(bias))
            if self.bias_scale == 0:
                raise QunfoldError("A bias has no effect at bias_scale=0. Set bias_scale=1.")
        self._check_penalty()
        if self.tau_range is not None:
            ends = finite_array(self.tau_range, "tau_range")
            if ends.shape != (2,) or not 0 < ends[0] < ends[1]:
                raise QunfoldError(f"tau_range must be (low, high), above 0; got {self.tau_range}.")
            self._set("tau_range", tuple(ends.tolist()))

    def _penalty_rows(self, problem: Problem) -> csr_array:
        order = ORDERS[self.regularization]
        rows = self.penalty or penalty_rows(problem.binning, self.neighbours, order, self.density)
        # A true bin that is never measured is not fitted, so it must not pull its neighbours.
        return rows_within(rows, problem.response.efficiency == 0, self.penalized_bins)

    def _check_penalty(self) -> None:
        self._set("penalty", checked_penalty(self.penalty))
        self._set("penalized_bins", checked_bins(self.penalized_bins))
        is_set = (self.regularization, self.density, self.neighbours) != (
            "curvature",
            False,
            "axes",
        )
        if self.penalty is not None and is_set:
            raise QunfoldError(
                "A penalty of your own replaces regularization, density and neighbours. Leave "
                "them out."
            )

    def _bias(self, problem: Problem) -> Array:
        if self.bias is None:
            return self.bias_scale * problem.simulated
        return self.bias_scale * on_bins(self.bias, problem.binning, "The bias").values

    def solve(self, problem: Problem) -> Solution:
        weights = Weights(problem.data, self.empty_bin_variance)
        if self.tau == 0 and weights.count < np.count_nonzero(problem.response.efficiency):
            raise underdetermined(problem)
        rows, design = self._penalty_rows(problem), weights.whiten(problem.response.matrix)
        penalty = float(self.tau) ** 2 * (rows.T @ rows)
        normal = design.T @ design
        normal += penalty.toarray()
        factor = normal_factor(normal, problem)
        pull = penalty @ self._bias(problem)
        return least_squares(problem, factor.T @ factor, weights, pull, self.area_constraint)

    def path(self, problem: Problem) -> TauPath:
        weights = Weights(problem.data, self.empty_bin_variance)
        rows, bias = self._penalty_rows(problem), self._bias(problem)
        return TauPath(
            problem, weights, rows, bias, self.area_constraint, self.tau_range, str(self.tau)
        )
