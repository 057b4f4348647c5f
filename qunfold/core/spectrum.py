"""A flat histogram with the law of its fluctuations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, Mask, Rng, along_rows, divide, root
from qunfold.core.binning import Binning
from qunfold.core.errors import Doubt, QunfoldError, listing, warn
from qunfold.core.linalg import RIDGE, principal_axes

# From this many entries on, a count is as good as normal.
WELL_FILLED = 25.0
# A variance of 1/3 observed and 2/3 expected follows the Poisson likelihood far into the tails: the
# combined Neyman-Pearson chi-square of Ji and others, arXiv:1903.07185.
EXPECTED_SHARE = 2 / 3
# Under a flat prior, the mean of a count of n has the variance n + 1.
PSEUDO_COUNT = 1.0


def pseudo_count(entries: Array) -> Array:
    """What is added to each count. Well filled ones get nothing, and keep their textbook errors."""
    return PSEUDO_COUNT * (entries < WELL_FILLED)


# A bin's weight is raised towards that of so many neighbours on each side, by half of the way at so
# many entries. More than a few times its own is taken for a true trend of the weights.
_NEIGHBOURS = 3
_ENOUGH_ENTRIES = 30.0
_MOST_MISSED = 5.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Bin contents: independent, or with a fixed total (multinomial), or with a covariance."""

    values: Array
    variances: Array
    binning: Binning
    fixed_total: bool = False
    covariance: Array | None = None

    @cached_property
    def mean_weight(self) -> float:
        """The variance that one unit of content brings: 1 for plain counts."""
        total = np.abs(self.values).sum()
        return float(self.variances.sum() / total) if total else 1.0

    @cached_property
    def entry_weights(self) -> Array:
        """The same in each bin. One of under an effective entry takes it from its neighbours."""
        tells = (self.values > 0) & (self.variances > 0) & (self.values**2 > 0.9 * self.variances)
        if not tells.any():
            return np.full(len(tells), self.mean_weight or 1.0)
        weights = self.variances[tells] / self.values[tells]
        return np.asarray(np.interp(np.arange(len(tells)), np.flatnonzero(tells), weights))

    @property
    def other_variances(self) -> Array:
        """What those entries leave unexplained, as weights of both signs or a subtraction do."""
        return np.asarray(self.variances - self.entry_weights * self.values.clip(0)).clip(0)

    def covariance_at(self, expected: Array) -> Array:
        """That of these data if they had this mean. One of the user's only has its gaps filled."""
        variances = self.entry_weights * expected
        if self.covariance is not None:
            gaps = np.eye(len(variances))[:, self.variances == 0]
            if self.covariance.sum() < RIDGE * np.trace(self.covariance):
                # Its total is fixed, so what one bin gains the others lose.
                gaps -= divide(self.values, self.values.sum())[:, None]
            return np.asarray(self.covariance + (gaps * variances[self.variances == 0]) @ gaps.T)
        variances += self.other_variances
        shared = np.outer(variances, divide(variances, variances.sum())) if self.fixed_total else 0
        return np.asarray(np.diag(variances) - shared)

    @cached_property
    def lacks_variance(self) -> Mask:
        """The bins that have contents and no variance, as SetBinContent after Sumw2 leaves."""
        return np.asarray((self.values != 0) & (self.variances == 0))

    @property
    def has_all_variances(self) -> bool:
        """Whether there is no such bin."""
        return bool(self.variances.all() or not self.lacks_variance.any())

    def with_all_variances(self) -> Spectrum:
        """The same, where such bins hold entries of the others' mean weight, or else of 1."""
        if self.has_all_variances:
            return self
        is_missing, contents = self.lacks_variance, np.abs(self.values)
        weight = float(divide(self.variances.sum(), contents[~is_missing].sum())) or 1.0
        return replace(self, variances=np.where(is_missing, weight * contents, self.variances))

    def propagate(self, jacobian: Array) -> Array:
        """The covariance of `jacobian @ values`."""
        if self.covariance is not None:
            scaled = jacobian @ principal_axes(self.covariance)[0]
        elif self.fixed_total:
            mean = jacobian @ self.values / self.values.sum()
            scaled = (jacobian - mean[:, None]) * root(self.variances)
        else:
            scaled = jacobian * root(self.variances)
        return np.asarray(scaled.dot(scaled.T))

    def draw(self, rng: Rng, count: int) -> tuple[Array, Array]:
        """Values and variances of `count` repetitions of the experiment, one in each column."""
        if self.covariance is not None:
            spread = principal_axes(self.covariance)[0]
            noise = spread @ rng.standard_normal((spread.shape[1], count))
            return self.values[:, None] + noise, np.repeat(self.variances[:, None], count, axis=1)
        if self.fixed_total:
            total = self.values.sum()
            shots = max(round(total), 1)
            drawn = rng.multinomial(shots, self.values / total, count).T * (total / shots)
            return np.ascontiguousarray(drawn), drawn
        return draw_weighted(self.values, self.variances, rng, count)

    def expecting(self, values: Array) -> Spectrum:
        """The same kind of experiment, with other expected contents."""
        if self.covariance is not None:
            return replace(self, values=values)
        values = np.maximum(values, 0.0)
        weights = np.where(self.values > 0, divide(self.variances, self.values), self.mean_weight)
        return replace(self, values=values, variances=weights * values)

    def times(self, factors: Array | float) -> Spectrum:
        """The same entries with their weights multiplied."""
        if np.isscalar(factors) and factors == 1:
            return self
        covariance = (
            None if self.covariance is None else self.covariance * np.outer(factors, factors)
        )
        values, variances = self.values * factors, self.variances * np.square(factors)
        return Spectrum(values, variances, self.binning, covariance=covariance)

    def with_covariance(self, matrix: Array) -> Spectrum:
        """The same contents with a covariance that the user gave."""
        return Spectrum(self.values, np.diagonal(matrix).copy(), self.binning, covariance=matrix)

    def modes(self, most: int) -> Iterator[Array]:
        """Independent one-sigma shifts that add up to the covariance, `most` columns at a time."""
        if self.covariance is not None:
            spread = principal_axes(self.covariance)[0]
            for start in range(0, spread.shape[1], most):
                yield spread[:, start : start + most]
            return
        fluctuating = np.flatnonzero(self.variances)
        for start in range(0, len(fluctuating), most):
            bins = fluctuating[start : start + most]
            shifts = np.zeros((len(self.values), len(bins)))
            shifts[bins, np.arange(len(bins))] = 1.0
            if self.fixed_total:
                shifts -= self.values[:, None] / self.values.sum()
            yield shifts * root(self.variances[bins])


def draw_weighted(values: Array, variances: Array, rng: Rng, count: int) -> tuple[Array, Array]:
    """Independent bins as scaled Poisson counts, which have the given means and variances."""
    entries = divide(values**2, variances)
    # Weights of both signs can cancel to almost no effective entry, and numpy cannot draw huge
    # Poisson means. Both are drawn as normal variables.
    countable = (entries >= 0.01) & (entries < 1e12)
    weights = np.where(countable, divide(variances, values), 0.0)[:, None]
    drawn: Array = weights * rng.poisson(np.where(countable, entries, 0.0), (count, len(values))).T
    drawn_variances = np.abs(drawn * weights)
    rest = ~countable
    noise = rng.standard_normal((int(rest.sum()), count))
    drawn[rest] = values[rest, None] + root(variances[rest, None]) * noise
    drawn_variances[rest] = variances[rest, None]
    return drawn, drawn_variances


def whitener(data: Spectrum, folded: Array, added: Array | float = 0.0) -> Callable[[Array], Array]:
    """Turns differences between data and a fold into independent pulls."""
    if data.covariance is not None:
        half = principal_axes(data.covariance + np.diag(np.broadcast_to(added, len(folded))))[1]
        return lambda differences: half @ differences
    # No bin's expected part may take away more than its variance holds.
    shift = np.maximum(data.mean_weight * (np.abs(folded) - data.values), -data.variances)
    scale = divide(1.0, np.sqrt(data.variances + EXPECTED_SHARE * shift + added))
    return lambda differences: along_rows(scale, differences) * differences


def smoothed_entry_weights(data: Spectrum) -> Array:
    """The weight of one entry in each bin. Where a bin does not tell, its neighbours do."""
    if data.variances is data.values:
        return np.ones(len(data.values))
    tells = (data.values > 0) & (data.variances > 0) & (data.values**2 > 0.9 * data.variances)
    if not tells.any():
        return np.full(len(data.values), data.mean_weight or 1.0)
    weights = data.variances[tells] / data.values[tells]
    entries = data.values[tells] / weights
    # Few entries mostly miss the rare large weights, which their neighbours then show.
    window = np.ones(2 * _NEIGHBOURS + 1)
    sums = [np.convolve(x, window)[_NEIGHBOURS:-_NEIGHBOURS] for x in (entries * weights, entries)]
    missed = (sums[0] / sums[1] - weights).clip(0, _MOST_MISSED * weights)
    weights = weights + np.where(missed > 1e-9 * weights, missed, 0.0) / (
        1 + entries / _ENOUGH_ENTRIES
    )
    return np.interp(np.arange(len(tells)), np.flatnonzero(tells), weights)


class LabelledValues(tuple[float, ...]):
    """The contents of a histogram, and its labels if it has any."""

    labels: tuple[str, ...] = ()
    binning: Binning | None = None

    @classmethod
    def of(cls, spectrum: Spectrum) -> LabelledValues:
        """From flat contents."""
        made = cls(spectrum.values.tolist())
        made.labels, made.binning = spectrum.binning.categories, spectrum.binning
        return made

    def in_order_of(self, binning: Binning, name: str) -> tuple[float, ...]:
        """Plain values, matched to the bins by label."""
        ours = self.binning
        if ours and ours.axes and ours.size == binning.size and not ours.matches(binning):
            text = f"The {name} has {ours}, and is used bin by bin for {binning}. Check its edges."
            warn([Doubt("unused_input", text)])
        if not self.labels or not binning.categories:
            return tuple(self)
        by_label = dict(zip(self.labels, self, strict=True))
        if not by_label.keys() <= set(binning.categories):
            raise QunfoldError(
                f"The {name} is labelled {listing(self.labels)}, but there are {binning}."
            )
        return tuple(by_label.get(label, 0.0) for label in binning.categories)
