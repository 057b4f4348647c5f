"""From the uncertainties at each strength to the strength that is taken, and the record of that.

The total that is minimised counts the non-closure `Ensemble.undersmoothing` times.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qunfold.core.arrays import Array, Mask, divide
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.progress import track
from qunfold.methods.base import Method
from qunfold.uncertainty.settings import SELECTABLE

# The curves of a scan that are not uncertainties.
NOT_SOURCES = ("weighted_total", "excess_chi2", "coverage", "worst_coverage")

# The curves of a scan at one strength, by name.
Point: TypeAlias = dict[str, float]
# The same at all strengths.
Curves: TypeAlias = dict[str, Array]

# Among totals within 0.5 % of the least, the strongest regularisation is taken. IBU's total
# often falls ever more slowly, and has no minimum.
_TIE = 1.005
# The coverage, out of 68 %, that choose="coverage" asks for on average and in the worst bin. They
# allow biases of about 0.4 and of 0.8 standard deviations.
_MEAN_COVERAGE = 0.65
_WORST_COVERAGE = 0.55
# IBU's scan may end this many points after its least total, at about twice the iterations.
_POINTS_PAST_BEST = 4


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """How the strength of regularisation was chosen. It holds no unfolded value.

    Attributes:
        method: the method at the chosen strength.
        criterion: "uncertainty", "coverage", "lcurve", "rho", or on many qubits "inverse".
        strengths: the scanned iterations, k or tau, rising.
        curves: by name, a number for each strength: the sources, "total", "weighted_total" (which
            is minimised), "excess_chi2" (the fold's chi2 less its expectation) and, if asked for,
            "coverage" and "worst_coverage"; or "log_chi2", "log_penalty" and "curvature"; or "rho".
    """

    method: Method
    criterion: str
    strengths: Array
    curves: dict[str, Array]
    warnings: tuple[str, ...] = ()

    @property
    def chosen(self) -> float:
        """The chosen strength."""
        return float(getattr(self.method, self.method.parameter))

    def __repr__(self) -> str:
        span = (
            f"{len(self.strengths)} points from {self.strengths[0]:.3g} to {self.strengths[-1]:.3g}"
        )
        return f"<Scan by {self.criterion} of {span}, choosing {self.method!r}>"


def coverage_point(bias: Array, errors: Array) -> Point:
    """How often these errors would cover in spite of these biases: on average, and at worst."""
    from scipy.special import ndtr

    pull = divide(bias, errors)
    coverage = ndtr(1 - pull) - ndtr(-1 - pull)
    return {"coverage": float(coverage.mean()), "worst_coverage": float(coverage.min())}


def is_well_filled(truth: Array, mean_weight: float) -> Mask:
    """The bins whose coverage counts. Below ten entries errors are not Gaussian."""
    return np.asarray(truth >= min(10 * mean_weight, 0.1 * truth.max()))


def _covers(curves: Curves, place: int) -> bool:
    mean, worst = curves["coverage"][place], curves["worst_coverage"][place]
    return bool(mean >= _MEAN_COVERAGE and worst >= _WORST_COVERAGE)


def _least(totals: Array) -> int:
    return int(np.argmax(totals <= _TIE * totals.min()))


def _curves_of(points: list[Point]) -> Curves:
    return {name: np.array([point[name] for point in points]) for name in points[0]}


@dataclass(frozen=True, eq=False)
class Criterion:
    """The rule for one scan.

    Attributes:
        strengths: those on offer, from the strongest regularisation.
        method_at: the method at one of their places.
        is_restricted: the user narrowed the strengths, which otherwise span all that matter.
    """

    name: str
    strengths: Array
    method_at: Callable[[int], Method]
    is_restricted: bool = False

    def _is_finished(self, points: list[Point]) -> bool:
        """Whether more iterations have long gained nothing, and have no bias left to remove."""
        best, last = _least(np.array([point["weighted_total"] for point in points])), points[-1]
        if len(points) <= best + _POINTS_PAST_BEST or self.method_at(0).parameter != "iterations":
            return False
        has_converged = last["stat"] <= _TIE * points[-_POINTS_PAST_BEST]["stat"]
        is_unbiased = last["nonclosure"] < 0.5 * last["total"]
        covers = self.name != "coverage" or _covers(_curves_of([last]), 0)
        return (has_converged or is_unbiased) and covers

    def _gather(self, offered: Iterable[Point]) -> list[Point]:
        points: list[Point] = []
        for point in track(offered, len(self.strengths), "Scan"):
            if not np.isfinite(point["total"]):
                method = self.method_at(len(points))
                raise QunfoldError(
                    f"The scan failed at {method!r}. Fix {method.parameter} yourself."
                )
            points.append(point)
            if self._is_finished(points):
                break
        return points

    def choose(self, offered: Iterable[Point]) -> Scan:
        """Take as many points as are needed, and choose."""
        curves = _curves_of(self._gather(offered))
        best, count, notes = _least(curves["weighted_total"]), len(curves["total"]), []
        parameter = self.method_at(best).parameter
        if self.name == "coverage":
            weaker = range(best, count)
            covering = [place for place in weaker if _covers(curves, place)]
            nearest = max(reversed(weaker), key=lambda place: curves["coverage"][place])
            best = covering[0] if covering else nearest
            if not covering:
                notes.append(
                    Doubt(
                        "no_coverage",
                        f"No value of {parameter} is expected to cover by its statistical error "
                        "alone, so the errors rest on the estimate of the bias. To do without "
                        "it, use wider bins, or for qubits marginal() or expectation().",
                    )
                )
        if self.is_restricted and best in (0, len(self.strengths) - 1):
            notes.append(
                Doubt(
                    "edge_of_scan",
                    f"The chosen {parameter} = {self.strengths[best]:.4g} is at the edge of the "
                    "range that you gave, and a better one may lie beyond. Widen the range.",
                )
            )
        order = np.argsort(self.strengths[:count])
        # The sources come in the same order as on a result.
        names = dict.fromkeys([*(name for name in SELECTABLE if name in curves), *curves])
        curves = {name: curves[name][order] for name in names}
        strengths = self.strengths[order]
        return Scan(self.method_at(best), self.name, strengths, curves, tuple(notes))
