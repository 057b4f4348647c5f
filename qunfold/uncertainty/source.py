"""What a source of uncertainty is, and what it is given to work with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

from qunfold.core.arrays import Array, Rng
from qunfold.core.parallel import Chunk, chunks, map_tasks
from qunfold.core.seeds import Stream, generator
from qunfold.methods.problem import Problem
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.propagation import BATCH_ON_STRINGS
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.settings import Settings


@dataclass(frozen=True, eq=False)
class Context:
    """One unfolding, as a source sees it. A source may add warnings to `notes`.

    Attributes:
        modelled: for the non-closure, the entries of the sources that are in the forward model.
    """

    estimator: Estimator
    settings: Settings
    notes: list[str] = field(default_factory=list)
    modelled: Mapping[str, Uncertainty] = field(default_factory=dict)

    @property
    def varied(self) -> Mapping[str, Sequence[Problem]]:
        """By variation, the problem on each side."""
        return self.estimator.problem.variations

    @property
    def _is_on_strings(self) -> bool:
        return self.estimator.problem.strings is not None

    @property
    def toys(self) -> int:
        """The number of toys of a bootstrap."""
        # A thousand toys give an error to 2 %. Large problems make do with 7 %, to stay in seconds.
        size = self.estimator.bins.size
        on_all_bins = 1000 if size <= 128 else 300 if size <= 256 else 150
        return self.settings.toys or (100 if self._is_on_strings else on_all_bins)

    def toy_batches(self, work: Callable[[Chunk], Array], name: str) -> Iterable[Array]:
        """The values of all toys, a chunk at a time. `work` may run in another process."""
        # A batch of 250 keeps BLAS busy, and a thousand toys still make work for four workers.
        tasks = chunks(self.toys, BATCH_ON_STRINGS if self._is_on_strings else 250)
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

    problem: Problem
    toys: int = 200

    @property
    def dataset(self) -> Problem:
        """Another name for `problem`, which users' sources may have."""
        return self.problem

    @property
    def varied(self) -> Mapping[str, Sequence[Problem]]:
        """By variation, the problem on each side."""
        return self.problem.variations

    @property
    def truth(self) -> Array:
        """A truth that roughly describes the data."""
        return self.problem.rough_truth

    @cached_property
    def rng(self) -> Rng:
        """It is always seeded alike, so that the values do not depend on the user's seed."""
        return generator(0, Stream.SCAN)

    def moved_by(self, shifts: Array) -> Array:
        """How the subtracted data move with columns of shifts of the measured data."""
        problem = self.problem
        moved = problem.subtract(problem.measured.values[:, None] + shifts)
        return moved - problem.data.values[:, None]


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
