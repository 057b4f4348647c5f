"""A config's inputs that come from events. Those of the same files are filled in one pass."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, listing, located, warn
from qunfold.core.files import File
from qunfold.io.events.expressions import Expression
from qunfold.io.events.filling import Order
from qunfold.io.events.samples import (
    Events,
    Observable,
    expand_files,
    fill_orders,
    response_order,
    spectrum_order,
)
from qunfold.io.parsers.root_objects import digest_of
from qunfold.response.rebinning import edges_of
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import beside
from qunfold.workflow.config.input_sections import (
    AxisConfig,
    ResponseConfig,
    SpectrumConfig,
    TreeConfig,
)

# A section's place in the config, the section, and the side of the response that it lies on.
_Wanted = tuple[str, ResponseConfig | SpectrumConfig, str]


class EventInputs:
    """The responses and histograms of one spectrum's config."""

    def __init__(self, config: Config, base: Path, executor: Executor | None) -> None:
        self._config, self._base, self._executor = config, base, executor
        self._files = cache(self._expanded)
        self._digests = cache(lambda files: sorted(map(digest_of, files)))
        self._filled: dict[int, Any] = {}

    def _expanded(self, patterns: tuple[str, ...]) -> tuple[File, ...]:
        return tuple(expand_files([beside(self._base, one, is_glob=True) for one in patterns]))

    def files(self, section: TreeConfig) -> tuple[File, ...]:
        """Those that its patterns match."""
        return self._files(tuple(section.files))

    def digests(self, section: TreeConfig) -> list[str]:
        """Those of its files."""
        return self._digests(self.files(section))

    def sample(self, section: TreeConfig) -> Events:
        """Its events."""
        files = list(map(str, self.files(section)))
        options: dict[str, Any] = section.model_dump(include={"weight", "step"})
        return Events(files, section.tree, executor=self._executor, **options)

    def _order(self, section: ResponseConfig | SpectrumConfig, side: str) -> Order:
        assert section.events is not None
        weight = Expression(section.events.weight or "1")
        if isinstance(section, ResponseConfig):
            events = section.events
            sides = [(_observables(one.axes), one.selection) for one in (events.reco, events.truth)]
            flow = section.flow or False
            return response_order(weight, sides, events.match, flow, events.reco.weight)
        axes = section.events.axes or self._config.response.axes(side)
        return spectrum_order(weight, _observables(axes), section.events.selection)

    def _wanted(self) -> Iterator[_Wanted]:
        config = self._config
        yield from (("response", part, "") for part in config.response.parts)
        measured: dict[str, SpectrumConfig] = {"measured": config.measured}
        measured |= {f"backgrounds.{one.name}": one for one in config.backgrounds}
        measured |= _within("more_measurements", config.more_measurements)
        true: dict[str, SpectrumConfig] = {"truth": config.truth} if config.truth else {}
        true |= _within("predictions", config.predictions)
        true |= _within("closure_truths", config.closure_truths)
        yield from ((place, one, "reco") for place, one in measured.items())
        yield from ((place, one, "truth") for place, one in true.items())
        for variation in config.variations:
            for side, shift in variation.shifts.items():
                place = f"variations.{variation.name}.{side}"
                parts = shift.response.parts if shift.response else []
                spectra = filter(None, (shift.measured, *shift.backgrounds.values()))
                yield from ((place, part, "") for part in parts)
                yield from ((place, one, "reco") for one in spectra)

    def fill_together(self) -> None:
        """Read each set of files once, for all that comes from it."""
        groups: dict[tuple[tuple[File, ...], str, int], dict[int, Order]] = defaultdict(dict)
        for place, section, side in self._wanted():
            if events := section.events:
                with located(place):
                    source = self.files(events), events.tree, events.step
                    order = self._order(section, side)
                # The weight shows which of many universes this is.
                named = f"{place}, with the weight {events.weight}" if events.weight else place
                groups[source][id(section)] = replace(order, place=named)
        for source, orders in groups.items():
            filled = fill_orders(list(orders.values()), *source, self._executor)
            self._filled |= zip(orders, filled, strict=True)

    def filled(self, section: ResponseConfig | SpectrumConfig, side: str = "") -> Any:
        """Its response, or its histogram."""
        events = section.events
        assert events is not None
        if id(section) in self._filled:
            return self._filled[id(section)]
        orders = [self._order(section, side)]
        return fill_orders(orders, self.files(events), events.tree, events.step, self._executor)[0]


def _within(group: str, sections: Mapping[str, SpectrumConfig]) -> dict[str, SpectrumConfig]:
    return {f"{group}.{name}": section for name, section in sections.items()}


def _observables(axes: list[AxisConfig]) -> list[Observable]:
    return [Observable(axis.value, axis.edges, axis.label) for axis in axes]


def _of_data(config: Config, bins: Binning) -> list[Observable]:
    """The observables of the data, on the bins that are unfolded."""
    assert config.measured.events is not None
    axes = config.measured.events.axes or config.response.axes("reco")
    edges = edges_of(bins) if bins.titles else [axis.edges for axis in axes]
    return [Observable(axis.value, along) for axis, along in zip(axes, edges, strict=True)]


def event_covariance(
    spectra: Mapping[str, tuple[Config, Binning]],
    inputs: EventInputs,
) -> Array:
    """Over the measured bins of all spectra. It is zero for those that are not from events."""
    sizes = [bins.size for _, bins in spectra.values()]
    places = dict(zip(spectra, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))
    sections = {
        name: config.measured.events
        for name, (config, _) in spectra.items()
        if config.measured.events
    }
    files = {name: frozenset(inputs.files(section)) for name, section in sections.items()}
    covariance, left = np.zeros((sum(sizes),) * 2), list(sections)
    while left:
        first = left[0]
        group = [name for name in left if files[name] & files[first]]
        left = [name for name in left if name not in group]
        kinds = {
            (files[n], sections[n].tree, sections[n].weight, spectra[n][1].flow) for n in group
        }
        if len(kinds) > 1:
            raise QunfoldError(
                f"The data of {listing(group)} share files, but differ in other files or in their "
                "tree, weight or flow. Give them the same, or give a joint_covariance."
            )
        wanted = {name: (_of_data(*spectra[name]), sections[name].selection) for name in group}
        filled = inputs.sample(sections[first]).joint(wanted, flow=spectra[first][1].flow)
        bins = np.concatenate([places[name] for name in group])
        covariance[np.ix_(bins, bins)] = filled.covariance()
    if others := [name for name in spectra if name not in sections]:
        warn(
            [
                f"The data of {listing(others)} are histograms, and are taken as independent of "
                "the other spectra's. If they share events, give a joint_covariance."
            ]
        )
    return covariance
