"""The expected counts, as templates that nuisance parameters bend and scale.

Between and beyond its two sides a template follows HistFactory's rules, which pyhf calls code4p for
shapes and code4 for totals.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices, divide, root
from qunfold.core.errors import QunfoldError
from qunfold.core.linalg import principal_axes
from qunfold.core.spectrum import smoothed_entry_weights
from qunfold.methods.problem import Problem
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Derivative, Model
from qunfold.response.product import ProductModel

_POWERS = np.arange(1, 7)
# The value, slope and curvature of each power, at 1 and at -1.
_AT_SIDES = np.array(
    [
        row * side ** (_POWERS - order)
        for side in (1.0, -1.0)
        for order, row in enumerate([np.ones(6), _POWERS, _POWERS * (_POWERS - 1)])
    ]
)

# A total that changes by more than this factor, or from or to zero, is changed by adding. The
# polynomial that joins two such factors could turn negative.
_MOST_FACTOR = 5.0
# In standard deviations of the data, the least change that could make a second minimum.
_NOTICEABLE = 0.2

# A combination of parameters that moves the data by fewer standard deviations is left out.
_NEGLIGIBLE = 1e-3
# With the relative error of 1 that a single simulated entry has, a normal constraint would let a
# template vanish within one standard deviation. At this one it ends where that entry's Poisson
# interval does.
_MOST_RELATIVE_ERROR = 0.7


def even_part(theta: Array) -> tuple[Array, Array]:
    """A smooth |theta|, which multiplies the mean of the two sides' changes; and its slope."""
    inner, square = theta.clip(-1, 1), theta.clip(-1, 1) ** 2
    value = square * (15 - 10 * square + 3 * square**2) / 8 + np.abs(theta - inner)
    return value, inner * (15 - 20 * square + 9 * square**2) / 4


class TotalFactors:
    """The factors on the samples' totals, from their values [parameter, sample] at 1 and -1."""

    def __init__(self, up: Array, down: Array) -> None:
        self.up, self.down = up, down
        self._log_up, self._log_down = np.log(up), np.log(down)
        wanted = [
            side * slope**order - (order == 0)
            for side, slope in ((up, self._log_up), (down, -self._log_down))
            for order in range(3)
        ]
        self._coefficients = np.einsum("pc,cks->kps", np.linalg.inv(_AT_SIDES), wanted)

    def at(self, theta: Array) -> tuple[Array, Array]:
        """Their product for each sample, and its logarithm's slope [parameter, sample]."""
        column = theta[:, None]
        lower_powers = column.clip(-1, 1) ** (_POWERS - 1)
        inner = 1 + np.einsum("kp,kps->ks", lower_powers * column.clip(-1, 1), self._coefficients)
        inner_slope = np.einsum("kp,kps->ks", lower_powers * _POWERS, self._coefficients) / inner
        outer_slope = np.where(column > 0, self._log_up, -self._log_down)
        is_inner = np.abs(column) < 1
        logarithm = np.where(is_inner, np.log(inner), column * outer_slope).sum(axis=0)
        # A wild trial step of the minimiser must not overflow.
        return np.exp(logarithm.clip(-50, 50)), np.where(is_inner, inner_slope, outer_slope)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """One source of uncertainty, as one or more parameters with a unit normal constraint.

    Attributes:
        changes: [parameter, measured bin, sample], at +1.
        down: the change at -1 of a source that is one parameter with two sides. Other sources act
            linearly.
        is_one_sided: `down` is only the mirror image.
        members: [member, parameter], if the parameters stand for the members of an ensemble.
    """

    name: str
    changes: Array
    down: Array | None = None
    is_one_sided: bool = False
    members: Array | None = None


@dataclass(frozen=True, eq=False)
class Templates:
    """All in entries, which for weighted data are contents over the weight of one entry.

    Its parameters are the contents of the fitted true bins, followed by the nuisance parameters.

    Attributes:
        measured_bins, true_bins: those that take part.
        nominal: [measured bin, sample]. The samples are one unit of each true bin, and then the
            `fixed_samples`.
        nuisances: those with two sides come first.
        statistics: by source, the relative variance of each bin's expectation.
        start: a rough estimate of the parameters.
    """

    observed: Array
    weights: Array
    has_fixed_total: bool
    measured_bins: Indices
    true_bins: Indices
    nominal: Array
    fixed_samples: Sequence[str]
    nuisances: Sequence[Nuisance]
    statistics: Mapping[str, Array]
    start: Array

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where the parameters of each source are."""
        ends = np.cumsum(
            [len(self.true_bins), *(len(nuisance.changes) for nuisance in self.nuisances)]
        )
        return {nuisance.name: slice(*ends[n : n + 2]) for n, nuisance in enumerate(self.nuisances)}

    @cached_property
    def relative_variance(self) -> Array:
        """That of each bin from all finite simulations, which its factor gamma stands for."""
        return sum(self.statistics.values(), np.zeros(len(self.observed)))

    @cached_property
    def upper_bounds(self) -> Array:
        """Contents at which a true bin alone gives some measured bin ten times too much."""
        seen = 10 * (self.observed + 10)
        return np.asarray(1 / (self.nominal[:, : len(self.true_bins)] / seen[:, None]).max(axis=0))

    @cached_property
    def split(self) -> tuple[TotalFactors, Array, Array]:
        """The factors on totals, and the odd and even parts of the changes of shape."""
        sided = [
            [nuisance.changes[0], nuisance.down]
            for nuisance in self.nuisances
            if nuisance.down is not None
        ]
        sides = self.nominal + np.reshape(sided, (len(sided), 2, *self.nominal.shape))
        factors = divide(sides.sum(axis=2), self.nominal.sum(axis=0))
        is_moderate = (factors > 1 / _MOST_FACTOR) & (factors < _MOST_FACTOR)
        factors = np.where(is_moderate.all(axis=1, keepdims=True), factors, 1.0)
        up, down = (sides / factors[:, :, None] - self.nominal).swapaxes(0, 1)
        linear = (nuisance.changes for nuisance in self.nuisances[len(sided) :])
        odd = np.concatenate([(up - down) / 2, *linear])
        return TotalFactors(factors[:, 0], factors[:, 1]), odd, (up + down) / 2

    def expected(self, parameters: Array) -> tuple[Array, Array]:
        """The entries of each bin before gamma, and their derivative by the parameters."""
        (totals, odd, even), size = self.split, len(self.true_bins)
        theta, sided = parameters[size:], len(even)
        bend, bend_slope = even_part(theta[:sided])
        shapes = self.nominal + np.tensordot(theta, odd, 1) + np.tensordot(bend, even, 1)
        factors, log_slopes = totals.at(theta[:sided])
        amounts = factors * np.append(parameters[:size], np.ones(len(self.fixed_samples)))
        by_theta = odd @ amounts
        by_theta[:sided] += bend_slope[:, None] * (even @ amounts)
        by_theta[:sided] += (log_slopes * amounts) @ shapes.T
        return shapes @ amounts, np.hstack([shapes[:, :size] * factors[:size], by_theta.T])

    def both_ways(self, parameters: Array, place: int, step: float) -> tuple[Array, Array]:
        """The odd and the even part of the entries' change, as one parameter goes ± step."""
        unit, centre = np.arange(len(parameters)) == place, self.expected(parameters)[0]
        up, down = (self.expected(parameters + sign * step * unit)[0] - centre for sign in (1, -1))
        return (up - down) / 2, (up + down) / 2

    @cached_property
    def turning(self) -> dict[int, Array]:
        """The places of the parameters whose two sides go much the same way, with that change.

        The likelihood may have a minimum on each side of such a parameter.
        """
        errors, found = np.sqrt(np.maximum(self.observed, 1.0)), {}
        for nuisance in (source for source in self.nuisances if source.down is not None):
            place = int(self.places[nuisance.name].start)
            odd, even = self.both_ways(self.start, place, 1.0)
            if np.linalg.norm(even / errors) > max(np.linalg.norm(odd / errors) / 2, _NOTICEABLE):
                found[place] = even
        return found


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
    nuisances.sort(key=lambda nuisance: nuisance.down is None)
    count = sum(len(nuisance.changes) for nuisance in nuisances)
    return Templates(
        observed=problem.measured.values[builder.rows] / builder.weights,
        weights=builder.weights,
        has_fixed_total=problem.measured.fixed_total,
        measured_bins=builder.rows,
        true_bins=builder.live,
        nominal=builder.nominal,
        fixed_samples=[*(background.name for background in problem.backgrounds), "fakes"],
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
        least = 0.1 * smoothed_entry_weights(self.problem.measured).min()
        return np.asarray(np.maximum(self.problem.rough_truth, least))

    def _contents(self, problem: Problem) -> Array:
        """[measured bin, sample]. Fakes that follow the signal are part of its templates."""
        backgrounds = (background.scaled.values for background in problem.backgrounds)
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
        ratios = divide(measured.variances, measured.values)
        return np.where(ratios > 0, ratios, smoothed_entry_weights(measured))[self.rows]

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
        for name, columns in shifts.items():
            yield Nuisance(name, self._reduced(self._of_sample(last, columns))[0])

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
        variances |= {
            f"{background.name}_stat": background.scaled.variances
            for background in problem.backgrounds
        }
        expected = self.weights * (self.nominal @ self._amounts)
        relative = {name: absolute[self.rows] / expected**2 for name, absolute in variances.items()}
        return relative | {"response": np.minimum(relative["response"], _MOST_RELATIVE_ERROR**2)}

    def statistics_as_modes(self) -> list[Nuisance]:
        problem = self.problem
        modes = self._entries(response_modes(problem.response, self.start))[:, :, self.live]
        changes = {"response": np.pad(modes, [(0, 0), (0, 0), (0, len(problem.backgrounds) + 1)])}
        for sample, background in enumerate(problem.backgrounds):
            errors = root(background.scaled.variances)
            changes[f"{background.name}_stat"] = self._of_sample(sample, np.diag(errors))
        return [Nuisance(name, self._reduced(change)[0]) for name, change in changes.items()]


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
