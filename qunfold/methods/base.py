"""What a method is: frozen settings that, given a problem, make a solution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, listing
from qunfold.core.spectrum import LabelledValues
from qunfold.methods.problem import Problem
from qunfold.response.model import Derivative


class Solution(ABC):
    """A method applied to one problem."""

    values: Array
    # The method with what it has chosen itself while solving, if it has.
    method: Method | None = None
    # Variance that the method gave to empty bins; it is propagated with the data's own.
    added_variance: Array | None = None

    @abstractmethod
    def apply(self, data: Array) -> Array:
        """Unfold other data, one set in each column, with this solution's fit weights."""

    @property
    @abstractmethod
    def jacobian(self) -> Array:
        """d values / d data."""

    def derivative(self) -> Derivative:
        """How the values move with the response."""
        raise QunfoldError(
            "This method has no derivative by the response. Use propagation='bootstrap'."
        )

    def moved_by(self, shifts: Array) -> Array:
        """To first order, how the values move with columns of shifts of the data."""
        return self.jacobian @ shifts

    @property
    def first_order_values(self) -> Array:
        """The values around which the derivatives are taken."""
        return self.values

    @property
    def is_smooth(self) -> bool:
        """False where the derivatives say nothing about fluctuations, as near a bound."""
        return True

    @property
    def may_bend(self) -> bool:
        """Whether the values may be far from linear in the data over one standard deviation."""
        return False

    @property
    def bends(self) -> bool:
        """Whether they surely are, so that the data's fluctuations always take toys."""
        return not self.is_smooth

    @property
    def prefers_toys(self) -> bool:
        """Whether propagation="auto" takes toys, as the derivatives are invalid or too large."""
        return not self.is_smooth

    def notes(self) -> list[str]:
        """Reasons for doubt that only this method knows of."""
        return []

    def diagnostics(self) -> dict[str, Array]:
        """The method's own checks, which may cost as much as the solution."""
        return {}


class Path(ABC):
    """A method at every strength of regularisation, from the strongest, sharing the work."""

    strengths: Array
    # Whether the user set the ends, so that a better strength may lie beyond them.
    is_restricted = False

    @abstractmethod
    def apply(self, data: Array) -> Iterator[Array]:
        """The unfolded columns of `data` at each strength in turn."""

    def native_choice(self) -> NativeChoice | None:
        """Pick the strength, if the method's settings name a criterion such as the L-curve."""
        return None

    def solve(self, strength: float) -> Solution | None:
        """The solution at one strength, if the scan's work makes it cheaper."""
        return None


@dataclass(frozen=True, eq=False)
class NativeChoice:
    """A strength picked by a criterion that comes with the method, and the curves behind it."""

    strength: float
    strengths: Array
    curves: dict[str, Array]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, repr=False)
class Method(ABC):
    """The base of all methods. Only its subclasses' constructors and fields are public."""

    name: ClassVar[str]
    # The field that holds the strength of regularisation, if there is one.
    parameter: ClassVar[str] = ""
    # Whether the data's variances enter the fit, so that each toy must be solved anew.
    weighs_data: ClassVar[bool] = False
    # Whether values cannot go negative, which biases them.
    is_bounded: ClassVar[bool] = False
    # Whether it finds its own strength, so that a poor fold is nothing that the user could mend.
    tunes_itself: ClassVar[bool] = False
    # Whether its definition takes off fakes by the purity, which "scaled" then stands for.
    scales_by_purity: ClassVar[bool] = False
    # Whether it fits the data as measured, with nothing subtracted.
    fits_counts: ClassVar[bool] = False

    @abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Unfold at a fixed strength."""

    def path(self, problem: Problem) -> Path:
        """Prepare a scan over the strength."""
        raise QunfoldError(
            f"{self!r} has no regularisation to scan. Use IBU, SVD, TUnfold or Likelihood."
        )

    @property
    def is_open(self) -> bool:
        """Whether the strength is still to be chosen."""
        return bool(self.parameter) and isinstance(getattr(self, self.parameter), str)

    def at(self, strength: float) -> Self:
        """The same method at a fixed strength."""
        is_count = self.parameter != "tau" and float(strength).is_integer()
        changes: dict[str, Any] = {self.parameter: int(strength) if is_count else float(strength)}
        return replace(self, **changes)

    def on_bins(self, binning: Binning) -> Self:
        """The same, with any prior or bias that came with labels in the order of the true bins."""
        changes: dict[str, Any] = {
            name: setting.in_order_of(binning, name)
            for name, setting in vars(self).items()
            if isinstance(setting, LabelledValues)
            and setting.binning
            and not setting.binning.is_plain
        }
        return replace(self, **changes) if changes else self

    def settings(self) -> dict[str, Any]:
        """The arguments that make this method."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown = (
            f"{item.name}={_brief(getattr(self, item.name))}"
            for item in fields(self)
            if item.name == self.parameter or getattr(self, item.name) != item.default
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{listing(map(_brief, value), 3)}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def whole_steps(first: int, last: int, ratio: float) -> Array:
    """Whole numbers from first to last: each of the small ones, then in steps of `ratio`."""
    count = int(np.log(last / first) / np.log(ratio)) + 2
    return np.unique(np.rint(np.geomspace(first, last, count)))


def underdetermined(problem: Problem, rank: int | None = None) -> QunfoldError:
    """The refusal of a problem that the data do not determine."""
    measured, true = problem.response.shape
    ranked = "" if rank is None else f", and the response has rank {rank}"
    return QunfoldError(
        f"The problem is underdetermined: {measured} measured bins do not fix {true} true "
        f"bins{ranked}. Merge true bins, or regularise (IBU, or a tau above 0)."
    )


def unfold_others(
    problem: Problem, method: Method, values: Array, variances: Array | None
) -> Array:
    """The values for other measurements, one in each column.

    With their variances, each is unfolded as it would be alone. Without, all keep the fit weights
    of the problem's data.
    """
    size, measured = problem.binning.size, problem.measured
    if variances is None or not method.weighs_data or measured.covariance is not None:
        return method.solve(problem).apply(problem.subtract(values))[:size]
    others = (
        replace(problem, measured=replace(measured, values=column, variances=spread))
        for column, spread in zip(values.T, variances.T, strict=True)
    )
    return np.column_stack([method.solve(other).values[:size] for other in others])
