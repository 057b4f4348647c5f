"""The scan of IBU under a clear readout, from one run on the data and without any toys.

Such a readout hardly ties one state to another. After some iterations, each state then follows a
share of any change in its exactly inverted content. That share is the diagonal of the resolution.
It gives the noise as a part of the inverse's, and the bias for a test truth to first order.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import islice

import numpy as np

from qunfold.checks.fold import chi2_allowance
from qunfold.core.arrays import TINY, Array, Indices, root
from qunfold.core.seeds import Stream, generator
from qunfold.methods import IBU
from qunfold.methods.ibu import most_iterations, scanned_iterations
from qunfold.methods.ibu_steps import Step, iterate, stacked
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.response.product import is_clear_readout, readout_of
from qunfold.uncertainty.budget import data_shifts
from qunfold.uncertainty.regularisation.choice import FOLD_MARGIN, Choice
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.uncertainty.regularisation.target import Target
from qunfold.uncertainty.source import ScanContext, variance_of_shifts

# The first stretch of iterations. Each further one is as long as the choice then seems to need.
_FIRST_STRETCH = 12
_LEAST_END = 100
# These curves have no noise from toys, so far smaller differences count than in other scans.
_TIE = 1.001
# For the sources that a user's own class draws toys for.
_TOYS = 100


def suits(dataset: Dataset) -> bool:
    """Whether these are plain counts under a clear readout."""
    is_plain = dataset.measured.fixed_total and not dataset.backgrounds
    return is_plain and is_clear_readout(dataset.response)


@cache
def _grid(bins: int) -> Indices:
    return scanned_iterations(bins).astype(np.intp)


class ReadoutScan:
    """`steps` holds every iteration that was run, for the solution to take over."""

    def __init__(self, dataset: Dataset, method: IBU) -> None:
        self._dataset, self._method, self._data = dataset, method, dataset.measured.values
        self._readout, self._grid = readout_of(dataset.response), _grid(len(self._data))
        self.steps: list[Step] = []
        self._shares: list[Array] = [np.zeros(len(self._data))]
        self._chi2: list[Array] = []
        self._truth = self._run(
            iterate(dataset.response, self._data, method.start(dataset.problem))
        )

    def _extend(self, steps: list[Step]) -> None:
        before, inverse_folded, growth = stacked(steps)
        gained = before * self._readout.squared.backfold(inverse_folded.T).T
        share = self._shares[-1]
        for kept, new in zip(growth * (1 - gained), gained, strict=True):
            share = kept * share
            share += new
            self._shares.append(share)
        self.steps += steps
        # The variance of `checks.fold.whitener`. The fold of a step's start is the one before's.
        folded = 1 / (inverse_folded + TINY) * (inverse_folded > 0)
        variances = self._data / 3 + 2 / 3 * folded + TINY
        self._chi2.append(((self._data - folded) ** 2 / variances).sum(axis=1))

    def _on_grid(self) -> tuple[Indices, Array, Array]:
        """The iterations so far that are scanned, with the shares and the chi2 after each."""
        grid = self._grid[self._grid < len(self.steps)]
        shares = np.array([self._shares[count] for count in grid]).clip(0, 1)
        return grid, shares, np.concatenate(self._chi2)[grid]

    def _run(self, steps: Iterator[Step]) -> Array:
        """Iterate, and give the test truth, by the rule of `Reweighting`."""
        # An empty state keeps about 1 / iterations of the shots that are misread as it. After the
        # root of all shots, that is far below their noise.
        most = min(max(int(self._data.sum() ** 0.5), _LEAST_END), most_iterations(len(self._data)))
        wanted = _FIRST_STRETCH
        while len(self.steps) < wanted:
            self._extend(list(islice(steps, wanted - len(self.steps))))
            grid, shares, chi2 = self._on_grid()
            criterion = chi2 + 2 * shares @ (self._data > 0)
            best = int(grid[np.argmax(criterion < criterion.min() + 0.1)])
            wanted = min(3 * best + 8, most) + 1
        return self.steps[min(2 * best, len(self.steps)) - 1].after

    def _variances(self, exact: Array, varied: Varied, seed: int) -> dict[str, Array]:
        """Those of the exact inverse, by source."""
        dataset, inverse = self._dataset, self._readout.inverse()
        variances = {"stat": inverse.squared.fold(self._data) - exact**2 / self._data.sum()}
        if not dataset.response.is_exact:
            variances["response"] = inverse.squared.fold(
                dataset.response.fold_variance(self._truth)
            )
        context = ScanContext(dataset, varied, self._truth, generator(seed, Stream.SCAN), _TOYS)
        for name, shifts in data_shifts(context, without=("stat", "response")).items():
            variances[name] = variance_of_shifts(inverse.fold(shifts))
        return variances

    def choose(self, varied: Varied, target: Target, seed: int) -> Scan:
        """By the rule of every other scan."""
        (grid, shares, chi2), exact = self._on_grid(), self._readout.inverse().fold(self._data)
        values = np.array([self.steps[count - 1].after for count in grid])
        errors = {
            name: shares * root(own) for name, own in self._variances(exact, varied, seed).items()
        }
        errors["nonclosure"] = np.abs(values + shares * (self._truth - exact) - self._truth)
        errors["total"] = np.sqrt(np.sum(np.square(list(errors.values())), axis=0))
        reduce = np.max if target.largest else np.mean
        curves = {name: reduce(own, axis=1) for name, own in errors.items()}
        curves["excess_chi2"] = chi2 - (1 - shares) ** 2 @ (self._data > 0)
        allowed = FOLD_MARGIN * chi2_allowance(len(self._data))
        strengths = grid.astype(np.float64)
        choice = Choice(
            "uncertainty", strengths, lambda place: self._method.at(grid[place]), allowed, tie=_TIE
        )
        return choice.of_curves(curves)
