"""`Result`: an unfolded histogram with its uncertainties. It has the same parts at every width."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices, divide, read_only, root
from qunfold.core.binning import Binning, containing
from qunfold.core.chi_square import Chi2
from qunfold.core.errors import Doubt, QunfoldError, check_name, located, suggest, warn
from qunfold.core.histogram import HistogramLike
from qunfold.core.rebinning import merging, projection
from qunfold.methods.base import Method
from qunfold.readout import bits
from qunfold.readout.counts import nearest_distribution
from qunfold.response.measured import MeasuredLike
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.resolution_matrix import Smearing
from qunfold.uncertainty.strength.criterion import Scan
from qunfold.unfolding import functions_of_values
from qunfold.unfolding.diagnostics.diagnose import Checks
from qunfold.unfolding.functions_of_values import Derived
from qunfold.unfolding.result import derived, joint
from qunfold.unfolding.result.groups import Groups, group_of_each, grouped
from qunfold.unfolding.result.outside_sources import outside_source, with_sources
from qunfold.unfolding.result.prediction_chi2 import prediction_chi2
from qunfold.unfolding.result.table import summarise

if TYPE_CHECKING:
    import hist

T = TypeVar("T")


class _MissingSourceError(QunfoldError, KeyError):
    __str__ = QunfoldError.__str__


class Sources(Mapping[str, T]):
    """Something for each source of uncertainty."""

    def __init__(self, entries: Mapping[str, T]) -> None:
        self._entries = entries

    def __getitem__(self, name: str) -> T:
        if name not in self._entries:
            raise _MissingSourceError(
                f"The source {name!r} was not computed. {suggest(name, self)}"
            )
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<Sources {list(self)}>"


def _computed(value: T | None, what: str, mend: str) -> T:
    if value is None:
        raise QunfoldError(f"The {what} was not computed. {mend}")
    return value


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An unfolded histogram. Made by `unfold` and `read_result`; its constructor is not public.

    Attributes:
        values: the flat bin contents, with the first axis fastest.
        method: the method, with "auto" resolved.
        warnings: why not to trust the result. Each is a string with a `code` and its `bins`.
    """

    values: Array
    method: Method
    warnings: tuple[Doubt, ...]
    # The names with an underscore are for the rest of the package, and not for users.
    _bins: ReportedBins
    # Empty if only values were asked for.
    _budget: Mapping[str, Uncertainty]
    _checks: Checks
    _scan: Scan | None
    _seed: int
    # "entries", or what was derived from them.
    _quantity: str = "entries"
    # These work out what takes long, when it is first asked for. None if the result has none.
    _find_smearing: Callable[[], Smearing] | None = None
    _find_asymmetry: Callable[[], Array] | None = None
    _find_bounds: Callable[[], Array] | None = None
    # The value that one shot or event has, which normalising changes.
    _entry: float = 1.0

    def __post_init__(self) -> None:
        read_only(self.values)

    @cached_property
    def variances(self) -> Mapping[str, Array]:
        """For each source, the variance of every value."""
        return Sources({name: read_only(source.variances) for name, source in self._budget.items()})

    @cached_property
    def covariances(self) -> Mapping[str, Array]:
        """For each source, the covariance over `covariance_bins`."""
        return Sources(
            {name: read_only(source.covariance) for name, source in self._budget.items()}
        )

    @cached_property
    def shifts(self) -> Mapping[str, tuple[Array, Array | None]]:
        """For each variation, background scale and the luminosity: the signed (up, down) changes.

        `down` is None if there is one side. Derived results carry them to first order.
        """
        return Sources(
            {
                name: (
                    read_only(source.shifts[0]),
                    read_only(source.shifts[1]) if len(source.shifts) > 1 else None,
                )
                for name, source in self._budget.items()
                if source.shifts is not None and not source.is_ensemble
            }
        )

    @property
    def propagation(self) -> Mapping[str, str]:
        """How each statistical source was found: exactly, or by bootstrap."""
        budget = self._budget
        return {name: source.propagation for name, source in budget.items() if source.propagation}

    @cached_property
    def errors(self) -> Array:
        """The total uncertainty of every value."""
        return read_only(root(self._total([source.variances for source in self._budget.values()])))

    @cached_property
    def intervals(self) -> tuple[Array, Array]:
        """The (low, high) ends at 68 %: the profile's for `Likelihood`, else values ± errors.

        A profile is worked out when first asked for. Sums, ratios and shapes are symmetric.
        """
        below, above = (
            root(self.errors**2 + self._asymmetry) if self._find_asymmetry else [self.errors] * 2
        )
        low = self.values - below
        if self._find_asymmetry and not getattr(self.method, "allow_negative", False):
            low = np.where(self._asymmetry.any(axis=0) & (low < 1e-7 * self.errors), 0.0, low)
        return read_only(low), read_only(self.values + above)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The (low, high) ends at 68 % that assume only that the truth is not negative.

        They do not depend on the method. Where they are far wider than values ± errors, those
        errors rest on the truth being a smooth reweighting of the simulation.
        """
        low, high = self._bounds
        return low, high

    @property
    def pulls(self) -> Mapping[str, tuple[float, float]]:
        """For `Likelihood`, the fitted (value, error) of each variation and background scale.

        Both are in units of the uncertainty that was given, so the data add nothing at (0, 1).
        """
        return Sources(self._checks.pulls)

    @cached_property
    def covariance(self) -> Array:
        """The total covariance, over `covariance_bins`."""
        return read_only(self._total([source.covariance for source in self._budget.values()]))

    @property
    def correlation(self) -> Array:
        """The total correlation; zero for bins with no uncertainty."""
        scale = divide(1.0, root(np.diagonal(self.covariance)))
        return self.covariance * np.outer(scale, scale)

    @property
    def covariance_bins(self) -> Indices:
        """The bins that covariances cover: all, or the leading and requested strings."""
        return self._bins.covered

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for every value: its bit string or its range."""
        return tuple(self._bins.labels(np.arange(len(self.values))))

    @cached_property
    def counts(self) -> dict[str, float]:
        """{bit string: value}. It is the same dict each time, so copy it before you change it."""
        return bits.BitCounts(self._bins.rows, self.values).to_dict()

    @property
    def hist(self) -> hist.Hist[Any]:
        """A hist.Hist with Weight storage. Variances that were not computed are NaN."""
        variances = self.errors**2 if self.variances else np.full(len(self.values), np.nan)
        bins = self._bins
        binning = bins.binning if bins.strings is None else bins.labelled(np.arange(bins.size))
        return binning.to_hist(self.values, variances)

    @property
    def scan(self) -> Scan:
        """How the strength of regularisation was chosen."""
        return _computed(self._scan, "scan", "There is one for 'auto' on all bins; see scan().")

    @property
    def fit(self) -> Chi2:
        """The folded result against the data."""
        fit = self._checks.fit
        return _computed(fit, "fit test", "It needs uncertainties, and ten qubits at most.")

    @property
    def folded(self) -> Array:
        """The measurement that the result predicts, with fakes and backgrounds."""
        folded = self._checks.folded
        return _computed(folded, "fold", "It needs a result as unfolded, of ten qubits at most.")

    @property
    def outside(self) -> tuple[float, float]:
        """The share of the true shots that lie outside the sector, and its error."""
        return _computed(self._checks.outside, "share outside", "It needs a sector.")

    @property
    def condition_number(self) -> float:
        """That of the response."""
        condition = self._checks.condition_number
        return _computed(condition, "condition", "See Response.condition_number.")

    @property
    def diagnostics(self) -> Mapping[str, Array]:
        """The method's own checks, such as SVD's "d"."""
        return self._checks.diagnostics

    def project(self, *axes: int | str) -> Result:
        """The sum over all axes but these, which are given by place or by name."""
        return derived.summed(self, *projection(self._binning, axes))

    def merge(self, edges: ArrayLike, axis: int | str = 0, *, keep_flow: bool = True) -> Result:
        """Wider or fewer bins along one axis; `edges` must be among the present ones.

        Bins beyond the first and the last edge are dropped, or join the flow bins if there are any.
        Without `keep_flow`, those of all axes are dropped.
        The first of two axes may get a list of edges for each bin of the second.
        """
        merged = derived.summed(self, *merging(self._binning, edges, axis))
        if merged._binning.flow and not keep_flow:
            inside = Binning.of_axes(merged._binning.axes)
            merged = derived.summed(merged, containing(merged._binning, inside), inside)
        return merged

    def marginal(self, positions: Sequence[int]) -> Result:
        """The distribution of some bits: bit i of the new result is bit `positions[i]` of this."""
        return derived.marginal(self, positions)

    def cross_section(self, luminosity: float = 1.0, luminosity_error: float = 0.0) -> Result:
        """Contents over bin width and luminosity. `luminosity_error` is absolute.

        A flow bin has no width of its own, and is given that of its neighbour.
        """
        return derived.cross_section(self, luminosity, luminosity_error)

    def normalized(
        self, density: bool = False, *, per: int | str | Sequence[int | str] | None = None
    ) -> Result:
        """The shape: contents over their sum, and with `density` also over bin width.

        With `per`, each bin of that axis, or of those axes, is a slice that sums to one by itself.
        A density is then divided by the widths along the other axes alone.
        """
        if per is None:
            return derived.normalised(self, density)
        axes = per if isinstance(per, list | tuple) else [cast(int | str, per)]
        return derived.normalised_per_slice(self, density, axes)

    def with_source(
        self,
        name: str,
        shifts: HistogramLike | Sequence[HistogramLike | None] | None = None,
        *,
        covariance: HistogramLike | None = None,
        relative: HistogramLike | Sequence[HistogramLike | None] | None = None,
        correlated: bool = True,
    ) -> Result:
        """The same with one more source, which is known at the level of this result.

        Args:
            name: sources of one name move together in `join`, unless they are covariances.
            shifts: the signed changes of the values, as (up, down) or as one side.
            covariance: in their place, a matrix over the flat bins.
            relative: in their place, the same as shares of the values, flat or by bin.
            correlated: whether all bins move together, or each by itself.

        Example:
            >>> import qunfold as qu
            >>> result = qu.unfold([620, 380], qu.Response([[900, 200], [100, 800]]), qu.Invert())
            >>> result.with_source("trigger", relative=0.02).shifts["trigger"][0].round(6)
            array([12.,  8.])
        """
        with located(f"The source {name!r}"):
            source = outside_source(self, shifts, covariance, relative, correlated)
        return with_sources(self, {name: source})

    def apply(self, function: Callable[[Array], ArrayLike]) -> Derived:
        """Any smooth function of the flat values, with its covariance by source.

        Example:
            >>> import qunfold as qu
            >>> result = qu.unfold([620, 380], qu.Response([[900, 200], [100, 800]]), qu.Invert())
            >>> result.apply(lambda bins: (bins[0] - bins[1]) / bins.sum())
            0.200 ± 0.049
        """
        if not self._bins.is_fully_covered:
            raise QunfoldError(
                "Above ten qubits only the leading strings have a covariance. Use expectation() "
                "or marginal()."
            )
        return functions_of_values.apply(function, self.values, self.covariances)

    def grouped(self, groups: Groups) -> Result:
        """The same with some sources added up, from {group: names, or patterns such as "jes_*"}."""
        return grouped(self, group_of_each(list(self.variances), groups))

    def part(self, name: str) -> Result:
        """One spectrum of a joint result, or one node of a tree of bins."""
        return joint.part(self, name)

    def ratio(self, numerator: str, denominator: str) -> Result:
        """One part of a joint result over another, by name, with the covariance between them.

        For the ratio to a prediction, divide `values` and `errors` by it.
        """
        return joint.ratio(self, numerator, denominator)

    def nearest_distribution(self) -> dict[str, float]:
        """The probabilities nearest, in Euclidean distance, to the values over their sum."""
        nearest = nearest_distribution(self.values / self.values.sum())
        return {label: p for label, p in zip(self.labels, nearest.tolist(), strict=True) if p > 0}

    @property
    def resolution(self) -> Array:
        """The derivative of the result by the truth, [unfolded, true], over `covariance_bins`.

        It is the unit matrix for an unbiased method. Neutrino papers call it A_C. Fakes that are
        subtracted are taken to be subtracted rightly, whatever the truth.
        """
        return read_only(self._smearing.resolution)

    def smear(self, prediction: MeasuredLike) -> Array:
        """What this unfolding would give if a prediction, in the same units, were the truth.

        It has the result's bias, so test it with `chi2(prediction, smeared=True)`.
        It is exact for the linear methods, and to first order around the data for the others.
        Strings outside `covariance_bins` are given as the prediction has them.
        """
        bins, smearing = self._bins, self._smearing
        smeared = bins.contents(prediction, "The prediction").copy()
        smeared[bins.covered] = smearing.resolution @ smeared[bins.covered] + smearing.offset
        return smeared

    @property
    def smeared_covariance(self) -> Array:
        """The covariance of the values less a smeared prediction: the total without the bias."""
        parts = (
            source.covariance * (name != "nonclosure") for name, source in self._budget.items()
        )
        return read_only(self._total(list(parts)) + self._smearing.remainder)

    def chi2(
        self,
        prediction: MeasuredLike,
        covariance: HistogramLike | None = None,
        *,
        smeared: bool = False,
    ) -> Chi2:
        """Test a prediction, in the same units, against the values.

        It counts as exact, whatever errors its histogram has, unless you give its `covariance` over
        `covariance_bins`. Bit strings that are predicted under ten shots are pooled. With
        `smeared`, what `smear` makes of the prediction is tested, with `smeared_covariance`.

        Example:
            >>> import qunfold as qu
            >>> response = qu.Response([[900, 200], [100, 800]])
            >>> result = qu.unfold([620, 380], response, qu.Invert())
            >>> print(result.chi2([600, 400]))
            chi2/ndf = 0.0/2, p > 0.99
        """
        return prediction_chi2(self, prediction, covariance, smeared)

    @property
    def _binning(self) -> Binning:
        """All bins that there are, reported or not."""
        return self._bins.binning

    @property
    def _is_density(self) -> bool:
        """Whether the values are divided by their bins' widths."""
        return self._quantity.endswith("density")

    @cached_property
    def _smearing(self) -> Smearing:
        """The resolution, which is worked out only when it is first asked for."""
        if self._find_smearing is None:
            raise QunfoldError(
                "The resolution was not computed. A ratio has none, nor has a result whose "
                "non-closure is in a group, or one that was saved by a release without it."
            )
        return self._find_smearing()

    @cached_property
    def _bounds(self) -> Array:
        """[2, value]: the ends that assume only a non-negative truth, worked out when asked for."""
        if self._find_bounds is None:
            raise QunfoldError(
                "The bounds were not computed. They need a result with uncertainties and at most "
                f"{limits.BOUNDS_BINS} bins or 7 qubits, whose bins were not added, divided or "
                "normalised. Unfold a rebinned response, or a marginal()."
            )
        return read_only(self._find_bounds())

    def _total(self, parts: list[Array]) -> Array:
        if not parts:
            raise QunfoldError(
                "The uncertainty was not computed. Call unfold() with its default uncertainties."
            )
        return sum(parts[1:], parts[0])

    @cached_property
    def _ranking(self) -> Indices:
        """From the largest value down. Of those that are all but zero, the least certain lead."""
        errors = self.errors if self._budget else np.zeros(len(self.values))
        return np.lexsort((-errors, -self.values * (np.abs(self.values) > 0.01 * errors)))

    @cached_property
    def _asymmetry(self) -> Array:
        """[2, value]: the squared reach of each interval below and above, less the variance.

        In this form a source that is added later widens the intervals too.
        """
        return self._find_asymmetry() if self._find_asymmetry else np.zeros((2, len(self.values)))

    def __repr__(self) -> str:
        return summarise(self).text()

    def _repr_html_(self) -> str:
        return summarise(self).html()


def to_result(given: object) -> Result:
    """The argument itself, if it is a result."""
    if not isinstance(given, Result):
        raise QunfoldError(f"Expected a Result, as unfold() gives; got {type(given).__name__}.")
    return given


@runtime_checkable
class HasCovariance(Protocol):
    """What `Events.joint` gives."""

    def covariance(self, *names: str) -> Array: ...

    def contents(self, *names: str) -> Array: ...


def join(
    results: Mapping[str, Result], measured_covariance: HasCovariance | HistogramLike | None = None
) -> Result:
    """Join several results into one, whose covariance holds their correlations.

    Variations, ensembles, background scales and luminosities of one name move together. So do all
    sources of parts that were derived from one result. The others are independent.

    Args:
        results: by name. `Result.part` and `Result.ratio` take these names.
        measured_covariance: that of all their measured bins in order, or what `Events.joint` gave.
            Without it the data are independent.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response([[900, 200], [100, 800]])
        >>> plus, minus = (qu.unfold(d, response, qu.Invert()) for d in ([620, 380], [310, 190]))
        >>> qu.join({"plus": plus, "minus": minus}).ratio("plus", "minus").values.round(6)
        array([2., 2.])
    """
    if not isinstance(results, Mapping) or not results:
        raise QunfoldError("join takes a dict of results by name.")
    for name in results:
        check_name(name)
    data = None
    if isinstance(measured_covariance, HasCovariance):
        data = measured_covariance.contents(*results)
        measured_covariance = measured_covariance.covariance(*results)
    typed = {name: to_result(result) for name, result in results.items()}
    whole = joint.joined(typed, measured_covariance, data)
    warn(note for note in whole.warnings if note.partition(": ")[0] not in results)
    return whole
