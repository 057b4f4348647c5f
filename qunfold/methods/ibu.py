"""Iterative Bayesian unfolding (D'Agostini; Richardson and Lucy).

D'Agostini, "A multidimensional unfolding method based on Bayes' theorem" (1995). For readout
errors, see Nachman, Urbanek, de Jong and Bauer, "Unfolding quantum computer readout noise" (2020).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import (
    Array,
    real_number,
    whole_number,
)
from qunfold.core.errors import Doubt, QunfoldError, check_choice
from qunfold.methods.base import Method, Path, Solution, whole_steps
from qunfold.methods.ibu_derivatives import Steps, by_data, by_response
from qunfold.methods.ibu_loop import after, iterate_on_bins
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.all_states import AllStatesIBU
from qunfold.methods.sparse.observed_strings import ObservedStrings
from qunfold.methods.sparse.solution import within_sector
from qunfold.readout import bits
from qunfold.readout.sectors import SectorShare
from qunfold.response.measured import MeasuredLike, to_prior
from qunfold.response.model import Derivative, Model

# Neighbouring points of a scan differ by 15 % in iterations. The total uncertainty is so flat
# around its least value that a finer grid changes nothing.
_SCAN_RATIO = 1.15
# Past this many iterations, bins near zero can bend the result within one standard deviation, so
# the derivatives are checked against toys before they are used.
_LINEAR_ITERATIONS = 100


@dataclass(frozen=True, repr=False)
class IBU(Method):
    """Bayes' theorem, applied again and again. Stopping early regularises.

    Args:
        iterations: how often, or "auto".
        prior: "flat", "truth" or values. None means truth for spectra and flat for qubits,
            but the measured counts on observed strings.
        support: with a per-qubit or cluster response, unfold over "all" states or over the
            "observed" strings. "listed" is the latter, with every state listed in the result up to
            16 qubits. Above ten qubits, "auto" takes the observed strings, unless `iterations` is
            fixed or `prior` has values and a vector of all states fits in memory.
        sparsity: on observed strings or above ten qubits, how strongly rare strings are distrusted
            as true states: a number of shots, 0 for plain IBU, or "auto" to let the data choose.
            Over all states, "auto" means 0 unless the iterations are "auto" too.
    """

    iterations: int | str = "auto"
    prior: str | MeasuredLike | None = None
    support: str = field(default="auto", kw_only=True)
    sparsity: float | str = field(default="auto", kw_only=True)

    name = "ibu"
    parameter = "iterations"
    is_bounded = True

    def __post_init__(self) -> None:
        if self.iterations != "auto":
            what = "iterations, unless 'auto',"
            self._set("iterations", whole_number(self.iterations, what, most=limits.ITERATIONS))
        if isinstance(self.prior, str):
            check_choice("prior", self.prior, ("flat", "truth"))
        elif self.prior is not None:
            self._set("prior", to_prior(self.prior, "The prior"))
        check_choice("support", self.support, ("auto", "all", "observed", "listed"))
        if self.sparsity != "auto":
            self._set("sparsity", real_number(self.sparsity, "sparsity, unless 'auto',"))

    def start(self, problem: Problem) -> Array:
        """The prior as a vector, with an entry for the fakes if they have a bin."""
        truth, size = problem.simulated, problem.binning.size
        prior = self.prior or ("truth" if problem.binning.width is None else "flat")
        if prior == "truth" and problem.sector is None:
            return np.maximum(truth, 0.0)
        values = np.ones(size) if isinstance(prior, str) else np.array(prior)
        if len(values) not in (size, len(truth)):
            raise QunfoldError(f"The prior has {len(values)} bins, but the truth has {size}.")
        if len(values) < len(truth):
            return np.append(values * truth[:size].sum() / values.sum(), truth[size:])
        return values if problem.sector is None else _for_sector(values, problem.sector)

    def solve(self, problem: Problem) -> Solution:
        if problem.strings is None:
            problem = problem.with_fakes_bin
            return _Iterated(problem, self.start(problem), int(self.iterations))
        kind = ObservedStrings if self.is_on_observed(problem) else AllStatesIBU
        return within_sector(kind(problem, self))

    def is_on_observed(self, problem: Problem) -> bool:
        """Of many qubits. Fixed iterations ask for the textbook method, if that fits in memory."""
        if self.support != "auto":
            return self.support != "all"
        if problem.readout.width > limits.VECTOR_QUBITS:
            return True
        return not isinstance(self.prior, tuple) and (self.is_open or problem.sector is not None)

    def path(self, problem: Problem) -> Path:
        problem = problem.with_fakes_bin
        return _Path(problem.response, self.start(problem))


def _for_sector(prior: Array, sector: SectorShare) -> Array:
    """The prior with the right share outside the sector."""
    is_inside = sector.allowed.holds(bits.all_states(sector.allowed.width))
    if not prior @ ~is_inside:
        prior = prior + ~is_inside
    return prior * sector.reweighting(prior, is_inside)


def clipping_note(data: Array, mend: str = "Likelihood() needs no subtraction.") -> str:
    """The warning for data with negative bins."""
    return Doubt(
        "negative_data",
        "IBU cannot use negative contents, and took them as zero; that adds "
        f"{-data[data < 0].sum():.4g} entries. {mend}",
    )


class _Path(Path):
    def __init__(self, response: Model, prior: Array) -> None:
        self.response, self.prior = response, prior
        # The scan ends where the covariance still takes seconds.
        self.strengths = whole_steps(1, 1000 if len(prior) <= 256 else 300, _SCAN_RATIO)

    def apply(self, data: Array) -> Iterator[Array]:
        wanted = set(self.strengths.tolist())
        steps = islice(iterate_on_bins(self.response, data, self.prior), int(self.strengths[-1]))
        return (values for done, values in enumerate(steps, 1) if done in wanted)


class _Iterated(Solution):
    def __init__(self, problem: Problem, prior: Array, iterations: int) -> None:
        self.problem, self.prior, self.iterations = problem, prior, iterations
        self.response, self.data = problem.response, np.maximum(problem.data.values, 0.0)
        self.values = self.apply(self.data)

    def apply(self, data: Array) -> Array:
        return after(self.iterations, iterate_on_bins(self.response, data, self.prior))

    @cached_property
    def _steps(self) -> Steps:
        history = islice(iterate_on_bins(self.response, self.data, self.prior), self.iterations)
        return Steps.of(self.response, self.data, np.array([self.prior, *history]))

    def notes(self) -> list[str]:
        notes: list[str] = []
        if (
            not self.prior.all()
            and (locked := (self.prior == 0) & (self.response.efficiency > 0)).any()
        ):
            bins = self.problem.binning.name_bins(locked[: self.problem.binning.size])
            notes.append(
                Doubt(
                    "zero_prior",
                    f"The prior is zero in bins {bins}, so they stay zero with no error.",
                    locked,
                )
            )
        return notes

    @property
    def may_bend(self) -> bool:
        return self.iterations > _LINEAR_ITERATIONS

    @property
    def prefers_toys(self) -> bool:
        return limits.is_beyond_derivatives(self.iterations, self.response.shape)

    @cached_property
    def jacobian(self) -> Array:
        return by_data(self.response, self.data, self._steps)

    def derivative(self) -> Derivative:
        return by_response(self.response, self.data, self._steps)
