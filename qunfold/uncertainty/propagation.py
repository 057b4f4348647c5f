"""Whether statistical errors reach a result by derivatives or by toys, and the derivatives' way."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import SMALL_STEP, Indices, divide
from qunfold.core.seeds import Stream, generator
from qunfold.core.spectrum import Spectrum
from qunfold.methods.base import Method, Solution
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.all_states import AllStatesInverse
from qunfold.methods.sparse.neighbours import inverse_rows
from qunfold.methods.sparse.solution import SparseSolution
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.settings import Settings

# Only bins of more than this many entries are judged, since the others are not Gaussian anyway.
_FILLED = 25
# How far toys and derivatives may disagree on an error, and fixed and moving fit weights on a
# variance. Both keep the errors that are quoted within about a tenth of the spread of toys.
_BENDING = 0.2
_WEIGHT_EFFECT = 0.15
# So many shifts of a list of strings are unfolded together, with every reported value of each.
BATCH_ON_STRINGS = 20


@dataclass(frozen=True, eq=False)
class Propagation:
    """The decision between derivatives and toys."""

    problem: Problem
    method: Method
    solution: Solution
    settings: Settings

    @property
    def is_exact_for_response(self) -> bool:
        """Whether fluctuations of the response go through derivatives."""
        asked = self.settings.propagation
        return asked == "exact" or (asked == "auto" and not self.solution.prefers_toys)

    @cached_property
    def is_exact_for_data(self) -> bool:
        """The same for fluctuations of the data.

        On all bins, size is no reason for toys: their correlations need the derivatives anyway.
        """
        if self.settings.propagation != "auto":
            return self.settings.propagation == "exact"
        if self.solution.bends:
            return False
        if self.solution.may_bend:
            return not _bends(self.problem, self.solution, self.settings.seed)
        return not (self.problem.measured.fixed_total and self.weights_matter)

    @cached_property
    def weights_matter(self) -> bool:
        """Whether the errors would change if the fit weights fluctuated with the data."""
        are_from_data = self.method.weighs_data and self.problem.measured.covariance is None
        return are_from_data and _errors_follow_weights(self.problem, self.solution)


def of_response(problem: Problem, solution: Solution) -> Uncertainty:
    """From the statistics of the response, on all bins."""
    of_method, size = solution.derivative(), len(solution.values)
    moving = np.arange(size) if of_method.bins is None else of_method.bins
    data = problem.measured.values - problem.background
    derivative = problem.fakes.derivative(of_method, lambda: solution.jacobian[moving], data)
    covariance = of_moving = problem.with_fakes_bin.response.covariance(derivative)
    if len(moving) < size:
        covariance = np.zeros((size, size))
        covariance[np.ix_(moving, moving)] = of_moving
    reported = slice(problem.binning.size)
    return Uncertainty.of_covariance(covariance[reported, reported], "exact")


def of_noise_on_strings(
    solution: SparseSolution, bins: ReportedBins, noise: Spectrum
) -> Uncertainty:
    """From fluctuations of the measured strings. Only inversion has a closed form."""
    if not isinstance(solution, AllStatesInverse) or noise.covariance is not None:
        batches = map(solution.moved_by, noise.modes(BATCH_ON_STRINGS))
        slopes = (slope for batch in batches for slope in batch.T)
        return replace(bins.of_shifts(slopes), propagation="exact")
    readout, with_total = solution.readout, None
    variances = readout.inverse().squared.fold(solution.as_vector(noise.variances))[solution.kept]
    if noise.fixed_total:
        mean = solution.unfold_with(readout, noise.values)
        variances = np.maximum(variances - mean**2 / noise.values.sum(), 0.0)
    else:
        # Each column of the inverse sums to 1, so the total moves as that of the data does.
        with_total = solution.unfold_with(readout, noise.variances)
    rows = inverse_rows(readout, bins.rows[bins.covered], solution.problem.counts.bits)
    return Uncertainty(variances, noise.propagate(rows), "exact", with_total)


def of_calibration_on_strings(solution: SparseSolution, bins: ReportedBins) -> Uncertainty:
    """From the statistics of the calibration, likewise."""
    readout = solution.readout
    if isinstance(solution, AllStatesInverse):
        inverse = readout.inverse()
        vector = solution.inverted(readout, solution.problem.counts.counts)
        slopes = (inverse.fold(mode.fold(vector))[solution.kept] for mode in readout.modes())
    else:
        steps = zip(readout.shifted(SMALL_STEP), readout.shifted(-SMALL_STEP), strict=True)
        slopes = (
            (solution.unfold_replica(above) - solution.unfold_replica(below)) / (2 * SMALL_STEP)
            for above, below in steps
        )
    return replace(bins.of_shifts(slopes), propagation="exact")


def _filled(problem: Problem, solution: Solution) -> Indices:
    return np.flatnonzero(solution.values > _FILLED * problem.measured.mean_weight)


def _bends(problem: Problem, solution: Solution, seed: int) -> bool:
    """Whether a few toys spread otherwise than the derivatives say."""
    count = 100 if len(solution.values) <= 128 else 20
    nominal = problem.data.values[:, None]
    drawn = problem.measured.draw(generator(seed, Stream.LINEARITY_TEST), count)[0]
    noise = problem.subtract(drawn) - nominal
    unfolded = solution.apply(nominal + np.hstack([noise, SMALL_STEP * noise]))
    moved = (unfolded - solution.values[:, None])[_filled(problem, solution)]
    whole, slope = (part.std(axis=1) for part in np.hsplit(moved, 2))
    return bool((np.abs(whole - slope / SMALL_STEP) > _BENDING * whole).any())


def _errors_follow_weights(problem: Problem, solution: Solution) -> bool:
    """Whether errors change when the fit weights fluctuate with the data, as they do.

    A bin's weight falls as its content rises, which matters where the fit is far from it.
    """
    data, measured = problem.data, problem.measured
    residual = data.values - problem.response.fold(solution.values)
    factor = 1 - divide(residual * divide(measured.variances, measured.values), data.variances)
    squares = solution.jacobian[_filled(problem, solution)] ** 2
    fixed, moving = squares @ data.variances, squares @ (factor**2 * data.variances)
    return bool((np.abs(moving - fixed) > _WEIGHT_EFFECT * fixed).any())
