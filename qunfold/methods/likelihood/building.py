"""From a problem and its variations to the templates of a likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices, divide, root
from qunfold.core.errors import QunfoldError
from qunfold.core.linalg import principal_axes
from qunfold.methods.likelihood.templates import Nuisance, Templates
from qunfold.methods.priors.likelihood import entry_weights
from qunfold.methods.problem import Problem
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Derivative, Model
from qunfold.response.product import ProductModel

# A combination of parameters that moves the data by fewer standard deviations is left out.
_NEGLIGIBLE = 1e-3
# With the relative error of 1 that a single simulated entry has, a normal constraint would let a
# template vanish within one standard deviation. At this one it ends where that entry's Poisson
# interval does.
_MOST_RELATIVE_ERROR = 0.7


def make_templates(problem: Problem) -> Templates:
    """The forward model in HistFactory's form."""
    _check_counts(problem)
    builder = _Builder(problem)
    limits.check_templates(sum(map(len, problem.variations.values())), *builder.nominal.shape)
    nuisances = [*builder.background_scales(), *builder.linear_shifts()]
    for name, sides in problem.variations.items():
        build = builder.ensemble if name in problem.ensembles else builder.sided
        nuisances.append(build(name, sides))
    has_gammas = builder.has_gammas
    nuisances += [] if has_gammas else builder.statistics_as_modes()
    nuisances.sort(key=lambda own: own.down is None)
    count = sum(len(own.changes) for own in nuisances)
    return Templates(
        observed=problem.measured.values[builder.rows] / builder.weights,
        weights=builder.weights,
        has_fixed_total=problem.measured.fixed_total,
        measured_bins=builder.rows,
        true_bins=builder.live,
        nominal=builder.nominal,
        fixed_samples=[*(own.name for own in problem.backgrounds), "fakes"],
        nuisances=nuisances,
        statistics=builder.statistics() if has_gammas else {},
        start=np.append(builder.start[builder.live], np.zeros(count)),
    )


def _check_counts(problem: Problem) -> None:
    measured = problem.measured
    if measured.covariance is not None:
        raise QunfoldError(
            "Likelihood fits independent counts, and cannot take a measured_covariance. Use "
            "GaussianProcess or TUnfold, which can."
        )
    if (measured.values < 0).any():
        raise QunfoldError(
            "Likelihood fits counts, and the data are negative in bins "
            f"{measured.binning.name_bins(measured.values < 0)}. Give the data as measured, with "
            "their backgrounds; or, for negative weights, use GaussianProcess or TUnfold."
        )


@dataclass(frozen=True, eq=False)
class _Builder:
    problem: Problem

    @cached_property
    def live(self) -> Indices:
        return np.flatnonzero(self.problem.response.efficiency > 0)

    @cached_property
    def start(self) -> Array:
        least = 0.1 * entry_weights(self.problem.measured).min()
        return np.asarray(np.maximum(self.problem.rough_truth, least))

    def _contents(self, problem: Problem) -> Array:
        """[measured bin, sample]. Fakes that follow the signal are part of its templates."""
        backgrounds = (own.scaled.values for own in problem.backgrounds)
        return np.column_stack([problem.matrix[:, self.live], *backgrounds, problem.fixed_fakes])

    @cached_property
    def _amounts(self) -> Array:
        return np.append(self.start[self.live], np.ones(len(self.problem.backgrounds) + 1))

    @cached_property
    def rows(self) -> Indices:
        """A bin in which nothing is expected cannot be fitted, and is warned of elsewhere."""
        return np.flatnonzero(self._contents(self.problem) @ self._amounts > 0)

    @cached_property
    def weights(self) -> Array:
        measured = self.problem.measured
        own = divide(measured.variances, measured.values)
        return np.where(own > 0, own, entry_weights(measured))[self.rows]

    def _entries(self, contents: Array) -> Array:
        return np.asarray(contents[..., self.rows, :] / self.weights[:, None])

    @cached_property
    def nominal(self) -> Array:
        return self._entries(self._contents(self.problem))

    def _changes(self, sides: Sequence[Problem]) -> Array:
        return self._entries(np.array([self._contents(side) for side in sides])) - self.nominal

    def sided(self, name: str, sides: Sequence[Problem]) -> Nuisance:
        up, *down = self._changes(sides)
        return Nuisance(name, up[None], down[0] if down else -up, is_one_sided=not down)

    def ensemble(self, name: str, members: Sequence[Problem]) -> Nuisance:
        reduced, rotation = self._reduced(self._changes(members) / np.sqrt(len(members)))
        return Nuisance(name, reduced, members=rotation * np.sqrt(len(members)))

    def _reduced(self, changes: Array) -> tuple[Array, Array]:
        """As few independent changes as move the data alike, and their rotation."""
        pulls = changes @ self._amounts / np.sqrt(np.maximum(self.nominal @ self._amounts, 1.0))
        rotation, sizes, _ = np.linalg.svd(pulls, full_matrices=False)
        rotation = rotation[:, sizes > _NEGLIGIBLE]
        return np.tensordot(rotation.T, changes, 1), rotation

    def _of_sample(self, sample: int, shifts: Array) -> Array:
        """Columns of shifts, as changes of one of the fixed samples."""
        limits.check_templates(shifts.shape[1], *self.nominal.shape)
        changes = np.zeros((shifts.shape[1], *self.nominal.shape))
        changes[:, :, len(self.live) + sample] = self._entries(shifts).T
        return changes

    def background_scales(self) -> Iterator[Nuisance]:
        for sample, background in enumerate(self.problem.backgrounds):
            if background.scale_error:
                up = self._of_sample(sample, background.normalisation_shift[:, None])
                yield Nuisance(f"{background.name}_norm", up, -up[0])

    def linear_shifts(self) -> Iterator[Nuisance]:
        """The shape of the fakes, and the sources of the user's own."""
        shifts, last = dict(self.problem.added_shifts), len(self.problem.backgrounds)
        if self.problem.fakes.is_subtracted:
            shifts["fakes"] = self.problem.fakes_shift(self.problem.rough_truth)[:, None]
        for name, own in shifts.items():
            yield Nuisance(name, self._reduced(self._of_sample(last, own))[0])

    @property
    def has_gammas(self) -> bool:
        """A calibration moves many bins together, and is far more precise than a Poisson count."""
        response = self.problem.response
        is_simulated = isinstance(response, MatrixModel) and not response.fixed_shots
        return is_simulated and not self.problem.measured.fixed_total

    def statistics(self) -> dict[str, Array]:
        problem, response = self.problem, self.problem.response
        assert isinstance(response, MatrixModel)
        variances = {"response": response.sample_variances(self.start)}
        if (subtracted := problem.fakes.statistics(problem.measured.binning)) is not None:
            variances["fakes"] = subtracted.variances
        elif problem.fakes.is_subtracted:
            scale = divide(problem.fakes.expected(response.fold(self.start)), response.fakes)
            variances["response"] += scale**2 * response.unmatched.variances
        variances |= {f"{own.name}_stat": own.scaled.variances for own in problem.backgrounds}
        expected = self.weights * (self.nominal @ self._amounts)
        relative = {name: own[self.rows] / expected**2 for name, own in variances.items()}
        return relative | {"response": np.minimum(relative["response"], _MOST_RELATIVE_ERROR**2)}

    def statistics_as_modes(self) -> list[Nuisance]:
        problem = self.problem
        modes = self._entries(response_modes(problem.response, self.start))[:, :, self.live]
        changes = {"response": np.pad(modes, [(0, 0), (0, 0), (0, len(problem.backgrounds) + 1)])}
        for sample, background in enumerate(problem.backgrounds):
            errors = root(background.scaled.variances)
            changes[f"{background.name}_stat"] = self._of_sample(sample, np.diag(errors))
        return [Nuisance(name, self._reduced(own)[0]) for name, own in changes.items()]


def response_modes(response: Model, truth: Array) -> Array:
    """[mode, measured, true]. Together they give the covariance of the fold of this truth."""
    if response.is_exact:
        return np.zeros((0, *response.shape))
    if isinstance(response, ProductModel):
        limits.check_templates(response.readout.mode_count, *response.shape)
        unit = np.eye(response.shape[1])
        return np.array([mode.fold(unit) for mode in response.readout.modes()])
    assert isinstance(response, MatrixModel)
    limits.check_templates(response.shape[0], *response.shape)
    # A mode for each cell would be too many. Each principal axis of the fold's covariance gets the
    # change of the matrix that goes with it on average.
    of_fold = response.covariance(Derivative([(np.eye(response.shape[0]), truth)]))
    axes = principal_axes(of_fold)[1]
    of_column = (axes @ response.matrix)[:, None]
    cells = response.spread(response.cells.variances) * (axes[:, :, None] - of_column)
    generated = cells.sum(axis=1, keepdims=True) - response.misses.variances * of_column
    return np.asarray((cells - response.matrix * generated) * divide(truth, response.truth**2))
