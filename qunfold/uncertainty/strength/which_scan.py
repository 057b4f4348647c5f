"""Which scan, or which rule, chooses the strength for a method and a width."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from qunfold.core.errors import QunfoldError
from qunfold.methods.base import Method, Path, Solution
from qunfold.methods.ibu import IBU
from qunfold.methods.problem import Problem
from qunfold.uncertainty.ensemble_of_truths import Ensemble, find_ensemble
from qunfold.uncertainty.settings import Settings, Target, to_target
from qunfold.uncertainty.strength.criterion import Scan
from qunfold.uncertainty.strength.scan_on_all_bins import PathScan
from qunfold.uncertainty.strength.scan_on_strings import scan_budgets

# Up to here a problem is solved afresh after its scan, which takes milliseconds, so that fixing
# the chosen strength gives the very same numbers.
_SOLVED_AFRESH_BINS = 256


@dataclass(frozen=True, eq=False)
class Choice:
    """The method at its strength, and the work that the solution and the budget can take over.

    Attributes:
        method: on many qubits it may still be open, and then stops by its rule as it solves.
        scan: how the strength was chosen, if it was scanned.
    """

    method: Method
    ensemble: Ensemble
    scan: Scan | None = None
    path: Path | None = None

    def solve(self) -> Solution:
        """The solution of the problem that the choice was made for."""
        problem, found = self.ensemble.problem, None
        is_large = problem.binning.size > _SOLVED_AFRESH_BINS and not self.method.fits_counts
        if self.scan and self.path and is_large:
            found = self.path.solve(self.scan.chosen)
        return found or self.method.solve(problem)


def choose(problem: Problem, method: Method, settings: Settings) -> Choice:
    """Scan the strength, if the method leaves it open."""
    target = to_target(settings.target, problem.binning)
    if method.is_open and not _stops_by_rule(problem, settings, target):
        return scanned(problem, method, settings)
    return Choice(method, find_ensemble(problem))


def scanned(problem: Problem, method: Method, settings: Settings) -> Choice:
    """Scan it, whether or not it is open."""
    ensemble, target = find_ensemble(problem), to_target(settings.target, problem.binning)
    if problem.strings is None:
        path = method.path(problem)
        scan = PathScan(ensemble, settings.closure_test, target, settings.choose).choose(
            method, path
        )
        return Choice(scan.method, ensemble, scan, path)
    if not isinstance(method, IBU):
        raise QunfoldError(f"{method!r} has no regularisation to scan. Use IBU.")
    if _stops_by_rule(problem, settings, target):
        chosen = cast(IBU, method.solve(problem).method)
        scan = Scan(chosen, "inverse", np.array([float(chosen.iterations)]), {})
    else:
        scan = scan_budgets(ensemble, method, settings, target)
    return Choice(scan.method, ensemble, scan)


def _stops_by_rule(problem: Problem, settings: Settings, target: Target) -> bool:
    """On many qubits the stopping rule serves the default aim, and is far faster than a scan."""
    is_default = settings.choose == "uncertainty" and not target.largest and not target.is_sum
    return problem.strings is not None and is_default
