"""A warning as a value: its sentence, with a code and its bins for programs to act on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qunfold.core.arrays import Mask


class Doubt(str):
    """The text of a warning.

    Attributes:
        code: its kind, which stays the same when the wording changes.
        bins: the flat bins that it is about; empty if it is about the whole.
    """

    code: str
    bins: tuple[int, ...]

    def __new__(cls, code: str, text: str, where: Mask | tuple[int, ...] = ()) -> Doubt:
        made = super().__new__(cls, text)
        made.code = code
        made.bins = where if isinstance(where, tuple) else tuple(np.flatnonzero(where).tolist())
        return made

    def __reduce__(self) -> tuple[type[Doubt], tuple[str, str, tuple[int, ...]]]:
        return Doubt, (self.code, str(self), self.bins)


def to_doubts(messages: Iterable[str]) -> tuple[Doubt, ...]:
    """Each message once. A bare string, as a user's method or an old file gives, is "other"."""
    return tuple(
        own if isinstance(own, Doubt) else Doubt("other", own) for own in dict.fromkeys(messages)
    )


def describe_doubts(key: str, messages: Iterable[str]) -> dict[str, Any]:
    """As JSON: the texts under `key`, and their codes and bins beside it."""
    doubts = to_doubts(messages)
    return {key: doubts, f"{key}_codes": [[own.code, own.bins] for own in doubts]}


def doubts_from(key: str, described: Mapping[str, Any]) -> tuple[Doubt, ...]:
    """The inverse of `describe_doubts`, also for files that hold the texts alone."""
    if f"{key}_codes" not in described:
        return to_doubts(described[key])
    pairs = zip(described[key], described[f"{key}_codes"], strict=True)
    return tuple(Doubt(code, text, tuple(bins)) for text, (code, bins) in pairs)
