"""Test truths from the data: the prior, reweighted until its fold describes them."""

from __future__ import annotations

from functools import cached_property
from itertools import islice

import numpy as np

from qunfold.checks.fold import probes, whitener
from qunfold.core.arrays import SMALL_STEP, Array
from qunfold.methods import IBU, Method
from qunfold.methods.base import Problem, whole_steps
from qunfold.methods.ibu import most_iterations
from qunfold.methods.ibu_steps import iterate, run


class Reweighting:
    """The prior, reweighted by IBU until its fold describes the data but not their noise.

    That point is the minimum of Akaike's criterion, chi2 + 2 x (parameters in effect). It is
    passed by a factor of two, since a truth that is too smooth hides bias.
    """

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method

    @cached_property
    def prior(self) -> Array:
        """IBU's, lifted where it is zero, since such a bin could never be reweighted."""
        start = (self.method if isinstance(self.method, IBU) else IBU()).start(self.problem)
        return np.where(start > 0, start, 1e-3 * start.mean())

    @cached_property
    def iterations(self) -> int:
        """How many iterations the reweighting takes."""
        data, response = self.problem.data, self.problem.response
        noise = probes(data, 0.0, 32 if len(data.values) <= 256 else 4)
        batch = data.values[:, None] + SMALL_STEP * np.pad(noise, [(0, 0), (1, 0)])
        most = most_iterations(len(self.prior))
        wanted = set(whole_steps(1, most, 1.2).tolist())
        best, lowest = 1, np.inf
        steps = islice(iterate(response, batch, self.prior), most)
        for count, state in enumerate(steps, 1):
            if count not in wanted:
                continue
            folded = response.fold(state.after)
            whiten = whitener(data, folded[:, 0])
            followed = whiten(folded[:, 1:] - folded[:, :1]) / SMALL_STEP
            parameters = (whiten(noise) * followed).sum()
            criterion = (whiten(data.values - folded[:, 0]) ** 2).sum() + 2 * parameters
            if criterion < lowest - 0.1:
                best, lowest = count, criterion
            elif count > 4 * best + 10:
                break
        return 2 * best

    def _from(self, data: Array, iterations: int) -> Array:
        return run(self.problem.response, data, self.prior, iterations)

    @cached_property
    def truth(self) -> Array:
        """The reweighted prior."""
        return self._from(self.problem.data.values, self.iterations)

    @cached_property
    def sharper(self) -> Array:
        """A truth that describes the data as well, with finer structure and more of their noise."""
        # The longer the reweighting took, the more structure lies at the limit of resolution.
        longer = self.iterations * max(self.iterations, 10)
        return self._from(
            self.problem.data.values, min(longer, 4 * most_iterations(len(self.prior)))
        )
