"""The ways in which a user can have non-closure estimated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import Array, finite_array
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.methods.base import Method
from qunfold.methods.problem import Problem
from qunfold.readout import bits
from qunfold.response.measured import Measured, MeasuredLike, on_bins, on_strings, to_measured

# The name of a test, a truth, a function of the bin centres, or methods to compare with.
NonclosureLike: TypeAlias = (
    str | MeasuredLike | Callable[..., ArrayLike] | Method | Sequence[Method]
)


@dataclass(frozen=True, eq=False)
class ClosureTest:
    """One of "fitted", "published", "truth" (given, or by reweighting) and "methods".

    Attributes:
        results: the values that those methods give: on all bins, or with their strings.
    """

    name: str = "fitted"
    truth: Measured | None = None
    reweight: Callable[..., ArrayLike] | None = None
    methods: tuple[Method, ...] = ()
    results: tuple[Array | bits.BitCounts, ...] = ()

    def shape(self, binning: Binning, simulated: Array) -> Array:
        """The user's truth over all bins, at any scale."""
        if self.reweight is None:
            assert self.truth is not None
            return checked_truth(on_bins(self.truth, binning, "The alternative truth").values)
        weights = finite_array(self.reweight(*binning.centres()), "The reweighting")
        if weights.shape not in ((), (binning.size,)):
            raise QunfoldError(
                f"The reweighting must give one weight for each of {binning.size} bins."
            )
        return checked_truth(weights * simulated)


def checked_truth(values: Array) -> Array:
    """The values themselves, if they can be a truth."""
    if (values < 0).any() or not values.any():
        raise QunfoldError("The alternative truth must have no negative bin, nor be empty.")
    return values


def to_closure_test(given: object) -> ClosureTest:
    """The one way in for the `nonclosure` argument."""
    if isinstance(given, str):
        check_choice("nonclosure", given, ("fitted", "published"))
        return ClosureTest(given)
    if isinstance(given, Method):
        given = [given]
    if isinstance(given, list | tuple) and given and all(isinstance(m, Method) for m in given):
        return ClosureTest("methods", methods=tuple(given))
    if callable(given):
        return ClosureTest("truth", reweight=given)
    return ClosureTest("truth", truth=to_measured(given, "The alternative truth"))


def truth_to_test(test: ClosureTest, problem: Problem) -> Array:
    """The user's test truth, scaled to the data, with an entry for the fakes if they have a bin."""
    problem = problem.with_fakes_bin
    size, simulated = problem.binning.size, problem.simulated
    shape = test.shape(problem.binning, simulated[:size])
    truth = np.append(shape, simulated[size:] * shape.sum() / simulated[:size].sum())
    return np.asarray(truth * problem.data.values.sum() / problem.response.fold(truth).sum())


def strings_to_test(test: ClosureTest, problem: Problem) -> bits.BitCounts:
    """The same for many qubits."""
    width = problem.readout.width
    if test.truth is None:
        limits.check_vector_qubits(width, "A reweighting", "Give the truth as counts.")
        truth = bits.BitCounts.of_vector(test.shape(problem.binning, np.ones(2**width)))
    else:
        truth = on_strings(test.truth, width, "The alternative truth")
    scale = problem.counts.counts.sum() / checked_truth(truth.counts).sum()
    return bits.BitCounts(truth.bits, scale * truth.counts)
