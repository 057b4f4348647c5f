"""The SVD method of Hoecker and Kartvelishvili, with the conventions of ROOT's TSVDUnfold.

Hoecker and Kartvelishvili, "SVD approach to data unfolding" (1996).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, divide, real_number, whole_number
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.core.linalg import inverse_factor
from qunfold.methods.base import Method, Path, Solution, underdetermined, whole_steps
from qunfold.methods.linear import LinearSolution, Weights
from qunfold.methods.penalties import NEIGHBOURS, laplacian_modes, lattices
from qunfold.methods.problem import Problem
from qunfold.response.model import Derivative

# TSVDUnfold adds this to the diagonal of the curvature matrix, to make it invertible.
_DIAGONAL = 1e-5


@dataclass(frozen=True, repr=False)
class SVD(Method):
    """Least squares with a penalty on the curvature of the ratio to the simulated truth.

    Args:
        k: the squared k-th singular value, counted from 1, is the penalty's strength.
        empty_bin_variance: the variance of empty measured bins; 0 gives them no weight.
        neighbours: where curvature is taken: along the flat "index" as in ROOT, along each of
            the "axes", or across single flips of the "bits".
    """

    k: int | str = "auto"
    empty_bin_variance: float = 1.0
    neighbours: str = field(default="index", kw_only=True)

    name = "svd"
    parameter = "k"
    weighs_data = True

    def __post_init__(self) -> None:
        if self.k != "auto":
            self._set("k", whole_number(self.k, "k, unless 'auto',"))
        self._set("empty_bin_variance", real_number(self.empty_bin_variance, "empty_bin_variance"))
        check_choice("neighbours", self.neighbours, NEIGHBOURS)

    def solve(self, problem: Problem) -> Solution:
        return _Solution(_System(self, problem), int(self.k))

    def path(self, problem: Problem) -> Path:
        return _Path(_System(self, problem))


class _System:
    """The problem in unknowns whose penalty is their length: x = basis @ z."""

    def __init__(self, method: SVD, problem: Problem) -> None:
        self.problem = problem
        self.weights = Weights(problem.data, method.empty_bin_variance)
        roughness, modes = laplacian_modes(lattices(problem.binning, method.neighbours))
        curvature = _DIAGONAL - roughness
        # With the largest columns first, eigenvalues keep their relative precision.
        order = np.argsort(np.abs(curvature))
        self.basis = modes.take(order, axis=1)
        self.basis /= curvature[order]
        self.basis *= problem.response.truth[:, None]
        self.design = self.weights.whiten(problem.response.matrix) @ self.basis
        response = problem.response
        reached = np.count_nonzero(self.design.any(axis=1))
        self.rank = int(min(reached, np.count_nonzero(response.efficiency)))

    @cached_property
    def decomposition(self) -> tuple[Array, Array, Array]:
        left, singular, right = np.linalg.svd(self.design, full_matrices=False)
        return left[:, : self.rank], singular[: self.rank], right[: self.rank]


class _Solution(LinearSolution):
    def __init__(self, system: _System, k: int) -> None:
        if k > system.rank:
            raise QunfoldError(f"k = {k} is too large: there are {system.rank} singular values.")
        self.system = system
        normal = system.design.T @ system.design
        self.tau = float(np.linalg.eigvalsh(normal)[-k])
        normal[np.diag_indices_from(normal)] += self.tau
        try:
            self.factor = inverse_factor(normal)
        except np.linalg.LinAlgError:
            raise underdetermined(system.problem) from None
        whitened = system.design @ (self.factor.T @ (self.factor @ system.basis.T))
        super().__init__(system.problem, system.weights.finish(whitened).T)
        self.added_variance = system.weights.added_variance

    def derivative(self) -> Derivative:
        response, weights = self.problem.response, self.system.weights
        half = self.system.basis @ self.factor.T
        inverse, pull = half @ half.T, weights.finish(weights.whiten(self.residual))
        ratio = divide(self.values, response.truth)
        by_truth = np.diag(ratio) - (self.gain @ response.matrix) * ratio
        by_truth += inverse * divide(response.backfold(pull), response.truth)
        return replace(super().derivative(), backfolded=[(inverse, pull)], truth=by_truth)

    def diagnostics(self) -> dict[str, Array]:
        left, singular, _ = self.system.decomposition
        projected = left.T @ self.system.weights.whiten(self.problem.data.values)
        return {"singular_values": singular, "d": np.abs(projected), "tau": np.array([self.tau])}


class _Path(Path):
    def __init__(self, system: _System) -> None:
        self.system = system
        singular = system.decomposition[1]
        rank = int((singular > 1e-12 * singular[min(1, len(singular) - 1)]).sum())
        # k = 1 damps the normalisation itself.
        first = min(2, rank)
        every = np.arange(first, rank + 1.0)
        self.strengths = every if rank <= 64 else whole_steps(first, rank, 1.12)

    def apply(self, data: Array) -> Iterator[Array]:
        left, singular, right = self.system.decomposition
        projected, modes = left.T @ self.system.weights.whiten(data), self.system.basis @ right.T
        for k in self.strengths:
            damped = singular / (singular**2 + singular[int(k) - 1] ** 2)
            yield modes @ (damped[:, None] * projected)
