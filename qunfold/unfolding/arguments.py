"""From the arguments of `unfold` to its problem, its method and its settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, warning_on_error
from qunfold.core.matrix_checks import in_order_of_data, is_vector
from qunfold.methods.backgrounds import to_backgrounds
from qunfold.methods.base import Method
from qunfold.methods.fakes import check_fakes, resolve_fakes
from qunfold.methods.ibu import IBU
from qunfold.methods.invert import Invert
from qunfold.methods.likelihood.method import Likelihood
from qunfold.methods.problem import Problem
from qunfold.readout.sectors import SectorShare, to_allowed
from qunfold.response.measured import in_terms_of, to_measured, with_variances
from qunfold.response.qubit_product import ProductModel
from qunfold.response.response import Response, to_response
from qunfold.uncertainty.budget import with_added_sources
from qunfold.uncertainty.nonclosure_options import ClosureTest
from qunfold.uncertainty.settings import Settings, check_source_names
from qunfold.uncertainty.variations import to_variations
from qunfold.unfolding.common_bins import Histograms, on_all_bins, on_listed_strings
from qunfold.unfolding.diagnostics.input_warnings import (
    bin_warnings,
    entries_notes,
    response_and_data_warnings,
)
from qunfold.unfolding.distribution_in_sector import sector_share

# The arguments of `unfold` by name, with every option given.
Call: TypeAlias = Mapping[str, Any]


def to_method(given: object) -> Method:
    """The method, which is IBU unless one is given."""
    if given is None:
        return IBU()
    if not isinstance(given, Method):
        raise QunfoldError(f"The method must be an object such as IBU(); got {given!r}.")
    return given


def pose(
    call: Call, *, shots: float | None = None, is_test: bool = False
) -> tuple[Problem, Method, Settings]:
    """Check each argument once, and put all histograms on the same bins.

    Args:
        shots: take data that are probabilities as so many shots.
        is_test: nothing will be unfolded, so no signal is needed, and no bin is warned of.
    """
    method, settings = to_method(call["method"]), Settings.of(call)
    response, inputs = _typed(call)
    settings = replace(settings, closure_test=_aligned(settings.closure_test, response))
    fakes = check_fakes(call["fakes"], method.name)
    fakes = resolve_fakes(fakes, has_purity=response._has_purity or method.scales_by_purity)
    method, sector = method.on_bins(response._true), _sector(call, response, inputs)
    doubts = response_and_data_warnings(response, inputs.measured, inputs.covariance is not None)
    for background in (item for item in inputs.backgrounds if item.fraction is None):
        what = f"The background {background.name!r}"
        doubts += entries_notes(to_measured(background.histogram, what), what)
    inputs = inputs.rebinned(response) if call["rebin"] else inputs
    inputs = inputs if shots is None else inputs.scaled(shots)
    with warning_on_error(doubts):
        _check_limits(method, settings, response, inputs)
        if _is_on_strings(method, response):
            problem, notes = on_listed_strings(inputs, response, call["strings"], fakes, sector)
        else:
            problem, notes = on_all_bins(inputs, response, fakes, sector, is_test)
        if not is_test or problem.strings is not None or problem.measured.fixed_total:
            _check_something_left(problem)
    problem = replace(
        problem,
        qubits=response._taken_on or response._named_qubits,
        lacks_shots=inputs.lacks_shots,
    )
    problem = method.as_modelled(problem) if isinstance(method, Likelihood) else problem
    if problem.strings is None:
        notes += [] if is_test else bin_warnings(problem, method)
        problem = with_added_sources(problem)
    return replace(problem, warnings=doubts if is_test else doubts + notes), method, settings


def _typed(call: Call) -> tuple[Response, Histograms]:
    """The response of the qubits that the data name, if they do, and all that goes with them."""
    response = to_response(call["response"])
    data = to_measured(call["measured"], "The measured histogram")
    response, covariance = response._matched_to(data), call["measured_covariance"]
    if covariance is not None and is_vector(covariance):
        data, covariance = with_variances(data, covariance), None
    covariance = None if covariance is None else in_order_of_data(covariance, data)
    data = in_terms_of(data, response._measured, "The measured histogram")
    backgrounds = to_backgrounds(call["backgrounds"], response)
    variations = to_variations(call["variations"], response)
    check_source_names([item.name for item in backgrounds], [name for name, _ in variations])
    return response, Histograms(data, covariance, backgrounds, dict(variations))


def _aligned(test: ClosureTest, response: Response) -> ClosureTest:
    truth = test.truth and response._aligned(test.truth, "The alternative truth")
    methods = tuple(other.on_bins(response._true) for other in test.methods)
    return replace(test, truth=truth, methods=methods)


def _sector(call: Call, response: Response, inputs: Histograms) -> SectorShare | None:
    if call["sector"] is None:
        return None
    if inputs.backgrounds or inputs.covariance is not None or inputs.lacks_shots:
        raise QunfoldError(
            "A sector's share is found from the shots themselves, so it needs counts, without "
            "backgrounds or a measured_covariance."
        )
    allowed = to_allowed(call["sector"], response._readout.width)
    assert allowed is not None
    return sector_share(inputs.measured, response, allowed, call["variations"])


def _is_on_strings(method: Method, response: Response) -> bool:
    """Whether the method and the width call for a list of strings, rather than all bins."""
    if isinstance(method, IBU) and method.support in ("observed", "listed"):
        return True
    model = response._model
    is_wide = isinstance(model, ProductModel) and model.width > limits.FULL_COVARIANCE_QUBITS
    return is_wide and isinstance(method, IBU | Invert)


def _check_limits(
    method: Method, settings: Settings, response: Response, inputs: Histograms
) -> None:
    """Refuse what a method cannot do, before anything is allocated for it."""
    if not isinstance(method, Likelihood):
        if isinstance(response._model, ProductModel) and not isinstance(method, IBU | Invert):
            limits.check_matrix_qubits(response._model.width, type(method).__name__)
        return
    limits.check_likelihood(response._true.size)
    if settings.propagation == "bootstrap":
        raise QunfoldError(
            "Likelihood takes its errors from the fit, and has no bootstrap. To check them "
            "with toys, use pseudo_experiments()."
        )
    if inputs.lacks_shots:
        raise QunfoldError(
            "The data look like probabilities, and a likelihood needs their counts. Multiply "
            "by the shots, or give `shots` to read_measured."
        )


def _check_something_left(problem: Problem) -> None:
    if problem.subtract(problem.measured.values).sum() <= 0:
        raise QunfoldError(
            "Nothing is left of the data after backgrounds and fakes. Check their scales, and "
            "that the response's matrix, truth and reco are of the same events."
        )
