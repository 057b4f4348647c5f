"""The one base error and the one base warning, and helpers for their messages."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class QunfoldError(ValueError):
    """An input that qunfold cannot use. The message says why, and how to mend it."""


class QunfoldWarning(UserWarning):
    """A reason not to trust a result."""


def warn(messages: Iterable[str]) -> None:
    """Emit each message as a warning, blaming the caller of the public function."""
    for message in messages:
        warnings.warn(message, QunfoldWarning, stacklevel=3)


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
