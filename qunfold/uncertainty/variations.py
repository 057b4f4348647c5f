"""Systematic variations, as users state them and as changed datasets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from qunfold.core.errors import QunfoldError, check_name, located
from qunfold.measured import Measured, MeasuredLike, to_measured
from qunfold.response.binned import BinnedResponse
from qunfold.response.response import Response, to_response


@dataclass(frozen=True, eq=False)
class Variation:
    """A systematic change, one-sided or up and down, which becomes a source of uncertainty.

    Each side may replace the response, and the histograms of backgrounds by their name.
    """

    name: str
    up: Response | None = None
    down: Response | None = None
    backgrounds_up: Mapping[str, MeasuredLike] = field(default_factory=dict, repr=False)
    backgrounds_down: Mapping[str, MeasuredLike] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        check_name(self.name)
        if not _sides(self):
            raise QunfoldError(f"The variation {self.name!r} changes nothing. Give it a response.")


# Variations, or {name: response} and {name: (up, down)}.
VariationsLike: TypeAlias = (
    Variation | Sequence[Variation] | Mapping[str, Response | Sequence[Response]]
)


@dataclass(frozen=True, eq=False)
class Side:
    """What one side of a variation replaces."""

    response: BinnedResponse | None
    backgrounds: Mapping[str, Measured]

    def on_qubits_of(self, nominal: BinnedResponse) -> Side:
        """The same, with what covers other qubits, or more, cut down to those measured."""
        backgrounds = {
            name: nominal.aligned(histogram, f"The background {name!r}")
            for name, histogram in self.backgrounds.items()
        }
        own = self.response
        if own is not None and nominal.true.width is not None and own.true.width is not None:
            is_unnamed = own.named_qubits is None and own.model.shape == nominal.model.shape
            if not is_unnamed and own.qubits != nominal.qubits:
                own = own.select(nominal.qubits)
        return Side(own, backgrounds)


def _sides(variation: Variation) -> list[Side]:
    both = (variation.up, variation.backgrounds_up), (variation.down, variation.backgrounds_down)
    sides = []
    for response, backgrounds in both:
        if response is not None or backgrounds:
            with located(f"The variation {variation.name!r}"):
                typed = {
                    name: to_measured(histogram, f"The background {name!r}")
                    for name, histogram in backgrounds.items()
                }
            sides.append(Side(None if response is None else to_response(response), typed))
    return sides


def to_variations(given: object, nominal: BinnedResponse) -> list[tuple[str, list[Side]]]:
    """The one way in for variations: each one's name, and its one or two sides."""
    if isinstance(given, Mapping):
        given = [
            Variation(name, *(sides if isinstance(sides, tuple | list) else [sides]))
            for name, sides in given.items()
        ]
    variations = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(item, Variation):
            raise QunfoldError("variations must be Variation objects, or a dict {name: response}.")
        with located(f"The variation {item.name!r}"):
            variations.append((item.name, [side.on_qubits_of(nominal) for side in _sides(item)]))
    return variations
