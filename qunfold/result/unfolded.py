"""A result as a typed value. It has the same parts at every width."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qunfold.checks.summary import Checks
from qunfold.core import limits
from qunfold.core.arrays import Array, Indices, read_only, root
from qunfold.core.errors import QunfoldError
from qunfold.histograms.binning import Binning
from qunfold.methods.base import Method
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.smearing import Smearing


@dataclass(frozen=True, eq=False)
class Unfolded:
    """What the public `Result` holds, and what files and figures work with.

    Attributes:
        method: the method, with "auto" resolved.
        budget: the uncertainties by source; empty if only values were asked for.
        scan: how the strength of regularisation was chosen, if it was scanned.
        quantity: "entries", or what was derived from them.
        find_smearing: works out the resolution; None for a file that was saved without it.
        find_asymmetry: works out `asymmetry`; None if the intervals are symmetric.
        find_bounds: works out `bounds`; None where there are none.
        entry: the value that one shot or event has, which normalising changes.
    """

    values: Array
    bins: ReportedBins
    method: Method
    budget: Mapping[str, Uncertainty]
    checks: Checks
    scan: Scan | None
    warnings: tuple[str, ...]
    seed: int
    quantity: str = "entries"
    find_smearing: Callable[[], Smearing] | None = None
    find_asymmetry: Callable[[], Array] | None = None
    find_bounds: Callable[[], Array] | None = None
    entry: float = 1.0

    def __post_init__(self) -> None:
        read_only(self.values)

    @property
    def binning(self) -> Binning:
        """All bins that there are, reported or not."""
        return self.bins.binning

    @property
    def is_density(self) -> bool:
        """Whether the values are divided by their bins' widths."""
        return self.quantity.endswith("density")

    @cached_property
    def smearing(self) -> Smearing:
        """The resolution, which is worked out only when it is first asked for."""
        if self.find_smearing is None:
            raise QunfoldError(
                "The resolution was not computed. A ratio has none, nor has a result whose "
                "non-closure is in a group, or one that was saved by a release without it."
            )
        return self.find_smearing()

    @cached_property
    def bounds(self) -> Array:
        """[2, value]: the ends that assume only a non-negative truth, worked out when asked for."""
        if self.find_bounds is None:
            raise QunfoldError(
                "The bounds were not computed. They need a result with uncertainties and at most "
                f"{limits.BOUNDS_BINS} bins or 7 qubits, whose bins were not added, divided or "
                "normalised. Unfold a rebinned response, or a marginal()."
            )
        return read_only(self.find_bounds())

    def _total(self, parts: list[Array]) -> Array:
        if not parts:
            raise QunfoldError(
                "The uncertainty was not computed. Call unfold() with its default uncertainties."
            )
        return sum(parts[1:], parts[0])

    @cached_property
    def errors(self) -> Array:
        """The total uncertainty of every value."""
        return read_only(root(self._total([own.variances for own in self.budget.values()])))

    @cached_property
    def ranking(self) -> Indices:
        """From the largest value down. Of those that are all but zero, the least certain lead."""
        errors = self.errors if self.budget else np.zeros(len(self.values))
        return np.lexsort((-errors, -self.values * (np.abs(self.values) > 0.01 * errors)))

    @cached_property
    def covariance(self) -> Array:
        """The total covariance of the covered values."""
        return read_only(self._total([own.covariance for own in self.budget.values()]))

    @property
    def smeared_covariance(self) -> Array:
        """The same with only that part of the non-closure which smearing a prediction leaves."""
        parts = (own.covariance * (name != "nonclosure") for name, own in self.budget.items())
        return np.asarray(self._total(list(parts)) + self.smearing.remainder)

    @cached_property
    def asymmetry(self) -> Array:
        """[2, value]: the squared reach of each interval below and above, less the variance.

        In this form a source that is added later widens the intervals too.
        """
        return self.find_asymmetry() if self.find_asymmetry else np.zeros((2, len(self.values)))

    @cached_property
    def intervals(self) -> tuple[Array, Array]:
        """Their lower and upper ends. A method that has its own keeps them above zero."""
        below, above = (
            root(self.errors**2 + self.asymmetry) if self.find_asymmetry else [self.errors] * 2
        )
        low = self.values - below
        if self.find_asymmetry:
            low = np.where(self.asymmetry.any(axis=0) & (low < 1e-7 * self.errors), 0.0, low)
        return read_only(low), read_only(self.values + above)
