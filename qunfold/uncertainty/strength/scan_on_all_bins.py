"""The uncertainties at every strength, on all bins.

This is a cheap form of the total. Each source shifts the data, a few fixed patterns of signs stand
in for each one that is statistical, and a few truths for the whole ensemble.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from qunfold.core.arrays import Array, root
from qunfold.core.linalg import principal_axes
from qunfold.core.spectrum import whitener
from qunfold.methods.base import Method, Path
from qunfold.methods.problem import Problem
from qunfold.uncertainty.ensemble_of_truths import Ensemble
from qunfold.uncertainty.nonclosure_options import ClosureTest, truth_to_test
from qunfold.uncertainty.reported_bins import ReportedBins
from qunfold.uncertainty.settings import Target
from qunfold.uncertainty.strength.criterion import (
    Criterion,
    Point,
    Scan,
    coverage_point,
    is_well_filled,
)

# The patterns of signs number this over the bins, within these limits, since a mean over many bins
# needs few. Any other target gets the last number.
_PATTERN_CELLS, _PATTERN_LIMITS, _MANY_PATTERNS = 1024, (2, 16), 128


def _patterns(errors: Array, most: int) -> Array:
    """Columns of ± errors, from a Hadamard matrix: with enough, their covariance is exact."""
    filled = np.flatnonzero(errors)
    count = min(most, 2 ** max(len(filled) - 1, 0).bit_length())
    rank = np.arange(len(filled))
    signs = 1.0 - 2 * (np.bitwise_count(rank[:, None] & np.arange(count)) % 2)
    # Without a fixed sign for each bin, the first pattern would raise all bins together.
    signs *= np.random.default_rng(0).choice([-1.0, 1.0], (len(filled), 1))
    patterns = np.zeros((len(errors), count))
    patterns[filled] = errors[filled, None] * signs
    return patterns


@dataclass(frozen=True, eq=False)
class PathScan:
    """All sources ride through a method's path together, as the columns of one batch."""

    ensemble: Ensemble
    test: ClosureTest
    target: Target
    criterion: str

    @property
    def problem(self) -> Problem:
        """The nominal one."""
        return self.ensemble.problem

    def choose(self, method: Method, path: Path) -> Scan:
        """Scan, and choose by the method's own criterion or by ours."""
        native = path.native_choice()
        if native is not None:
            name = str(getattr(method, method.parameter))
            chosen, notes = method.at(native.strength), tuple(native.notes)
            return Scan(chosen, name, native.strengths, native.curves, notes)
        strengths = path.strengths
        criterion = Criterion(
            self.criterion, strengths, lambda place: method.at(strengths[place]), path.is_restricted
        )
        problem, shifts, tested = self.problem, self._shifts(), list[Array]()
        data = problem.measured.values[:, None]
        moved = {name: problem.subtract(data + shift) for name, shift in shifts.items()}
        found = criterion.choose(self._points(path, moved, tested))
        excess = self._excess_chi2(moved["stat"], np.array(tested))
        order = np.argsort(strengths[: len(tested)])
        return replace(found, curves=found.curves | {"excess_chi2": excess[order]})

    @cached_property
    def _weights(self) -> Array | None:
        problem = self.problem
        return self.target.weights_on(ReportedBins(problem.binning), problem.measured.values.sum())

    def _project(self, values: Array) -> Array:
        """The quantities whose errors matter."""
        values = values[: self.problem.binning.size]
        return values if self._weights is None else self._weights[None, :] @ values

    def _noise(self, errors: Array) -> Array:
        if self.target.is_sum or self.target.largest:
            return _patterns(errors, _MANY_PATTERNS)
        wanted = np.clip(_PATTERN_CELLS / self.problem.binning.size, *_PATTERN_LIMITS)
        return _patterns(errors, 2 ** int(np.log2(wanted)))

    def _shifts(self) -> dict[str, Array]:
        """By source, columns of shifts of the data, whose mean square is its covariance."""
        problem, data = self.problem, self.problem.measured
        truth = problem.rough_truth
        if data.covariance is None:
            noise = self._noise(root(data.variances))
        else:
            axes = principal_axes(data.covariance)[0]
            noise = axes @ self._noise(np.ones(axes.shape[1]))
        if data.fixed_total:
            noise -= np.outer(data.values / data.values.sum(), noise.sum(axis=0))
        variances = {name: sample.variances for name, sample in problem.samples(truth).items()}
        if not self.problem.response.is_exact:
            variances["response"] = problem.response_variances(truth) * (data.values != 0)
        shifts = {"stat": noise} | {
            name: self._noise(root(spread)) for name, spread in variances.items()
        }
        return shifts | {
            name: columns * columns.shape[1] ** 0.5
            for name, columns in problem.shifts(truth).items()
        }

    def _closure(self, path: Path) -> tuple[Array, Array]:
        """The truths of the closure test, one for all strengths or one for each, and their data."""
        problem, ensemble = self.problem.with_fakes_bin, self.ensemble
        if self.test.name == "published":
            truths = np.hstack(list(path.apply(problem.data.values[:, None])))
        elif self.test.name == "truth":
            truths = truth_to_test(self.test, problem)[:, None]
        else:
            truths, expected = ensemble.test_truths(self._noise)
            return truths, self.problem.subtract(expected)
        return truths, problem.response.fold(truths)

    def _points(self, path: Path, moved: dict[str, Array], tested: list[Array]) -> Iterator[Point]:
        """The curves' values at each strength in turn.

        Args:
            moved: by source, the subtracted data under each of its shifts.
            tested: gets the values for the data and for their statistical shifts.
        """
        truths, folded = self._closure(path)
        columns = np.hstack([self.problem.data.values[:, None], *moved.values(), folded])
        truths, counts = self._project(truths), [columns.shape[1] for columns in moved.values()]
        results = cast(tuple[Array, ...], self.test.results)
        others = self._project(np.column_stack(results)) if results else None
        averaging, end = np.repeat(np.eye(len(counts)) / counts, counts, axis=0), 1 + sum(counts)
        weight = self.ensemble.undersmoothing if self.test.name == "fitted" else 1.0
        # From the sources and the non-closure to those, their total and the total that counts.
        totals = np.ones((len(counts) + 1, 2))
        totals[-1, 1] = weight**2
        names = [*moved, "nonclosure", "total", "weighted_total"]
        summing = np.hstack([np.eye(len(totals)), totals])
        variances = np.empty((len(truths), len(totals)))
        for place, batch in enumerate(path.apply(columns)):
            tested.append(batch[:, : 1 + counts[0]].copy())
            values = self._project(batch)
            bias = values[:, end:] - truths if others is None else others - values[:, :1]
            bias = bias[:, [place]] if self.test.name == "published" else bias
            variances[:, :-1] = (values[:, 1:end] - values[:, :1]) ** 2 @ averaging
            variances[:, -1] = np.vecdot(bias, bias) / bias.shape[1]
            errors = np.sqrt(variances @ summing)
            point = dict(zip(names, self.target.reduce(errors).tolist(), strict=True))
            if self.criterion == "coverage":
                by_name = dict(zip(names, errors.T, strict=True))
                statistical = np.hypot(by_name["stat"], by_name.get("response", 0.0))
                point |= self._coverage(by_name["nonclosure"], statistical)
            yield point

    def _excess_chi2(self, shifted: Array, values: Array) -> Array:
        """For values [strength, bin, data and shifts]: the fold's chi2, less what noise brings."""
        problem, (strengths, bins, count) = self.problem.with_fakes_bin, values.shape
        folded = problem.response.fold(values.transpose(1, 0, 2).reshape(bins, -1))
        data = np.tile(np.column_stack([problem.data.values, shifted]), strengths)
        pulls = whitener(problem.data, folded[:, -count])(data - folded).reshape(
            -1, strengths, count
        )
        of_noise = ((pulls[:, :, 1:] - pulls[:, :, :1]) ** 2).mean(axis=2)
        return np.asarray((pulls[:, :, 0] ** 2 - of_noise).sum(axis=0))

    def _coverage(self, bias: Array, errors: Array) -> Point:
        if self.target.is_sum:
            return coverage_point(bias, errors)
        filled = is_well_filled(self.ensemble.truth, self.problem.measured.mean_weight)
        return coverage_point(bias[filled], errors[filled])
