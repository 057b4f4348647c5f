"""What the sources of uncertainty may ask of an unfolding, be it dense or sparse."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping

from qunfold.checks.summary import Checks
from qunfold.core.arrays import Array, Rng
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.base import Method
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.uncertainty.closure_tests import ClosureTest
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.smearing import Smearing


class Estimator(ABC):
    """A method at a fixed strength, applied to one dataset.

    Attributes:
        values: the unfolded contents of `bins`.
        default_toys: how many toys a bootstrap takes unless the user says.
        toys_per_chunk: how many of them are unfolded together.
        added_sources: the names of the user's own sources that are in the forward model.
    """

    dataset: Dataset
    method: Method
    bins: ReportedBins
    values: Array
    default_toys: int
    toys_per_chunk: int
    added_sources: Collection[str] = ()

    @abstractmethod
    def with_measured(self, values: Array, variances: Array | None = None) -> Array:
        """The values for other data, one set in each column; see `Dataset.unfold_others`."""

    @abstractmethod
    def with_dataset(self, dataset: Dataset) -> Array:
        """The values under another response, or with other backgrounds."""

    @abstractmethod
    def with_replica(self, rng: Rng) -> Array:
        """The values under a replica of the response."""

    @property
    @abstractmethod
    def propagates_data(self) -> bool:
        """Whether fluctuations of the data go through derivatives, rather than through toys."""

    @property
    @abstractmethod
    def propagates_response(self) -> bool:
        """The same for fluctuations of the response."""

    @abstractmethod
    def propagate(self, noise: Spectrum) -> Uncertainty:
        """The uncertainty from fluctuations on the data's bins, by derivatives."""

    @abstractmethod
    def propagate_response(self) -> Uncertainty:
        """The uncertainty from the response's statistics, by derivatives."""

    @abstractmethod
    def moved_by(self, shifts: Array) -> Array:
        """To first order, how the values move with columns of shifts of the subtracted data."""

    def moved_by_fakes(self) -> list[Array]:
        """The same for the doubt about the shape of the fakes, if there are any."""
        return []

    @property
    def fitted_sources(self) -> Mapping[str, Uncertainty] | None:
        """Where a fit has nuisance parameters: the entries of all sources that are among them."""
        return None

    def asymmetry(self, budget: Mapping[str, Uncertainty]) -> Callable[[], Array] | None:
        """A function for `Result.asymmetry`, if the method has intervals of its own."""
        return None

    def data_to_propagate(self) -> Spectrum:
        """The fluctuations of the data that are propagated."""
        return self.dataset.measured

    def data_to_redraw(self) -> Spectrum:
        """The parent of the data's toys."""
        return self.dataset.measured

    @abstractmethod
    def completed(self, sampled: Uncertainty, toys: int) -> Uncertainty:
        """The spread of the data's toys, with what so few toys cannot show."""

    @abstractmethod
    def smearing(self, modelled: Mapping[str, Uncertainty]) -> Callable[[], Smearing]:
        """A function that works out the resolution. It is kept with the result until asked.

        Args:
            modelled: the entries of the sources that are in the forward model.
        """

    def bounds(self) -> Callable[[], Array] | None:
        """The same for `Result.bounds`, where there are few enough bins."""
        return None

    @abstractmethod
    def mean_square_error(self) -> Uncertainty:
        """That over the truths that describe the data."""

    @abstractmethod
    def closure_shift(self, test: ClosureTest) -> Array:
        """Unfolded less true, for the fold of the test's truth."""

    @abstractmethod
    def other_methods(self) -> list[Array]:
        """The values of the methods that the closure test compares with."""

    @abstractmethod
    def check(self, budget: Mapping[str, Uncertainty]) -> tuple[Checks, list[str]]:
        """The checks of this result, and the warnings that they give."""
