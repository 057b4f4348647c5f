"""`Likelihood`: a profile-likelihood fit of the counts as they were measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qunfold.core.arrays import Array, divide, real_number
from qunfold.core.errors import QunfoldError, check_choice
from qunfold.core.histogram import HistogramLike
from qunfold.methods.base import Method, Solution, underdetermined
from qunfold.methods.likelihood.errors import Curvature
from qunfold.methods.likelihood.minimum import Objective, minimise
from qunfold.methods.likelihood.templates import FREE_SCALE, make_templates
from qunfold.methods.linear import LinearSolution, Weights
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
from qunfold.response.matrix import MatrixModel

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
        penalty: a matrix L of your own, with a column for each true bin.
        penalized_bins: keep only those rows of L that lie within these flat bins, counted from 0.
        allow_negative: let true bins go below zero.
        free_backgrounds: the names of the backgrounds whose scale is fitted without a constraint.
        simulation_statistics: with False, the response and the backgrounds count as exact.
    """

    tau: float | str = 0.0
    regularization: str = field(default="curvature", kw_only=True)
    neighbours: str = field(default="axes", kw_only=True)
    penalty: HistogramLike | None = field(default=None, kw_only=True)
    penalized_bins: Sequence[int] | None = field(default=None, kw_only=True)
    allow_negative: bool = field(default=False, kw_only=True)
    free_backgrounds: Sequence[str] = field(default=(), kw_only=True)
    simulation_statistics: bool = field(default=True, kw_only=True)

    name = "likelihood"
    parameter = "tau"
    fits_counts = True

    def __post_init__(self) -> None:
        if self.tau != "auto":
            self._set("tau", real_number(self.tau, "The tau of Likelihood, unless 'auto',"))
        check_choice("regularization", self.regularization, ORDERS)
        check_choice("neighbours", self.neighbours, NEIGHBOURS)
        self._set("penalty", checked_penalty(self.penalty))
        self._set("penalized_bins", checked_bins(self.penalized_bins))
        if self.penalty is not None and (self.regularization, self.neighbours) != (
            "curvature",
            "axes",
        ):
            raise QunfoldError("A penalty of your own replaces regularization and neighbours.")
        names = self.free_backgrounds
        self._set("free_backgrounds", (names,) if isinstance(names, str) else tuple(names))
        for flag in ("allow_negative", "simulation_statistics"):
            if getattr(self, flag) not in (True, False):
                raise QunfoldError(f"{flag} must be True or False; got {getattr(self, flag)!r}.")

    def as_modelled(self, problem: Problem) -> Problem:
        """The problem with these settings in its forward model, which the non-closure uses too."""
        backgrounds, response = [], problem.response
        for name in self.free_backgrounds:
            check_choice("background", name, [item.name for item in problem.backgrounds])
        for item in problem.backgrounds:
            changes: dict[str, Any] = {}
            if item.name in self.free_backgrounds:
                if item.is_fraction or item.scale_error or not item.scale:
                    raise QunfoldError(
                        f"The free background {item.name!r} must be a histogram, with a scale "
                        "above 0 and no scale_error."
                    )
                changes = {"is_free": True, "scale_error": FREE_SCALE * item.scale}
            if not self.simulation_statistics:
                changes["spectrum"] = replace(item.spectrum, variances=0 * item.spectrum.variances)
            backgrounds.append(replace(item, **changes))
        if not self.simulation_statistics:
            if not isinstance(response, MatrixModel):
                raise QunfoldError("For exact qubits, make their response without shots.")
            response = response.without_statistics()
        return replace(problem, response=response, backgrounds=tuple(backgrounds))

    def _penalty(self, problem: Problem) -> tuple[csr_array, Array]:
        """The rows that act on the true contents, and the contents at which mu is 1."""
        from scipy.sparse import diags_array

        reference, order = problem.scaled_simulation, ORDERS[self.regularization]
        given = self.penalty or penalty_rows(problem.binning, self.neighbours, order, False)
        is_free = (problem.response.efficiency <= 0) | (reference <= 0)
        rows = rows_within(given, is_free, self.penalized_bins)
        if self.penalized_bins is not None and not rows.shape[0]:
            raise QunfoldError("No row of the penalty lies within penalized_bins. List more bins.")
        return (rows @ diags_array(divide(1.0, reference))).tocsr(), reference

    def objective(self, problem: Problem) -> Objective:
        """The function that is minimised, at a fixed tau."""
        templates = make_templates(problem)
        bins, is_bounded = templates.true_bins, not self.allow_negative
        if not self.tau:
            return replace(Objective.without_penalty(templates), is_bounded=is_bounded)
        rows, reference = self._penalty(problem)
        weighted = float(self.tau) * rows.toarray()[:, bins]
        return Objective(templates, weighted, reference[bins], is_bounded)

    def solve(self, problem: Problem) -> Solution:
        try:
            return Fit(problem, self.objective(problem))
        except np.linalg.LinAlgError:
            if self.free_backgrounds:
                raise QunfoldError(
                    "The problem is underdetermined: the measured bins cannot tell the free "
                    "backgrounds from the true bins. Add bins that can, or give them a scale_error."
                ) from None
            raise underdetermined(problem) from None

    def path(self, problem: Problem) -> TauPath:
        """That of the fit's normal approximation, with the nuisances as the data's covariance."""
        templates = make_templates(problem)
        expected, design = templates.expected(templates.start)
        by_theta = design[:, len(templates.true_bins) :]
        variances = np.add(*Objective.without_penalty(templates).variances(expected))
        subtracting = problem.fakes.jacobian(np.eye(problem.response.shape[0]))
        by_entries = subtracting[:, templates.measured_bins] * templates.weights
        covariance = by_entries @ (np.diag(variances) + by_theta @ by_theta.T) @ by_entries.T
        weights = Weights(problem.data.with_covariance(covariance), 0.0)
        rows, reference = self._penalty(problem)
        return TauPath(problem, weights, rows, reference, templates.has_fixed_total, None, "auto")


class Fit(LinearSolution):
    """The minimum. For the non-closure and the resolution it acts as its linear approximation.

    That is taken around the nominal response, since that is what test truths are folded with.
    """

    def __init__(self, problem: Problem, objective: Objective) -> None:
        self.problem, self.objective, templates = problem, objective, objective.templates
        self.best = Curvature(objective, minimise(objective, templates.start, templates.turning))
        size, rows = len(templates.true_bins), templates.measured_bins
        nominal = Curvature(objective, self.best.at * (np.arange(len(self.best.at)) < size))
        gain = self.by_data(nominal) @ problem.fakes.put_back(np.eye(problem.response.shape[0]))
        pull = objective.rows.T @ (objective.rows @ objective.reference)
        super().__init__(problem, gain, self.on_all_bins(nominal.covariance[:size, :size] @ pull))
        self.values = self.on_all_bins(self.best.at)
        fitted = objective.variances(self.best.expected)[0] * templates.weights**2
        self.added_variance = np.zeros(gain.shape[1])
        self.added_variance[rows] = (fitted - problem.measured.variances[rows]).clip(0)

    @property
    def first_order_values(self) -> Array:
        return self.gain @ self.problem.data.values + self.offset

    def diagnostics(self) -> dict[str, Array]:
        """The fitted scale of each free background, and its error."""
        found, best = {}, self.best
        for item in (item for item in self.problem.backgrounds if item.is_free):
            place = self.objective.templates.places[f"{item.name}_norm"].start
            moved = item.scale_error * np.array(
                [best.at[place], best.covariance[place, place] ** 0.5]
            )
            found[f"{item.name}_scale"] = moved + np.array([item.scale, 0.0])
        return found

    def on_all_bins(self, rows: Array) -> Array:
        """The rows of the fitted true bins, with zeros for the others."""
        bins = self.objective.templates.true_bins
        whole = np.zeros((self.problem.binning.size, *rows.shape[1:]))
        whole[bins] = rows[: len(bins)]
        return whole

    def by_data(self, around: Curvature) -> Array:
        """The derivative of the values by the data as measured."""
        templates, jacobian = self.objective.templates, np.zeros(self.problem.response.shape[::-1])
        jacobian[:, templates.measured_bins] = self.on_all_bins(around.jacobian / templates.weights)
        return jacobian

    def again(self, measured: Array) -> Array:
        """The whole fit of other measurements, one in each column."""
        templates, fitted = self.objective.templates, []
        for column in measured[templates.measured_bins].T.clip(0) / templates.weights:
            other = replace(self.objective, templates=replace(templates, observed=column))
            fitted.append(self.on_all_bins(minimise(other, templates.start, templates.turning)))
        return np.column_stack(fitted)
