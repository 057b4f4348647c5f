"""Correction factors."""

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import divide
from qunfold.core.errors import located
from qunfold.methods.base import Method, Solution
from qunfold.methods.linear import LinearSolution
from qunfold.methods.problem import Problem
from qunfold.response.model import Derivative


@dataclass(frozen=True, repr=False)
class BinByBin(Method):
    """Each bin times simulated truth over simulated measurement. It undoes no migration."""

    name = "bin_by_bin"

    def solve(self, problem: Problem) -> Solution:
        with located("BinByBin needs the same bins on both sides"):
            problem.data.binning.check_same(problem.binning, "the measured side", "the true side")
        truth = problem.response.truth
        return _Factors(problem, np.diag(divide(truth, problem.response.fold(truth))))


class _Factors(LinearSolution):
    def derivative(self) -> Derivative:
        response = self.problem.response
        shrink = divide(self.values, response.fold(response.truth))
        by_truth = np.diag(divide(self.values, response.truth)) - shrink[:, None] * response.matrix
        return Derivative([(np.diag(-shrink), response.truth)], truth=by_truth)
