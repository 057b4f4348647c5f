"""`unfold` and its relatives: from the arguments to the result, in six steps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError, check_choice, to_doubts, warn, warning_on_error
from qunfold.core.histogram import HistogramLike
from qunfold.core.parallel import map_tasks
from qunfold.core.progress import step
from qunfold.methods import IBU, Likelihood
from qunfold.methods.backgrounds import BackgroundsLike
from qunfold.methods.base import Method
from qunfold.methods.likelihood.templates import make_templates
from qunfold.methods.likelihood.workspace import workspace
from qunfold.methods.problem import Problem
from qunfold.readout import bits
from qunfold.readout.sectors import Sector
from qunfold.response.measured import MeasuredLike
from qunfold.response.response import Response
from qunfold.uncertainty.bounds import strict_bounds
from qunfold.uncertainty.budget import Budget, make_budget
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.nonclosure_options import ClosureTest, NonclosureLike
from qunfold.uncertainty.reported_bins import ReportedBins
from qunfold.uncertainty.resolution_matrix import smearing_of
from qunfold.uncertainty.settings import SELECTABLE, Settings, TargetLike
from qunfold.uncertainty.sources.from_likelihood import asymmetry_of
from qunfold.uncertainty.strength.criterion import Scan
from qunfold.uncertainty.strength.which_scan import choose, scanned
from qunfold.uncertainty.variations import VariationsLike
from qunfold.unfolding.arguments import Call, pose
from qunfold.unfolding.diagnostics.diagnose import Checks, diagnose
from qunfold.unfolding.distribution_in_sector import inside_sector
from qunfold.unfolding.result.derived import over_all_states
from qunfold.unfolding.result.result import Result

# Probabilities are unfolded as far as this many shots would be, which their warning says.
_MANY_SHOTS = 1e6


def unfold(
    measured: MeasuredLike,
    response: Response,
    method: Method | None = None,
    *,
    uncertainties: Iterable[str] = SELECTABLE,
    choose: str = "uncertainty",
    fakes: str | float = "scaled",
    measured_covariance: HistogramLike | None = None,
    backgrounds: BackgroundsLike = (),
    variations: VariationsLike = (),
    seed: int = 0,
    target: TargetLike = "mean",
    nonclosure: NonclosureLike = "fitted",
    propagation: str = "auto",
    toys: int | None = None,
    strings: Sequence[str] = (),
    executor: Executor | None = None,
    rebin: bool = False,
    sector: Sector | None = None,
) -> Result:
    """Correct a measured histogram for its response.

    Args:
        measured: a histogram, an array, {bit string: count}, or qiskit's counts in any form.
        response: what the instrument does.
        method: default IBU().
        uncertainties: any of "stat", "response" and "nonclosure"; () gives values only.
        choose: what "auto" aims at: the least "uncertainty", or "coverage".
        fakes: "scaled" to the data, by each bin's "purity", "extra_bin" (IBU), "ignored", or a
            fixed scale. For a response that was given its purity, "scaled" is "purity".
        measured_covariance: replaces the data's own variances: a matrix, or one for each bin.
        backgrounds: `Background` objects to subtract.
        variations: `Variation` objects, or {name: response or (up, down)}.
        seed: of every random draw.
        target: whose uncertainty "auto" minimises: the "mean" or "max" over bins, a Z string, or
            the sum with given weights.
        nonclosure: "fitted"; the paper's "published" recipe; an alternative truth; a function of
            the bin centres that reweights the simulated truth; or methods, for their spread.
        propagation: of statistics: "exact", "bootstrap", or "auto" for exact where it is valid.
        toys: how many, where there is a bootstrap.
        strings: of many qubits, strings to report with covariance besides the leading ones.
        executor: runs toys and variations; see `cluster`.
        rebin: merge data, backgrounds and variations on finer, nested bins into the response's.
        sector: of qubits, give the distribution inside this sector, scaled to all the shots.
            `Result.outside` is the share that lies outside it.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response([[900, 200], [100, 800]])
        >>> result = qu.unfold([620, 380], response, qu.Invert())
        >>> result.values.round()
        array([600., 400.])
        >>> list(result.covariances)
        ['stat', 'response', 'nonclosure']
    """
    # The signature is the one list of options, so they are passed on as they stand.
    result = _unfold(locals())
    warn(result.warnings)
    return result


@step("Unfolding")
def _unfold(call: Call) -> Result:
    problem, method, settings = _problem(call)
    with warning_on_error(problem.warnings):
        with step("Strength and values", _smaller(problem)):
            choice = choose(problem, method, settings)
            solution = choice.solve()
            estimator = Estimator.of(choice.ensemble, choice.method, solution, settings)
        with step("Uncertainties", _smaller(problem)):
            budget = make_budget(estimator)
            checks, warnings = diagnose(estimator, budget.sources, choice.scan)
    return _result(estimator, choice.scan, budget, checks, warnings)


def _smaller(problem: Problem) -> str:
    """What to do if memory runs out."""
    if problem.binning.width is not None:
        return (
            "Take IBU with support 'observed', a marginal of fewer qubits, or expectation values."
        )
    return (
        "Each source of uncertainty is a matrix over the true bins. Use fewer bins, fix the "
        "strength, or select fewer `uncertainties`."
    )


def _problem(call: Call) -> tuple[Problem, Method, Settings]:
    problem, method, settings = pose(call)
    with warning_on_error(problem.warnings):
        if problem.lacks_shots and method.is_open:
            method = _chosen_without_shots(call, problem, method)
        return problem, method, _with_other_results(call, problem, settings)


def _chosen_without_shots(call: Call, problem: Problem, method: Method) -> Method:
    """The strength for probabilities. Taken as one shot, they would hardly be corrected."""
    if not isinstance(method, IBU):
        raise QunfoldError(
            f"The data look like probabilities, and {method.parameter} cannot be chosen without "
            "their shots. Multiply by the shots, or give `shots` to read_measured."
        )
    # Sparsity is a number of shots, so it too has no meaning here.
    plain = replace(method, sparsity=0) if problem.binning.width else method
    precise, _, settings = pose(call, shots=_MANY_SHOTS)
    choice = choose(precise, plain, _with_other_results(call, precise, settings, _MANY_SHOTS))
    return choice.solve().method or choice.method


def _with_other_results(
    call: Call, problem: Problem, settings: Settings, shots: float | None = None
) -> Settings:
    """With the values of the methods that the closure test compares with, if there are any."""
    test, plain = settings.closure_test, replace(settings, closure_test=ClosureTest())

    def values(method: Method) -> Array | bits.BitCounts:
        if problem.strings is None:
            return choose(problem, method, plain).solve().values[: problem.binning.size]
        # On few qubits, the other method may work on all bins.
        other = pose({**call, "method": method}, shots=shots)[0]
        solution = choose(other, method, plain).solve()
        return bits.BitCounts(ReportedBins.of(other, solution).rows, solution.values)

    return replace(settings, closure_test=replace(test, results=tuple(map(values, test.methods))))


def _result(
    estimator: Estimator, scan: Scan | None, budget: Budget, checks: Checks, warnings: list[str]
) -> Result:
    problem, method, bins = estimator.problem, estimator.method, estimator.bins
    has_bounds = budget.sources and bins.is_fully_covered and bins.size <= limits.BOUNDS_BINS
    of_scan = () if scan is None else scan.warnings
    result = Result(
        values=estimator.values,
        method=method,
        warnings=to_doubts([*problem.warnings, *of_scan, *budget.warnings, *warnings]),
        _bins=replace(bins, qubits=problem.qubits),
        _budget=budget.sources,
        _checks=checks,
        _scan=scan,
        _seed=estimator.settings.seed,
        _find_smearing=smearing_of(estimator, budget.modelled),
        _find_bounds=partial(strict_bounds, estimator.ensemble) if has_bounds else None,
        _find_asymmetry=asymmetry_of(estimator, budget.sources, budget.modelled),
        _entry=problem.measured.mean_weight,
    )
    if isinstance(method, IBU) and method.support == "listed":
        result = over_all_states(result)
    return result if problem.sector is None else inside_sector(result, problem.sector)


def as_call(
    measured: MeasuredLike, response: Response, method: Method | None, options: Mapping[str, Any]
) -> Call:
    """The arguments of `unfold`, with the defaults in its signature for the options not given."""
    defaults = unfold.__kwdefaults__ or {}
    for name in options:
        check_choice("option", name, defaults)
    return {"measured": measured, "response": response, "method": method, **defaults, **options}


@step("Scanning")
def scan(
    measured: MeasuredLike, response: Response, method: Method | None = None, **options: Any
) -> Scan:
    """Scan the regularisation and choose it, without giving any unfolded value.

    The options are those of `unfold`.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response([[900, 200], [100, 800]])
        >>> found = qu.scan([620, 380], response)
        >>> found.method == qu.unfold([620, 380], response).method
        True
    """
    call = as_call(measured, response, method, options)
    problem, method, settings = pose(call)
    found = scanned(problem, method, _with_other_results(call, problem, settings)).scan
    assert found is not None
    found = replace(found, warnings=to_doubts([*problem.warnings, *found.warnings]))
    warn(found.warnings)
    return found


def unfold_quietly(
    measured: MeasuredLike, response: Response, method: Method | None, options: Mapping[str, Any]
) -> Result:
    """`unfold` with its warnings only kept in the result."""
    return _unfold(as_call(measured, response, method, options))


@step("Measurements", "Unfold fewer measurements in one call.")
def unfold_many(
    measurements: Iterable[MeasuredLike],
    response: Response,
    method: Method | None = None,
    *,
    executor: Executor | None = None,
    **options: Any,
) -> list[Result]:
    """`unfold` each of many measurements with one response, here or on an executor.

    The options are those of `unfold`.
    """
    work = partial(unfold_quietly, response=response, method=method, options=options)
    results = list(map_tasks(work, list(measurements), executor, "Unfolding"))
    warn(dict.fromkeys(note for result in results for note in result.warnings))
    return results


def to_pyhf(
    measured: MeasuredLike,
    response: Response,
    backgrounds: BackgroundsLike = (),
    variations: VariationsLike = (),
    *,
    fakes: str | float = "scaled",
    rebin: bool = False,
    method: Likelihood | None = None,
) -> dict[str, Any]:
    """The model of a `Likelihood`, without its penalty, as a pyhf workspace. It does not need pyhf.

    The flat true bin i holds `response.truth[i]` times the parameter `mu_i`. The arguments are
    those of `unfold`.
    """
    options = {"backgrounds": backgrounds, "variations": variations, "fakes": fakes, "rebin": rebin}
    method = Likelihood() if method is None else method
    if not isinstance(method, Likelihood):
        raise QunfoldError(f"Only a Likelihood has a workspace; got {method!r}.")
    problem = pose(as_call(measured, response, method, options))[0]
    templates = make_templates(problem)
    warn(problem.warnings)
    return workspace(templates, np.array(problem.response.truth), method.allow_negative)
