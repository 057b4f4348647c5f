"""`unfold` and `scan`: one measurement, from the user's arguments to its result."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Unpack, cast

from qunfold.core.doubts import to_doubts
from qunfold.core.errors import QunfoldError, check_choice, warn, warning_on_error
from qunfold.histograms.histogram import HistogramLike
from qunfold.measured import MeasuredLike, scaled
from qunfold.methods import IBU
from qunfold.methods.base import Method
from qunfold.methods.subtraction.backgrounds import BackgroundsLike
from qunfold.readout.sectors import Sector
from qunfold.response.response import Response
from qunfold.result.all_states import over_all_states
from qunfold.result.result import Result
from qunfold.uncertainty.budget import make_budget
from qunfold.uncertainty.closure_tests import NonclosureLike
from qunfold.uncertainty.names import SELECTABLE
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.uncertainty.regularisation.target import TargetLike
from qunfold.uncertainty.source import Context
from qunfold.uncertainty.variations import VariationsLike
from qunfold.unfolding.plans import make_plan
from qunfold.unfolding.request import Options, Request, to_request
from qunfold.unfolding.sectors import inside_sector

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
        measured_covariance: replaces the data's own variances.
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
    """
    options = Options(
        uncertainties=uncertainties,
        choose=choose,
        fakes=fakes,
        measured_covariance=measured_covariance,
        backgrounds=backgrounds,
        variations=variations,
        seed=seed,
        target=target,
        nonclosure=nonclosure,
        propagation=propagation,
        toys=toys,
        strings=strings,
        executor=executor,
        rebin=rebin,
        sector=sector,
    )
    unfolded = carry_out(to_request(measured, response, method, options))
    warn(unfolded.warnings)
    return unfolded


def _chosen_without_shots(request: Request) -> Request:
    """The strength for probabilities. Taken as one shot, they would hardly be corrected."""
    method = request.method
    if not method.is_open:
        return request
    if not isinstance(method, IBU):
        raise QunfoldError(
            f"The data look like probabilities, and {method.parameter} cannot be chosen without "
            "their shots. Multiply by the shots, or give `shots` to read_measured."
        )
    # Sparsity is a number of shots, so it too has no meaning here.
    plain = replace(method, sparsity=0) if request.response._true.width else method
    backgrounds = tuple(replace(b, scale=b.scale * _MANY_SHOTS) for b in request.backgrounds)
    precise = replace(
        request,
        measured=scaled(request.measured, _MANY_SHOTS),
        method=plain,
        backgrounds=backgrounds,
    )
    return replace(request, method=make_plan(precise).estimate()[0].method)


def carry_out(request: Request) -> Result:
    """The one path at every width: an estimator, its budget, and its checks."""
    with warning_on_error(request.doubts):
        plan = make_plan(_chosen_without_shots(request) if request.lacks_shots else request)
    with warning_on_error(plan.datasets.notes):
        estimator, found = plan.estimate()
        context = Context(estimator, plan.datasets.varied, request.settings)
        budget = make_budget(context)
        checks, notes = estimator.check(budget)
    scan_notes = () if found is None else found.warnings
    qubits = request.response._taken_on or request.response._named_qubits
    unfolded = Result(
        values=estimator.values,
        _bins=replace(estimator.bins, qubits=qubits) if qubits else estimator.bins,
        method=_as_stated(estimator.method, request),
        _budget=budget,
        _checks=checks,
        _scan=found and replace(found, method=_as_stated(found.method, request)),
        warnings=to_doubts([*plan.datasets.notes, *scan_notes, *context.notes, *notes]),
        _seed=request.settings.seed,
        _find_smearing=estimator.smearing(context.modelled),
        _find_bounds=estimator.bounds() if budget else None,
        _entry=plan.datasets.nominal.measured.mean_weight,
        _find_asymmetry=estimator.asymmetry(budget),
    )
    if isinstance(estimator.method, IBU) and estimator.method.support == "listed":
        unfolded = over_all_states(unfolded)
    return unfolded if request.sector is None else inside_sector(unfolded, request.sector)


def _as_stated(method: Method, request: Request) -> Method:
    """With the user's prior in place of the one that a sector made of it."""
    if request.sector and isinstance(method, IBU) and isinstance(request.method, IBU):
        return replace(method, prior=request.method.prior)
    return method


def with_defaults(options: Options) -> Options:
    """Some options of `unfold`, completed with the defaults in its signature."""
    defaults = unfold.__kwdefaults__ or {}
    for name in options:
        check_choice("option", name, defaults)
    return cast(Options, {**defaults, **options})


def scan(
    measured: MeasuredLike,
    response: Response,
    method: Method | None = None,
    **options: Unpack[Options],
) -> Scan:
    """Scan the regularisation and choose it, without giving any unfolded value.

    The options are those of `unfold`.
    """
    request = to_request(measured, response, method, with_defaults(options))
    plan = make_plan(request)
    found = plan.scan()
    method = _as_stated(found.method, request)
    found = replace(
        found, method=method, warnings=to_doubts([*plan.datasets.notes, *found.warnings])
    )
    warn(found.warnings)
    return found
