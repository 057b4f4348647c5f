"""The one error and the one warning, a warning as a value, and helpers for their messages."""

from __future__ import annotations

import difflib
import importlib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray


class QunfoldError(ValueError):
    """An input that qunfold cannot use. The message says why, and how to mend it."""


class QunfoldWarning(UserWarning):
    """A reason not to trust a result."""

    @property
    def code(self) -> str:
        """Its kind, as in `Result.warnings`."""
        return str(getattr(self.args[0], "code", "other"))

    @property
    def bins(self) -> tuple[int, ...]:
        """The flat bins that it is about; empty if it is about the whole."""
        return tuple(getattr(self.args[0], "bins", ()))


def warn(messages: Iterable[str]) -> None:
    """Emit each message once as a warning, blaming the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("qunfold", "contextlib"):
        level, frame = level + 1, frame.f_back
    for message in dict.fromkeys(messages):
        warnings.warn(message, QunfoldWarning, stacklevel=level)


@contextmanager
def warning_on_error(messages: Iterable[str]) -> Iterator[None]:
    """Emit warnings that a result would have carried, if there is no result. They may say why."""
    try:
        yield
    except Exception:
        warn(messages)
        raise


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather our warnings in a list. They are emitted after all if an error follows."""
    collected: list[str] = []
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, QunfoldWarning):
            show(message, category, *place)
        elif str(message) not in collected:
            collected.append(str(message))

    with warning_on_error(collected), warnings.catch_warnings():
        warnings.simplefilter("always", QunfoldWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield collected


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any QunfoldError raised inside."""
    try:
        yield
    except QunfoldError as error:
        if str(error).startswith(f"{place}"):
            raise
        raise QunfoldError(f"{place}: {error}") from None


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def did_you_mean(names: list[str]) -> str:
    """A question that offers the first few names."""
    return "Did you mean " + " or ".join(map(repr, names[:3])) + "?"


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to `name`, or else with all of them."""
    by_folded = {word.casefold(): word for word in known}
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=3)
    if near:
        return did_you_mean([by_folded[word] for word in near])
    return f"Choose from: {listing(by_folded.values(), 20)}." if by_folded else "There are none."


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices."""
    known = tuple(choices)
    if not isinstance(value, str) or value not in known:
        raise QunfoldError(f"Unknown {what} {value!r}. {suggest(value, known)}")


def check_name(name: object) -> None:
    """Refuse a name that is no text, or is blank."""
    if not isinstance(name, str) or not name.strip():
        raise QunfoldError(f"A background or variation needs a name; got {name!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise QunfoldError(
            f"This needs {module}, which is not installed. In a clone of qunfold, run: "
            f'pip install ".[{extra}]"'
        ) from None


class Doubt(str):
    """The text of a warning.

    Attributes:
        code: its kind, which stays the same when the wording changes.
        bins: the flat bins that it is about; empty if it is about the whole.
    """

    code: str
    bins: tuple[int, ...]

    def __new__(
        cls, code: str, text: str, where: NDArray[np.bool_] | tuple[int, ...] = ()
    ) -> Doubt:
        made = super().__new__(cls, text)
        made.code = code
        made.bins = where if isinstance(where, tuple) else tuple(np.flatnonzero(where).tolist())
        return made

    def __reduce__(self) -> tuple[type[Doubt], tuple[str, str, tuple[int, ...]]]:
        return Doubt, (self.code, str(self), self.bins)


def to_doubts(messages: Iterable[str]) -> tuple[Doubt, ...]:
    """Each message once. A bare string, as a user's method or an old file gives, is "other"."""
    return tuple(
        message if isinstance(message, Doubt) else Doubt("other", message)
        for message in dict.fromkeys(messages)
    )


def describe_doubts(key: str, messages: Iterable[str]) -> dict[str, Any]:
    """As JSON: the texts under `key`, and their codes and bins beside it."""
    doubts = to_doubts(messages)
    return {key: doubts, f"{key}_codes": [[doubt.code, doubt.bins] for doubt in doubts]}


def doubts_from(key: str, described: Mapping[str, Any]) -> tuple[Doubt, ...]:
    """The inverse of `describe_doubts`, also for files that hold the texts alone."""
    if f"{key}_codes" not in described:
        return to_doubts(described[key])
    pairs = zip(described[key], described[f"{key}_codes"], strict=True)
    return tuple(Doubt(code, text, tuple(bins)) for text, (code, bins) in pairs)
