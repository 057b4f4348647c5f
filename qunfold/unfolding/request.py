"""The arguments of `unfold`, each turned once into a typed value."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypedDict, cast

from qunfold.checks.data import doubts_about, is_without_shots
from qunfold.core import limits
from qunfold.core.arrays import whole_number
from qunfold.core.errors import QunfoldError, check_choice, located
from qunfold.histograms.covariance import in_order_of_data, matrix_of
from qunfold.histograms.histogram import Histogram, HistogramLike
from qunfold.measured import Measured, MeasuredLike, in_terms_of, to_measured
from qunfold.methods import IBU
from qunfold.methods.base import Method
from qunfold.methods.subtraction.backgrounds import Background, BackgroundsLike, to_backgrounds
from qunfold.methods.subtraction.fakes import check_fakes, resolve_fakes
from qunfold.qubits.sector_share import SectorShare
from qunfold.readout.sectors import Sector, to_allowed
from qunfold.readout.twirling import dispersion_notes
from qunfold.response.rebinning import covariance_onto, histogram_onto, response_onto
from qunfold.response.response import Response, to_response
from qunfold.uncertainty.closure_tests import NonclosureLike, to_closure_test
from qunfold.uncertainty.names import SELECTABLE, check_source_names
from qunfold.uncertainty.regularisation.choice import CRITERIA
from qunfold.uncertainty.regularisation.target import TargetLike
from qunfold.uncertainty.source import PROPAGATIONS, Settings
from qunfold.uncertainty.variations import Side, VariationsLike, to_variations


class Options(TypedDict, total=False):
    """The keywords of `unfold`, for the functions that pass them on."""

    uncertainties: Iterable[str]
    choose: str
    fakes: str | float
    measured_covariance: HistogramLike | None
    backgrounds: BackgroundsLike
    variations: VariationsLike
    seed: int
    target: TargetLike
    nonclosure: NonclosureLike
    propagation: str
    toys: int | None
    strings: Sequence[str]
    executor: Executor | None
    rebin: bool
    sector: Sector | None


@dataclass(frozen=True, eq=False)
class Request:
    """One call, checked as far as it can be before the data are put on the response's bins."""

    measured: Measured
    response: Response
    method: Method
    settings: Settings
    criterion: str
    fakes: str | float
    measured_covariance: HistogramLike | None
    backgrounds: tuple[Background, ...]
    variations: Mapping[str, Sequence[Side]]
    target: TargetLike
    strings: Sequence[str]
    sector: SectorShare | None = None

    @property
    def lacks_shots(self) -> bool:
        """Whether the data are probabilities of which nothing says how precise they are."""
        return self.measured_covariance is None and is_without_shots(self.measured)

    @cached_property
    def doubts(self) -> list[str]:
        """The warnings that the response and the data bring with them."""
        has_errors = self.measured_covariance is not None
        own = doubts_about(self.measured, self.response, has_errors=has_errors)
        own += dispersion_notes(getattr(self.measured, "by_mask", None))
        return [*self.response.warnings, *own, *dispersion_notes(self.response._twirl)]


def to_method(given: object) -> Method:
    """The method, which is IBU unless one is given."""
    if given is None:
        return IBU()
    if not isinstance(given, Method):
        raise QunfoldError(f"The method must be an object such as IBU(); got {given!r}.")
    return given


def _to_settings(options: Options) -> Settings:
    given = options["uncertainties"]
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    uncertainties = tuple(given) if is_list else (cast(str, given),)
    for name in uncertainties:
        check_choice("uncertainty", name, SELECTABLE)
    check_choice("propagation", options["propagation"], PROPAGATIONS)
    toys = options["toys"]
    return Settings(
        uncertainties,
        to_closure_test(options["nonclosure"]),
        options["propagation"],
        None if toys is None else whole_number(toys, "toys", least=2, most=limits.TOYS),
        whole_number(options["seed"], "seed", least=0),
        options["executor"],
        is_cautious=options["choose"] == "coverage",
    )


def to_request(
    measured: MeasuredLike, response: Response, method: Method | None, options: Options
) -> Request:
    """From the arguments of `unfold`, with every option given."""
    method, settings = to_method(method), _to_settings(options)
    check_choice("value of choose", options["choose"], CRITERIA)
    binned = to_response(response)
    data = to_measured(measured, "The measured histogram")
    binned = binned._matched_to(data)
    covariance = options["measured_covariance"]
    covariance = None if covariance is None else in_order_of_data(covariance, data)
    data = in_terms_of(data, binned._measured, "The measured histogram")
    if others := settings.closure_test.methods:
        others = tuple(other.on_bins(binned._true) for other in others)
        settings = replace(settings, closure_test=replace(settings.closure_test, methods=others))
    truth = settings.closure_test.truth
    if truth is not None:
        test = replace(settings.closure_test, truth=binned._aligned(truth, "The alternative truth"))
        settings = replace(settings, closure_test=test)
    backgrounds = to_backgrounds(options["backgrounds"], binned)
    variations = to_variations(options["variations"], binned)
    if backgrounds or variations:
        check_source_names([item.name for item in backgrounds], [name for name, _ in variations])
    ensembles = tuple(name for name, sides in variations if sides[0].is_member)
    strings = options["strings"]
    fakes = check_fakes(options["fakes"], method)
    has_purity = binned._has_purity or method.scales_by_purity
    request = Request(
        measured=data,
        response=binned,
        method=method.on_bins(binned._true),
        settings=replace(settings, ensembles=ensembles) if ensembles else settings,
        criterion=options["choose"],
        fakes=resolve_fakes(fakes, has_purity=has_purity),
        measured_covariance=covariance,
        backgrounds=backgrounds,
        variations=dict(variations),
        target=options["target"],
        strings=[strings] if isinstance(strings, str) else list(strings),
    )
    if options["sector"] is not None:
        request = replace(request, sector=_to_sector(request, options))
    return _on_bins_of_response(request) if options["rebin"] else request


def _to_sector(request: Request, options: Options) -> SectorShare:
    if request.backgrounds or request.measured_covariance is not None or request.lacks_shots:
        raise QunfoldError(
            "A sector's share is found from the shots themselves, so it needs counts, without "
            "backgrounds or a measured_covariance."
        )
    measured, response = request.measured, request.response
    allowed = to_allowed(options["sector"], response._readout.width)
    assert allowed is not None
    return SectorShare.of_measured(measured, response, allowed, options["variations"])


def _on_bins_of_response(request: Request) -> Request:
    measured, true = request.response._measured, request.response._true

    def merged(given: MeasuredLike, what: str) -> Measured:
        own = to_measured(given, what)
        with located(what):
            return histogram_onto(own, measured) if isinstance(own, Histogram) else own

    def of_side(side: Side) -> Side:
        with located(side.place):
            response = side.response and response_onto(side.response, measured, true)
            backgrounds = {
                k: merged(h, f"The background {k!r}") for k, h in side.backgrounds.items()
            }
        return replace(side, response=response, backgrounds=backgrounds)

    data, covariance = (
        merged(request.measured, "The measured histogram"),
        request.measured_covariance,
    )
    if covariance is not None and isinstance(request.measured, Histogram):
        matrix = matrix_of(covariance, measured, "measured_covariance")
        covariance = covariance_onto(matrix, request.measured, measured)
    return replace(
        request,
        measured=data,
        measured_covariance=covariance,
        backgrounds=tuple(
            replace(own, histogram=merged(own.histogram, f"The background {own.name!r}"))
            for own in request.backgrounds
        ),
        variations={name: list(map(of_side, sides)) for name, sides in request.variations.items()},
    )
