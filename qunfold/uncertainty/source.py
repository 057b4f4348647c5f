"""What a source of uncertainty is, and what it is given to work with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

from qunfold.core.arrays import Array, Rng
from qunfold.core.seeds import Stream, generator
from qunfold.core.tasks import Chunk, chunks, map_tasks
from qunfold.methods.forward_model import ForwardModel
from qunfold.methods.subtraction.dataset import Dataset, Varied
from qunfold.uncertainty.closure_tests import ClosureTest
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import Uncertainty

PROPAGATIONS = ("auto", "exact", "bootstrap")


@dataclass(frozen=True, eq=False)
class Settings:
    """How the user wants the budget made. The fields are the checked arguments of `unfold`."""

    uncertainties: tuple[str, ...]
    closure_test: ClosureTest
    propagation: str
    toys: int | None
    seed: int
    executor: Executor | None
    # The names of the variations that are ensembles.
    ensembles: tuple[str, ...] = ()
    # Whether choose="coverage" was asked for.
    is_cautious: bool = False

    @property
    def fits_nonclosure(self) -> bool:
        """Whether the non-closure is asked for, and is to be estimated from the data."""
        return "nonclosure" in self.uncertainties and self.closure_test.name == "fitted"


@dataclass(frozen=True, eq=False)
class Context:
    """One unfolding, as a source sees it. A source may add warnings to `notes`.

    Attributes:
        modelled: the entries so far of the sources that are in the forward model.
    """

    estimator: Estimator
    varied: Varied
    settings: Settings
    notes: list[str] = field(default_factory=list)
    modelled: dict[str, Uncertainty] = field(default_factory=dict)

    @property
    def toys(self) -> int:
        """The number of toys of a bootstrap."""
        return self.settings.toys or self.estimator.default_toys

    def toy_batches(self, work: Callable[[Chunk], Array], name: str) -> Iterable[Array]:
        """The values of all toys, a chunk at a time. `work` may run in another process."""
        tasks = chunks(self.toys, self.estimator.toys_per_chunk)
        return map_tasks(work, tasks, self.settings.executor, f"Toys for {name}")

    def bootstrap(self, batches: Iterable[Array]) -> Uncertainty:
        """The spread of such toys."""
        return self.estimator.bins.of_toys(batches, self.estimator.values)


@dataclass(frozen=True, eq=False)
class ScanContext:
    """What a source is given to enter the forward model.

    Attributes:
        toys: how many shifts a statistical source should draw.
    """

    dataset: Dataset
    varied: Varied
    toys: int = 200

    @cached_property
    def truth(self) -> Array:
        """A truth that roughly describes the data."""
        return ForwardModel(self.dataset).rough_truth

    @cached_property
    def rng(self) -> Rng:
        """It is always seeded alike, so that the values do not depend on the user's seed."""
        return generator(0, Stream.SCAN)

    def moved_by(self, shifts: Array) -> Array:
        """How the subtracted data move with columns of shifts of the measured data."""
        dataset = self.dataset
        moved = dataset.subtract(dataset.measured.values[:, None] + shifts)
        return moved - dataset.signal.values[:, None]


class Source(ABC):
    """A kind of uncertainty. It gives any number of named entries of the budget."""

    # The word in `uncertainties` that asks for it. With None, any word does.
    asked_by: ClassVar[str | None] = None
    # Whether the forward model has it built in, so that a likelihood gives its entries itself.
    is_fitted: ClassVar[bool] = False

    @abstractmethod
    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        """The entries by name."""

    def data_shifts(self, context: ScanContext) -> dict[str, Array]:
        """For the forward model: by name, columns of equivalent shifts of the subtracted data.

        One or two columns are taken as one-sigma shifts, and more as toys.
        """
        return {}
