"""Which sparse estimator a method gets, and the scan over its strength."""

from dataclasses import replace

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, divide, root
from qunfold.core.tasks import silenced
from qunfold.methods import IBU
from qunfold.methods.base import Method, whole_steps
from qunfold.methods.subtraction.dataset import Varied
from qunfold.qubits.sparse.all_states_ibu import MOST_ITERATIONS, AllStatesIBU
from qunfold.qubits.sparse.all_states_inverse import AllStatesInverse
from qunfold.qubits.sparse.estimator import LEADING, SparseEstimator, SparseProblem
from qunfold.qubits.sparse.in_sector import InSector
from qunfold.qubits.sparse.observed_strings import ObservedStrings
from qunfold.qubits.sparse.stopping_rule import schedule
from qunfold.qubits.sparse.weighted_sum import WeightedSum
from qunfold.readout import bits
from qunfold.uncertainty.budget import make_budget
from qunfold.uncertainty.names import SELECTABLE
from qunfold.uncertainty.regularisation.choice import Choice, Point, coverage_point, is_well_filled
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.uncertainty.regularisation.target import Target
from qunfold.uncertainty.source import Context, Settings

# Each point of a scan has a budget of its own, so both are coarse: iterations in steps of 40 %,
# and toys that give each error to 16 %. All points draw the same toys, so the curves are smooth.
_SCAN_RATIO = 1.4
_SCAN_TOYS = 20


def _is_on_observed(method: IBU, problem: SparseProblem) -> bool:
    """A fixed number of iterations asks for the textbook method, as far as that fits in memory."""
    if method.support != "auto":
        return method.support != "all"
    if problem.readout.width > limits.VECTOR_QUBITS:
        return True
    return not isinstance(method.prior, tuple) and (method.is_open or problem.sector is not None)


def make_estimator(problem: SparseProblem, method: Method) -> SparseEstimator:
    """The estimator. An open strength is left to the stopping rule."""
    whole: SparseEstimator
    if not isinstance(method, IBU):
        whole = AllStatesInverse(problem, method)
    elif _is_on_observed(method, problem):
        whole = ObservedStrings(problem, method)
    else:
        whole = AllStatesIBU(problem, method)
    return whole if problem.sector is None else InSector(whole, problem.sector)


def scan_budgets(
    problem: SparseProblem,
    method: IBU,
    varied: Varied,
    settings: Settings,
    target: Target,
    criterion: str,
) -> Scan:
    """Choose by the whole budget at each strength, as on all bins."""
    method = replace(method, iterations="auto")
    if _is_on_observed(method, problem):
        candidates = schedule(method, problem)
    else:
        method = AllStatesIBU(problem, method).method
        candidates = [method.at(n) for n in whole_steps(1, MOST_ITERATIONS, _SCAN_RATIO)]
    settings = replace(settings, uncertainties=SELECTABLE, toys=_SCAN_TOYS, seed=0)
    problem = replace(problem, propagation="bootstrap", seed=0)

    def point(candidate: IBU) -> Point:
        estimator = make_estimator(problem, candidate)
        if target.is_sum:
            estimator = WeightedSum(estimator, target)
        with silenced():
            budget = make_budget(Context(estimator, varied, settings))

        def judged(values: Array) -> Array:
            """Which strings are reported changes with the strength, so the same few are judged."""
            if target.is_sum:
                return values
            return bits.BitCounts(estimator.bins.rows, values).at(problem.strings[:LEADING])

        variances = {name: judged(own.variances) for name, own in budget.items()}
        variances["total"] = np.sum(list(variances.values()), axis=0)
        curves = {name: float(target.reduce(root(own))) for name, own in variances.items()}
        curves["weighted_total"] = curves["total"]
        if criterion == "coverage":
            filled = is_well_filled(np.abs(judged(estimator.values)), 1.0)
            errors = root(variances["stat"] + variances["response"])[filled]
            bias = root(variances["nonclosure"])[filled]
            if settings.fits_nonclosure:
                # One string's distance from the inverse is mostly noise. Their common pull is not.
                bias = errors * divide(judged(estimator.bias())[filled], errors).mean()
            curves |= coverage_point(bias, errors)
        return curves

    strengths = np.array([float(candidate.iterations) for candidate in candidates])
    return Choice(criterion, strengths, candidates.__getitem__).make(map(point, candidates))
