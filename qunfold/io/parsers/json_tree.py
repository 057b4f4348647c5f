"""JSON documents, and the way to an entry within one."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, suggest
from qunfold.io.parsers.cells import is_key
from qunfold.readout.keys import is_tuple_key
from qunfold.readout.vendor_results import POOLED

# A JSON value. What it holds is checked by the format that recognises it.
Node: TypeAlias = Any


_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_WRAPPERS = ("counts", "calibration", "memory", "matrix", "values")
_OF_PROBABILITIES = ("histogram", "probabilities", "quasi_dists")


# JSON has no comments or titles, but people put them above it. The group is atomic because a
# comment line fits both of its branches, and trying every combination takes exponential time.
_BEFORE_JSON = re.compile(
    r'(?>[^\n{\["]*\n|[ \t]*(?:#|//).*\n){0,50}?\s*(?=\{|\[\s*(?:[^\sA-Za-z]|null|NaN|Inf|$))'
)


def json_in(text: str) -> str | None:
    """The text without any title above it, if it is JSON. Its lines keep their numbers."""
    start = _BEFORE_JSON.match(text[:10_000])
    return None if start is None else "\n" * start[0].count("\n") + text[start.end() :]


class Object(dict[str, Node]):
    """A JSON object that remembers, in lower case, which of its keys were asked for by name."""

    def __init__(self, pairs: Iterable[tuple[str, Node]], asked: set[str] | None = None) -> None:
        super().__init__(pairs)
        self.asked = set() if asked is None else asked

    def __getitem__(self, key: str) -> Node:
        value = super().__getitem__(key)
        self.asked.add(key.strip().lower())
        return value

    def get(self, key: str, default: Node = None) -> Node:
        return self[key] if key in self else default  # noqa: SIM401


def objects_in(node: Node, is_skipped: Callable[[str], bool]) -> Iterator[Object]:
    """Every object at or below a node, but for those under the keys to skip."""
    if isinstance(node, Object):
        yield node
        for key, value in node.items():
            if isinstance(value, dict | list) and not is_skipped(key):
                yield from objects_in(value, is_skipped)
    elif _may_list_objects(node):
        for item in node:
            yield from objects_in(item, is_skipped)


def _may_list_objects(node: Node) -> bool:
    """The first entry tells, so that a million shots are not gone through."""
    is_list = isinstance(node, list) and bool(node)
    return is_list and (node[0] is None or isinstance(node[0], dict) or _may_list_objects(node[0]))


def _object(pairs: list[tuple[str, Node]]) -> Object:
    made = Object(pairs)
    if len(made) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise QunfoldError(f"The key {key!r} stands twice. Keep one, or add them up.")
    return made


def parse_json(text: str) -> Node:
    """The document. A key that stands twice is an error, since one count would be lost."""
    brackets = re.sub(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"', "", text).encode(errors="replace")
    brackets = brackets.translate(None, _NOT_BRACKETS)
    steps = np.where(np.frombuffer(brackets[: 2**22], dtype=np.uint8) & 2, 1, -1)
    if len(brackets) > 2**22 or np.cumsum(steps).max(initial=0) > limits.NESTING:
        raise QunfoldError(
            f"The JSON is nested over {limits.NESTING} deep, or has over two million lists."
        )
    try:
        return json.loads(text, object_pairs_hook=_object)
    except QunfoldError:
        raise
    except json.JSONDecodeError as error:
        cut_off = error.pos >= len(text.rstrip()) or "Unterminated" in error.msg
        mend = (
            "The file seems truncated; copy it again."
            if cut_off
            else "JSON has double quotes, and no comments or trailing commas."
        )
        raise QunfoldError(
            f"line {error.lineno}, column {error.colno}: {error.msg}. {mend}"
        ) from None
    except ValueError:
        raise QunfoldError("A number in the JSON has thousands of digits.") from None


def plain(node: Node) -> Node:
    """A node without the wrappers of IBM's RuntimeEncoder."""
    if isinstance(node, dict) and "__value__" in node and node.get("__type__") != "ndarray":
        return plain(node["__value__"])
    return node


def child(node: Node, step: str) -> Node:
    """The entry of that name in any letter case, or the circuit of that number."""
    node = plain(node)
    if isinstance(node, dict):
        matches = [key for key in node if key.strip().lower() == step.lower()]
        if step in node or len(matches) == 1:
            return node[step if step in node else matches[0]]
    circuits = circuits_in(node)
    items = node if circuits is None else circuits
    if isinstance(items, list) and step.isdecimal() and int(step) < len(items):
        return items[int(step)]
    known = list(node) if isinstance(node, dict) else []
    raise QunfoldError(f"There is no entry {step!r}. {suggest(step, known)}")


def circuits_in(node: Node) -> list[Node] | None:
    """The results of each circuit, in a job's result of any kind."""
    if isinstance(node, dict):
        for name in ("results", "pub_results"):
            if isinstance(node.get(name), list):
                return list(node[name])
    return None


def lowered(node: Node) -> dict[str, Node]:
    """An object's entries by their names in lower case; none for anything else."""
    if not isinstance(node, dict):
        return {}
    pairs = ((key.strip().lower(), value) for key, value in node.items())
    return Object(pairs, getattr(node, "asked", None))


def inner(node: Node) -> Node:
    """What a wrapper holds: a job's only circuit, or the entry with a name such as "counts"."""
    circuits = node if isinstance(node, list) else circuits_in(node)
    if circuits is not None:
        if len(circuits) != 1:
            raise QunfoldError(f"It holds {len(circuits)} circuits. Name one, as FILE:0.")
        return circuits[0]
    if not isinstance(node, dict):
        raise QunfoldError(f"Expected counts or numbers; found {str(node)[:40]!r}.")
    named = lowered(node)
    wrapped = [name for name in (*_WRAPPERS, "data", *_OF_PROBABILITIES) if name in named]
    if wrapped:
        return named[wrapped[0]]
    raise QunfoldError(
        f"It is not clear which entry holds the counts. Name one, as FILE:KEY. {suggest('', node)}"
    )


def is_counts_key(key: str) -> bool:
    """Whether a key can name a state: as a bit string, or as a number."""
    return is_key(key.strip()) or key.strip().isdigit() or is_tuple_key(key)


def name_and_numbers(steps: Sequence[str]) -> tuple[str | None, list[int]]:
    """The register and the numbers among the last steps of a key."""
    names = [step for step in steps if not step.isdecimal() and step != "*"]
    if len(names) > 1:
        raise QunfoldError(f"The key may name one register; it has {', '.join(names)}.")
    numbers = [POOLED if step == "*" else int(step) for step in steps if step not in names]
    return next(iter(names), None), numbers
