"""The settings of a profile-likelihood fit. The fit itself is in `qunfold/fit/`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from qunfold.core.arrays import Array, divide, real_number
from qunfold.core.errors import check_choice
from qunfold.methods.base import Method, Problem, Solution
from qunfold.methods.linear import Weights
from qunfold.methods.penalties import NEIGHBOURS, ORDERS, penalty_rows
from qunfold.methods.tau_scan import TauPath

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, repr=False)
class Likelihood(Method):
    """A fit of the counts as measured, with every systematic effect as a nuisance parameter.

    The penalty `tau^2 |L (mu - 1)|^2` is added to -2 ln L. Here mu is the result over the simulated
    truth, once that is scaled to the data.

    Args:
        tau: a number, or "auto". At 0 there is no penalty.
        regularization: L takes the "size", "derivative" or "curvature".
        neighbours: L runs along each of the "axes", the flat "index", or flips of the "bits".
    """

    tau: float | str = 0.0
    regularization: str = field(default="curvature", kw_only=True)
    neighbours: str = field(default="axes", kw_only=True)

    name = "likelihood"
    parameter = "tau"
    fits_counts = True

    def __post_init__(self) -> None:
        if self.tau != "auto":
            self._set("tau", real_number(self.tau, "The tau of Likelihood, unless 'auto',"))
        check_choice("regularization", self.regularization, ORDERS)
        check_choice("neighbours", self.neighbours, NEIGHBOURS)

    def penalty(self, problem: Problem) -> tuple[csr_array, Array]:
        """The rows that act on the true contents, and the contents at which mu is 1."""
        from scipy.sparse import diags_array

        reference = problem.scaled_simulation
        rows = penalty_rows(problem.binning, self.neighbours, ORDERS[self.regularization], False)
        is_free = (problem.response.efficiency <= 0) | (reference <= 0)
        rows = rows.tocsr()[abs(rows) @ is_free == 0]
        return (rows @ diags_array(divide(1.0, reference))).tocsr(), reference

    def solve(self, problem: Problem) -> Solution:
        raise TypeError("A problem has lost the counts and the variations. Use a LikelihoodPlan.")

    def path(self, problem: Problem) -> TauPath:
        """That of the fit's normal approximation, whose covariance the problem's data must have."""
        rows, reference = self.penalty(problem)
        weights = Weights(problem.data, 0.0)
        return TauPath(problem, weights, rows, reference, problem.data.fixed_total, None, "auto")
