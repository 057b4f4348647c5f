"""Systematic variations, as users state them and as changed datasets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import TypeAlias

from qunfold.core.errors import QunfoldError, check_name, located
from qunfold.response.measured import Measured, MeasuredLike, to_measured
from qunfold.response.response import Response, to_response


@dataclass(frozen=True, eq=False)
class Variation:
    """A systematic change, which becomes a source of uncertainty.

    The data are unfolded again under the change, and the shift of the result is the uncertainty.

    Args:
        name: that of the source.
        up: the response after the change.
        down: the response after the opposite change, unless the variation is one-sided.
        backgrounds_up, backgrounds_down: histograms that replace backgrounds on that side, by name.
        ensemble: in place of sides, many responses such as universes or replicas. Their spread
            around the nominal result is one source.
        backgrounds_ensemble: the backgrounds of each member of the ensemble.
        measured_up, measured_down: the data on that side, for an effect that is applied to them.
        measured_ensemble: the data of each member.
    """

    name: str
    up: Response | None = None
    down: Response | None = None
    backgrounds_up: Mapping[str, MeasuredLike] = field(default_factory=dict, repr=False)
    backgrounds_down: Mapping[str, MeasuredLike] = field(default_factory=dict, repr=False)
    ensemble: Sequence[Response] = field(default=(), repr=False, kw_only=True)
    backgrounds_ensemble: Sequence[Mapping[str, MeasuredLike]] = field(
        default=(), repr=False, kw_only=True
    )
    measured_up: MeasuredLike | None = field(default=None, repr=False, kw_only=True)
    measured_down: MeasuredLike | None = field(default=None, repr=False, kw_only=True)
    measured_ensemble: Sequence[MeasuredLike] = field(default=(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_name(self.name)
        for key in ("ensemble", "backgrounds_ensemble", "measured_ensemble"):
            given = getattr(self, key)
            if isinstance(given, Mapping) or not isinstance(given, Iterable):
                raise QunfoldError(f"The variation {self.name!r}: {key} must be a list of members.")
            object.__setattr__(self, key, tuple(given))
        sizes = set(
            map(len, (self.ensemble, self.backgrounds_ensemble, self.measured_ensemble))
        ) - {0}
        has_data = self.measured_up is not None or self.measured_down is not None
        if sizes and any(
            (self.up, self.down, self.backgrounds_up, self.backgrounds_down, has_data)
        ):
            raise QunfoldError(f"The variation {self.name!r} has sides and an ensemble. Give one.")
        if len(sizes) > 1 or sizes == {1}:
            raise QunfoldError(
                f"The ensemble {self.name!r} has {len(self.ensemble)} responses, "
                f"{len(self.backgrounds_ensemble)} sets of backgrounds and "
                f"{len(self.measured_ensemble)} of data. It needs two or more members, and all of "
                "one kind."
            )
        if not _sides(self):
            raise QunfoldError(f"The variation {self.name!r} changes nothing. Give it a response.")


# Variations, or {name: response} and {name: (up, down)}.
VariationsLike: TypeAlias = (
    Variation | Sequence[Variation] | Mapping[str, Response | Sequence[Response]]
)


@dataclass(frozen=True, eq=False)
class Side:
    """What one side of a variation replaces. `place` names it in messages."""

    response: Response | None
    backgrounds: Mapping[str, Measured]
    place: str
    is_member: bool
    measured: Measured | None = None

    def on_qubits_of(self, nominal: Response) -> Side:
        """The same, with what covers other qubits, or more, cut down to those measured."""
        backgrounds = {
            name: nominal._aligned(histogram, f"{self.place}: The background {name!r}")
            for name, histogram in self.backgrounds.items()
        }
        varied = self.response
        if (
            varied is not None
            and nominal._true.width is not None
            and varied._true.width is not None
        ):
            is_unnamed = (
                varied._named_qubits is None and varied._model.shape == nominal._model.shape
            )
            if not is_unnamed and varied.qubits != nominal.qubits:
                with located(self.place):
                    varied = varied.select(nominal.qubits)
        measured = self.measured and nominal._aligned(self.measured, f"{self.place}: The data")
        return replace(self, response=varied, backgrounds=backgrounds, measured=measured)


def _sides(variation: Variation) -> list[Side]:
    members = list(
        zip_longest(variation.ensemble, variation.backgrounds_ensemble, variation.measured_ensemble)
    )
    up = variation.up, variation.backgrounds_up, variation.measured_up
    down = variation.down, variation.backgrounds_down, variation.measured_down
    sides = []
    for number, (response, backgrounds, measured) in enumerate(members or (up, down)):
        side = f"member {number}" if members else ("up", "down")[number]
        place = f"The variation {variation.name!r}, {side}"
        if response is not None or backgrounds or measured is not None or members:
            with located(place):
                typed = {
                    name: to_measured(histogram, f"The background {name!r}")
                    for name, histogram in (backgrounds or {}).items()
                }
                binned = None if response is None else to_response(response)
                data = None if measured is None else to_measured(measured, "The varied data")
            sides.append(Side(binned, typed, place, bool(members), data))
    return sides


def to_variations(given: object, nominal: Response) -> list[tuple[str, list[Side]]]:
    """The one way in for variations: each one's name, and its sides or members."""
    if isinstance(given, Mapping):
        given = [
            Variation(name, *(sides if isinstance(sides, tuple | list) else [sides]))
            for name, sides in given.items()
        ]
    variations = []
    if nominal._drift:
        sides = [Side(side, {}, "The drift", is_member=False) for side in nominal._drift]
        variations.append(("drift", sides))
    for item in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(item, Variation):
            raise QunfoldError("variations must be Variation objects, or a dict {name: response}.")
        variations.append((item.name, [side.on_qubits_of(nominal) for side in _sides(item)]))
    return variations
