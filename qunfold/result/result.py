"""The public `Result`, and the one way in from it to the typed value that it holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from qunfold.checks.chi_square import Chi2
from qunfold.core.arrays import Array, Indices, divide, read_only, root
from qunfold.core.doubts import Doubt, to_doubts
from qunfold.core.errors import QunfoldError, check_name, suggest, warn
from qunfold.histograms.binning import Binning
from qunfold.histograms.histogram import HistogramLike
from qunfold.histograms.ragged import containing
from qunfold.histograms.rebinning import merging, projection
from qunfold.measured import MeasuredLike
from qunfold.methods.base import Method
from qunfold.readout import bits
from qunfold.readout.quasi_probabilities import nearest_distribution
from qunfold.result import derived, joint
from qunfold.result.groups import Groups, group_of_each, grouped
from qunfold.result.prediction_chi2 import prediction_chi2
from qunfold.result.table import summarise
from qunfold.result.unfolded import Unfolded
from qunfold.uncertainty.regularisation.scan import Scan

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
    """An unfolded histogram. Made by `unfold` and `read_result`; its constructor is not public."""

    _unfolded: Unfolded

    @property
    def values(self) -> Array:
        """The flat bin contents, with the first axis fastest."""
        return self._unfolded.values

    @property
    def method(self) -> Method:
        """The method, with "auto" resolved."""
        return self._unfolded.method

    @property
    def warnings(self) -> tuple[Doubt, ...]:
        """Why not to trust the result. Each is a string with a `code` and the `bins` it names."""
        return to_doubts(self._unfolded.warnings)

    @cached_property
    def variances(self) -> Mapping[str, Array]:
        """For each source, the variance of every value."""
        return Sources(
            {name: read_only(own.variances) for name, own in self._unfolded.budget.items()}
        )

    @cached_property
    def covariances(self) -> Mapping[str, Array]:
        """For each source, the covariance over `covariance_bins`."""
        return Sources(
            {name: read_only(own.covariance) for name, own in self._unfolded.budget.items()}
        )

    @cached_property
    def shifts(self) -> Mapping[str, tuple[Array, Array | None]]:
        """For each variation, background scale and the luminosity: the signed (up, down) changes.

        `down` is None if there is one side. Derived results carry them to first order.
        """
        return Sources(
            {
                name: (
                    read_only(own.shifts[0]),
                    read_only(own.shifts[1]) if len(own.shifts) > 1 else None,
                )
                for name, own in self._unfolded.budget.items()
                if own.shifts is not None and not own.is_ensemble
            }
        )

    @property
    def propagation(self) -> Mapping[str, str]:
        """How each statistical source was found: exactly, or by bootstrap."""
        budget = self._unfolded.budget
        return {name: own.propagation for name, own in budget.items() if own.propagation}

    @property
    def errors(self) -> Array:
        """The total uncertainty of every value."""
        return self._unfolded.errors

    @property
    def intervals(self) -> tuple[Array, Array]:
        """The (low, high) ends at 68 %: the profile's for `Likelihood`, else values ± errors.

        A profile is worked out when first asked for. Sums, ratios and shapes are symmetric.
        """
        return self._unfolded.intervals

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The (low, high) ends at 68 % that assume only that the truth is not negative.

        They do not depend on the method. Where they are far wider than values ± errors, those
        errors rest on the truth being a smooth reweighting of the simulation.
        """
        low, high = self._unfolded.bounds
        return low, high

    @property
    def pulls(self) -> Mapping[str, tuple[float, float]]:
        """For `Likelihood`, the fitted (value, error) of each variation and background scale.

        Both are in units of the uncertainty that was given, so the data add nothing at (0, 1).
        """
        return Sources(self._unfolded.checks.pulls)

    @property
    def covariance(self) -> Array:
        """The total covariance, over `covariance_bins`."""
        return self._unfolded.covariance

    @property
    def correlation(self) -> Array:
        """The total correlation; zero for bins with no uncertainty."""
        scale = divide(1.0, root(np.diagonal(self.covariance)))
        return self.covariance * np.outer(scale, scale)

    @property
    def covariance_bins(self) -> Indices:
        """The bins that covariances cover: all, or the leading and requested strings."""
        return self._unfolded.bins.covered

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for every value: its bit string or its range."""
        return tuple(self._unfolded.bins.labels(np.arange(len(self.values))))

    @property
    def counts(self) -> dict[str, float]:
        """{bit string: value}."""
        return bits.BitCounts(self._unfolded.bins.rows, self.values).to_dict()

    @property
    def hist(self) -> hist.Hist[Any]:
        """A hist.Hist with Weight storage. Variances that were not computed are NaN."""
        variances = self.errors**2 if self.variances else np.full(len(self.values), np.nan)
        bins = self._unfolded.bins
        binning = bins.binning if bins.strings is None else bins.labelled(np.arange(bins.size))
        return binning.to_hist(self.values, variances)

    @property
    def scan(self) -> Scan:
        """How the strength of regularisation was chosen."""
        return _computed(
            self._unfolded.scan, "scan", "There is one for 'auto' on all bins; see scan()."
        )

    @property
    def fit(self) -> Chi2:
        """The folded result against the data."""
        fit = self._unfolded.checks.fit
        return _computed(fit, "fit test", "It needs uncertainties, and ten qubits at most.")

    @property
    def folded(self) -> Array:
        """The measurement that the result predicts, with fakes and backgrounds."""
        folded = self._unfolded.checks.folded
        return _computed(folded, "fold", "It needs a result as unfolded, of ten qubits at most.")

    @property
    def outside(self) -> tuple[float, float]:
        """The share of the true shots that lie outside the sector, and its error."""
        return _computed(self._unfolded.checks.outside, "share outside", "It needs a sector.")

    @property
    def condition_number(self) -> float:
        """That of the response."""
        condition = self._unfolded.checks.condition_number
        return _computed(condition, "condition", "See Response.condition_number.")

    @property
    def diagnostics(self) -> Mapping[str, Array]:
        """The method's own checks, such as SVD's "d"."""
        return self._unfolded.checks.diagnostics

    def project(self, *axes: int | str) -> Result:
        """The sum over all axes but these, which are given by place or by name."""
        return Result(derived.summed(self._unfolded, *projection(self._unfolded.binning, axes)))

    def merge(self, edges: ArrayLike, axis: int | str = 0, *, keep_flow: bool = True) -> Result:
        """Wider or fewer bins along one axis; `edges` must be among the present ones.

        Bins beyond the first and the last edge are dropped, or join the flow bins if there are any.
        Without `keep_flow`, those of all axes are dropped.
        The first of two axes may get a list of edges for each bin of the second.
        """
        merged = derived.summed(self._unfolded, *merging(self._unfolded.binning, edges, axis))
        if merged.binning.flow and not keep_flow:
            inside = Binning.of_axes(merged.binning.axes)
            merged = derived.summed(merged, containing(merged.binning, inside), inside)
        return Result(merged)

    def marginal(self, positions: Sequence[int]) -> Result:
        """The distribution of some bits: bit i of the new result is bit `positions[i]` of this."""
        return Result(derived.marginal(self._unfolded, positions))

    def cross_section(self, luminosity: float = 1.0, luminosity_error: float = 0.0) -> Result:
        """Contents over bin width and luminosity. `luminosity_error` is absolute.

        A flow bin has no width of its own, and is given that of its neighbour.
        """
        return Result(derived.cross_section(self._unfolded, luminosity, luminosity_error))

    def normalized(self, density: bool = False) -> Result:
        """The shape: contents over their sum, and with `density` also over bin width."""
        return Result(derived.normalised(self._unfolded, density))

    def grouped(self, groups: Groups) -> Result:
        """The same with some sources added up, from {group: names, or patterns such as "jes_*"}."""
        return Result(grouped(self._unfolded, group_of_each(list(self.variances), groups)))

    def part(self, name: str) -> Result:
        """One spectrum of a joint result, or one node of a tree of bins."""
        return Result(joint.part(self._unfolded, name))

    def ratio(self, numerator: str, denominator: str) -> Result:
        """One part of a joint result over another, by name, with the covariance between them.

        For the ratio to a prediction, divide `values` and `errors` by it.
        """
        return Result(joint.ratio(self._unfolded, numerator, denominator))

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
        return read_only(self._unfolded.smearing.resolution)

    def smear(self, prediction: MeasuredLike) -> Array:
        """What this unfolding would give if a prediction, in the same units, were the truth.

        It has the result's bias, so test it with `chi2(prediction, smeared=True)`.
        It is exact for the linear methods, and to first order around the data for the others.
        Strings outside `covariance_bins` are given as the prediction has them.
        """
        bins, smearing = self._unfolded.bins, self._unfolded.smearing
        smeared = bins.contents(prediction, "The prediction").copy()
        smeared[bins.covered] = smearing.resolution @ smeared[bins.covered] + smearing.offset
        return smeared

    @property
    def smeared_covariance(self) -> Array:
        """The covariance of the values less a smeared prediction: the total without the bias."""
        return read_only(self._unfolded.smeared_covariance)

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
        """
        return prediction_chi2(self._unfolded, prediction, covariance, smeared)

    def __repr__(self) -> str:
        return summarise(self._unfolded).text()

    def _repr_html_(self) -> str:
        return summarise(self._unfolded).html()


def to_unfolded(result: Result) -> Unfolded:
    """The typed value in a result."""
    if not isinstance(result, Result):
        raise QunfoldError(f"Expected a Result, as unfold() gives; got {type(result).__name__}.")
    return result._unfolded  # noqa: SLF001 (the class is this module's own)


@runtime_checkable
class HasCovariance(Protocol):
    """What `Events.joint` gives."""

    def covariance(self, *names: str) -> Array: ...

    def contents(self, *names: str) -> Array: ...


def join(
    results: Mapping[str, Result], measured_covariance: HasCovariance | HistogramLike | None = None
) -> Result:
    """Join several results into one, whose covariance holds their correlations.

    Variations, ensembles, background scales and luminosities of one name move together. The other
    sources are independent.

    Args:
        results: by name. `Result.part` and `Result.ratio` take these names.
        measured_covariance: that of all their measured bins in order, or what `Events.joint` gave.
            Without it the data are independent.
    """
    if not isinstance(results, Mapping) or not results:
        raise QunfoldError("join takes a dict of results by name.")
    for name in results:
        check_name(name)
    data = None
    if isinstance(measured_covariance, HasCovariance):
        data = measured_covariance.contents(*results)
        measured_covariance = measured_covariance.covariance(*results)
    typed = {name: to_unfolded(own) for name, own in results.items()}
    whole = joint.joined(typed, measured_covariance, data)
    warn(note for note in whole.warnings if note.partition(": ")[0] not in results)
    return Result(whole)
