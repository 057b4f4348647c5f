"""The expected counts, as templates that nuisance parameters bend and scale.

Between and beyond its two sides a template follows HistFactory's rules, which pyhf calls code4p for
shapes and code4 for totals.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Indices, divide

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
        ends = np.cumsum([len(self.true_bins), *(len(own.changes) for own in self.nuisances)])
        return {own.name: slice(*ends[n : n + 2]) for n, own in enumerate(self.nuisances)}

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
        sided = [[own.changes[0], own.down] for own in self.nuisances if own.down is not None]
        sides = self.nominal + np.reshape(sided, (len(sided), 2, *self.nominal.shape))
        factors = divide(sides.sum(axis=2), self.nominal.sum(axis=0))
        is_moderate = (factors > 1 / _MOST_FACTOR) & (factors < _MOST_FACTOR)
        factors = np.where(is_moderate.all(axis=1, keepdims=True), factors, 1.0)
        up, down = (sides / factors[:, :, None] - self.nominal).swapaxes(0, 1)
        linear = (own.changes for own in self.nuisances[len(sided) :])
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
        for own in (own for own in self.nuisances if own.down is not None):
            place = int(self.places[own.name].start)
            odd, even = self.both_ways(self.start, place, 1.0)
            if np.linalg.norm(even / errors) > max(np.linalg.norm(odd / errors) / 2, _NOTICEABLE):
                found[place] = even
        return found
