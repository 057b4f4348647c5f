"""The expected counts, as templates that nuisance parameters bend and scale.

Between and beyond its two sides a template follows HistFactory's rules, which pyhf calls code4p for
shapes and code4 for totals.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices, divide, root
from qunfold.core.errors import QunfoldError
from qunfold.core.linalg import principal_axes
from qunfold.core.spectrum import smoothed_entry_weights
from qunfold.methods.likelihood.sparse_templates import Stack, Template
from qunfold.methods.problem import Problem
from qunfold.response.matrix import MatrixModel
from qunfold.response.model import Derivative, Model
from qunfold.response.qubit_product import ProductModel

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


# Outside the fit, a free background counts as uncertain by this many times itself.
FREE_SCALE = 10.0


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
        logarithms, slopes = self.each(theta)
        # A wild trial step of the minimiser must not overflow.
        return np.exp(logarithms.sum(axis=0).clip(-50, 50)), slopes

    def each(self, theta: Array) -> tuple[Array, Array]:
        """The logarithm of each, and its slope."""
        column = theta[:, None]
        lower_powers = column.clip(-1, 1) ** (_POWERS - 1)
        inner = 1 + np.einsum("kp,kps->ks", lower_powers * column.clip(-1, 1), self._coefficients)
        inner_slope = np.einsum("kp,kps->ks", lower_powers * _POWERS, self._coefficients) / inner
        outer_slope = np.where(column > 0, self._log_up, -self._log_down)
        is_inner = np.abs(column) < 1
        logarithms = np.where(is_inner, np.log(inner), column * outer_slope)
        return logarithms, np.where(is_inner, inner_slope, outer_slope)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """One source of uncertainty, as one or more parameters with a unit normal constraint.

    Attributes:
        templates: the sides or members of a variation, or else changes of the nominal template.
        mixing: [parameter, nominal or one of those templates], which gives the change at +1.
        down: the same at -1, for a source that is one parameter with two sides. Other sources act
            linearly.
        is_one_sided: `down` is only the mirror image.
        members: [member, parameter], if the parameters stand for the members of an ensemble.
        is_free: it has no constraint.
    """

    name: str
    templates: Sequence[Template]
    mixing: Array
    down: Array | None = None
    is_one_sided: bool = False
    members: Array | None = None
    is_free: bool = False


@dataclass(frozen=True, eq=False)
class Templates:
    """All in entries, which for weighted data are contents over the weight of one entry.

    Its parameters are the contents of the fitted true bins, followed by the nuisance parameters.

    Attributes:
        measured_bins, true_bins: those that take part.
        nominal: its samples are one unit of each true bin, and then the `fixed_samples`.
        nuisances: those with two sides come first.
        statistics: by source, the relative variance of each bin's expectation.
        start: a rough estimate of the parameters.
    """

    observed: Array
    weights: Array
    has_fixed_total: bool
    measured_bins: Indices
    true_bins: Indices
    nominal: Template
    fixed_samples: Sequence[str]
    nuisances: Sequence[Nuisance]
    statistics: Mapping[str, Array]
    start: Array

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where the parameters of each source are."""
        ends = np.cumsum(
            [len(self.true_bins), *(len(nuisance.mixing) for nuisance in self.nuisances)]
        )
        return {nuisance.name: slice(*ends[n : n + 2]) for n, nuisance in enumerate(self.nuisances)}

    @property
    def two_sided(self) -> int:
        """How many parameters have two sides."""
        return sum(nuisance.down is not None for nuisance in self.nuisances)

    @cached_property
    def constraints(self) -> Array:
        """For each nuisance parameter 1, or 0 if it is free."""
        each = [np.full(len(source.mixing), float(not source.is_free)) for source in self.nuisances]
        return np.concatenate([np.empty(0), *each])

    @cached_property
    def nominal_array(self) -> Array:
        """[measured bin, sample]."""
        return Stack.of([self.nominal]).summed(np.ones(1))

    @cached_property
    def relative_variance(self) -> Array:
        """That of each bin from all finite simulations, which its factor gamma stands for."""
        return sum(self.statistics.values(), np.zeros(len(self.observed)))

    @cached_property
    def upper_bounds(self) -> Array:
        """Contents at which a true bin alone gives some measured bin ten times too much."""
        seen = 10 * (self.observed + 10)
        return np.asarray(
            1 / (self.nominal_array[:, : len(self.true_bins)] / seen[:, None]).max(axis=0)
        )

    @cached_property
    def split(self) -> tuple[TotalFactors, Stack, Array, Array]:
        """The factors on totals; all templates without them; and their odd and even mixtures."""
        stack = Stack.of(
            [self.nominal, *(t for source in self.nuisances for t in source.templates)]
        )
        start, count, ups, downs = 1, len(stack.by_bin), list[Any](), list[Any]()
        for nuisance in self.nuisances:
            columns = [0, *range(start, start := start + len(nuisance.templates))]
            for rows, mixing in ((ups, nuisance.mixing), (downs, nuisance.down)):
                for row in () if mixing is None else mixing:
                    rows.append(np.bincount(columns, row, count))
        up, down = (np.reshape(rows, (len(rows), count)) for rows in (ups, downs))
        sided, totals = len(down), stack.totals()
        # Each side is one template, so these are their places.
        sides = np.stack([up[:sided].argmax(axis=1), down.argmax(axis=1)], axis=1)
        factors = divide(totals[sides], totals[0])
        is_moderate = (factors > 1 / _MOST_FACTOR) & (factors < _MOST_FACTOR)
        factors = np.where(is_moderate.all(axis=1, keepdims=True), factors, 1.0)
        divisors = np.ones(totals.shape)
        divisors[sides] = factors
        odd, even = np.vstack([(up[:sided] - down) / 2, up[sided:]]), (up[:sided] + down) / 2
        return TotalFactors(factors[:, 0], factors[:, 1]), stack.over(divisors), odd, even

    def _mixed(self, parameters: Array) -> tuple[Array, Array, Array, Array]:
        """The weight of each template, each sample's factor and amount, and the factors' slopes."""
        (totals, _, odd, even), size = self.split, len(self.true_bins)
        theta, sided = parameters[size:], len(even)
        weights = theta @ odd + even_part(theta[:sided])[0] @ even
        weights[0] += 1.0
        factors, log_slopes = totals.at(theta[:sided])
        amounts = factors * np.append(parameters[:size], np.ones(len(self.fixed_samples)))
        return weights, factors, amounts, log_slopes

    def expected(self, parameters: Array) -> tuple[Array, Array]:
        """The entries of each bin before gamma, and their derivative by the parameters."""
        (_, stack, odd, even), size = self.split, len(self.true_bins)
        (weights, factors, amounts, log_slopes), sided = self._mixed(parameters), len(even)
        shapes, each = stack.summed(weights), stack.times(amounts)
        by_theta = odd @ each
        by_theta[:sided] += even_part(parameters[size:][:sided])[1][:, None] * (even @ each)
        by_theta[:sided] += (log_slopes * amounts) @ shapes.T
        return shapes @ amounts, np.hstack([shapes[:, :size] * factors[:size], by_theta.T])

    def both_ways(self, parameters: Array, steps: Array) -> tuple[Array, Array]:
        """The odd and even change [parameter, bin], as each with two sides goes ± its step."""
        (totals, stack, odd, even), size = self.split, len(self.true_bins)
        (weights, _, amounts, _), theta = self._mixed(parameters), parameters[size:][: len(even)]
        shapes, changes = stack.summed(weights), np.zeros((2, len(even), len(self.observed)))
        for change, moved in zip(changes, (theta + steps, theta - steps), strict=True):
            scaled = amounts * np.exp(totals.each(moved)[0] - totals.each(theta)[0])
            bends = even_part(moved)[0] - even_part(theta)[0]
            mixings = (moved - theta)[:, None] * odd[: len(even)] + bends[:, None] * even
            change += (scaled - amounts) @ shapes.T
            for place, mixing in enumerate(mixings):
                used = np.flatnonzero(mixing)
                change[place] += mixing[used] @ stack.times(scaled[place], used)
        return (changes[0] - changes[1]) / 2, changes.mean(axis=0)

    @cached_property
    def turning(self) -> dict[int, Array]:
        """The places of the parameters whose two sides go much the same way, with that change.

        The likelihood may have a minimum on each side of such a parameter.
        """
        odd, even = self.both_ways(self.start, np.ones(self.two_sided))
        errors, size = np.sqrt(np.maximum(self.observed, 1.0)), len(self.true_bins)
        of_odd, of_even = (np.linalg.norm(part / errors, axis=1) for part in (odd, even))
        turns = np.flatnonzero(of_even > np.maximum(of_odd / 2, _NOTICEABLE)).tolist()
        return {size + place: even[place] for place in turns}


def make_templates(problem: Problem) -> Templates:
    """The forward model in HistFactory's form."""
    _check_counts(problem)
    builder = _Builder(problem)
    varied = (side for sides in problem.variations.values() for side in sides)
    limits.check_templates(sum(len(_filled_cells(side.response)[0]) for side in varied))
    nuisances = [*builder.background_scales(), *builder.linear_shifts()]
    for name, sides in problem.variations.items():
        build = builder.ensemble if name in problem.ensembles else builder.sided
        nuisances.append(build(name, sides))
    has_gammas = builder.has_gammas
    nuisances += [] if has_gammas else builder.statistics_as_modes()
    nuisances.sort(key=lambda nuisance: nuisance.down is None)
    count = sum(len(nuisance.mixing) for nuisance in nuisances)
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

    @cached_property
    def _amounts(self) -> Array:
        return np.append(self.start[self.live], np.ones(len(self.problem.backgrounds) + 1))

    @cached_property
    def weights(self) -> Array:
        measured = self.problem.measured
        ratios = divide(measured.variances, measured.values)
        return np.where(ratios > 0, ratios, smoothed_entry_weights(measured))[self.rows]

    @cached_property
    def rows(self) -> Indices:
        """A bin in which nothing is expected cannot be fitted, and is warned of elsewhere."""
        return np.flatnonzero(self._expected > 0)

    @cached_property
    def _expected(self) -> Array:
        is_live = self.problem.response.efficiency > 0
        return self.problem.expected(self.start * is_live)

    def _template(self, problem: Problem) -> Template:
        """In entries. Fakes that follow the signal are part of its samples."""
        model, live, kept = problem.response, self.live, self.rows
        factors, shape = problem.fakes.put_back_parts()
        rows, columns, cells = _filled_cells(model)
        new_rows, new_columns = np.full(model.shape[0], -1), np.full(model.shape[1], -1)
        new_rows[kept], new_columns[live] = np.arange(len(kept)), np.arange(len(live))
        is_kept = (new_rows[rows] >= 0) & (new_columns[columns] >= 0)
        backgrounds = (background.scaled.values for background in problem.backgrounds)
        others = np.column_stack([*backgrounds, problem.fixed_fakes - problem.data_change])
        fixed = Template.of_array(others[kept])
        whole_rows = np.append(new_rows[rows[is_kept]], fixed.rows)
        return Template(
            whole_rows,
            np.append(new_columns[columns[is_kept]], len(live) + fixed.columns),
            np.append((cells * factors[rows])[is_kept], fixed.cells) / self.weights[whole_rows],
            shape[kept] / self.weights,
            np.append(model.efficiency[live], fixed.by_sample),
        )

    @cached_property
    def nominal(self) -> Template:
        return self._template(self.problem)

    def _two_sided(self, name: str, up: Template, down: Template | None) -> Nuisance:
        """A single side is mirrored."""
        if down is None:
            nominal = self.nominal
            down = Template(
                np.append(nominal.rows, up.rows),
                np.append(nominal.columns, up.columns),
                np.append(2 * nominal.cells, -up.cells),
                2 * nominal.by_bin - up.by_bin,
                2 * nominal.by_sample - up.by_sample,
            )
        return Nuisance(name, [up, down], np.array([[-1.0, 1, 0]]), np.array([[-1.0, 0, 1]]))

    def sided(self, name: str, sides: Sequence[Problem]) -> Nuisance:
        up, *down = map(self._template, sides)
        return replace(self._two_sided(name, up, next(iter(down), None)), is_one_sided=not down)

    def ensemble(self, name: str, members: Sequence[Problem]) -> Nuisance:
        count = len(members)
        differences = np.hstack([-np.ones((count, 1)), np.eye(count)]) / np.sqrt(count)
        reduced = self._reduced(name, list(map(self._template, members)), differences)
        return replace(reduced, members=reduced.mixing[:, 1:].T * count)

    def _reduced(
        self, name: str, templates: list[Template], mixing: Array | None = None
    ) -> Nuisance:
        """As few independent changes as move the data alike. By default each template is one."""
        mixing = np.eye(len(templates) + 1)[1:] if mixing is None else mixing
        each = Stack.of([self.nominal, *templates]).times(self._amounts)
        pulls = mixing @ each / np.sqrt(np.maximum(each[0], 1.0))
        rotation, sizes, _ = np.linalg.svd(pulls, full_matrices=False)
        return Nuisance(name, templates, rotation[:, sizes > _NEGLIGIBLE].T @ mixing)

    def _of_sample(self, sample: int, shifts: Array) -> list[Template]:
        """Columns of shifts, as changes of one of the fixed samples."""
        rows, nothing = np.arange(len(self.rows)), (0 * self.weights, 0 * self._amounts)
        columns = np.full(len(rows), len(self.live) + sample)
        return [
            Template(rows, columns, shift / self.weights, *nothing) for shift in shifts[self.rows].T
        ]

    def background_scales(self) -> Iterator[Nuisance]:
        for sample, background in enumerate(self.problem.backgrounds):
            name = f"{background.name}_norm"
            (change,) = self._of_sample(sample, background.normalisation_shift[:, None])
            if background.is_free:
                yield Nuisance(name, [change], np.array([[0.0, 1.0]]), is_free=True)
            elif background.scale_error:
                cells = (
                    np.append(*pair) for pair in zip(self.nominal[:3], change[:3], strict=True)
                )
                rows, columns, values = cells
                up = self.nominal._replace(rows=rows, columns=columns, cells=values)
                yield self._two_sided(name, up, None)

    def linear_shifts(self) -> Iterator[Nuisance]:
        """The shape of the fakes, and the sources that a user has added."""
        shifts, last = dict(self.problem.added_shifts), len(self.problem.backgrounds)
        if self.problem.fakes.is_subtracted:
            shifts["fakes"] = self.problem.fakes_shift(self.problem.rough_truth)[:, None]
        for name, columns in shifts.items():
            yield self._reduced(name, self._of_sample(last, columns))

    def statistics_as_modes(self) -> list[Nuisance]:
        problem, fixed = self.problem, [(0, 0), (0, len(self.problem.backgrounds) + 1)]
        modes = response_modes(problem.response, self.start)[:, self.rows][:, :, self.live]
        entries = (np.pad(mode / self.weights[:, None], fixed) for mode in modes)
        changes = {"response": list(map(Template.of_array, entries))}
        for sample, background in enumerate(problem.backgrounds):
            errors = root(background.scaled.variances)
            changes[f"{background.name}_stat"] = self._of_sample(sample, np.diag(errors))
        return [self._reduced(name, templates) for name, templates in changes.items()]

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
        expected = self._expected[self.rows]
        relative = {name: absolute[self.rows] / expected**2 for name, absolute in variances.items()}
        return relative | {"response": np.minimum(relative["response"], _MOST_RELATIVE_ERROR**2)}


def _filled_cells(response: Model) -> tuple[Indices, Indices, Array]:
    """The row, the column and the probability of each."""
    if isinstance(response, MatrixModel):
        return response.rows, response.columns, response.probabilities
    return Template.of_array(response.matrix)[:3]


def response_modes(response: Model, truth: Array) -> Array:
    """[mode, measured, true]. Together they give the covariance of the fold of this truth."""
    if response.is_exact:
        return np.zeros((0, *response.shape))
    if isinstance(response, ProductModel):
        limits.check_templates(response.readout.mode_count * response.shape[0] ** 2)
        unit = np.eye(response.shape[1])
        return np.array([mode.fold(unit) for mode in response.readout.modes()])
    assert isinstance(response, MatrixModel)
    limits.check_templates(response.shape[0] ** 2 * response.shape[1])
    # A mode for each cell would be too many. Each principal axis of the fold's covariance gets the
    # change of the matrix that goes with it on average.
    of_fold = response.covariance(Derivative([(np.eye(response.shape[0]), truth)]))
    axes = principal_axes(of_fold)[1]
    of_column = (axes @ response.matrix)[:, None]
    cells = response.spread(response.cells.variances) * (axes[:, :, None] - of_column)
    generated = cells.sum(axis=1, keepdims=True) - response.misses.variances * of_column
    return np.asarray((cells - response.matrix * generated) * divide(truth, response.truth**2))
