"""YAML as plain dicts, lists and strings, with the line of everything in it.

Every scalar stays text, so an unquoted 01 keeps its zero; the config's types convert the rest.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.events import CollectionEndEvent, CollectionStartEvent
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode

from qunfold.core import limits
from qunfold.core.errors import QunfoldError

Place = tuple[str, ...]


def place_of(steps: Iterable[object]) -> Place:
    """A path into the document, spelt so that letter case does not matter."""
    return tuple(str(step).strip().lower().replace("-", "_") for step in steps)


@dataclass
class Document:
    """The contents, and the line on which each place starts."""

    data: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    _nodes: int = 0

    def line(self, steps: Iterable[object]) -> int:
        """The line of a place, or of the nearest place around it."""
        place = place_of(steps)
        return next(
            (self.lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in self.lines), 1
        )

    def load(self, top: Node) -> None:
        """Take the contents of the top node."""
        self.data = self._convert(top, ())

    def _convert(self, node: Node, place: Place) -> object:
        self._nodes += 1
        line = node.start_mark.line + 1
        if self._nodes > limits.CONFIG_NODES or len(place) > limits.NESTING:
            raise QunfoldError(
                f"line {line}: with its aliases expanded, the config has over "
                f"{limits.CONFIG_NODES} "
                f"entries or is nested over {limits.NESTING} deep. Put large inputs in files."
            )
        self.lines.setdefault(place, line)
        if not str(node.tag).startswith("tag:yaml.org,2002:") or "python" in str(node.tag):
            raise QunfoldError(
                f"line {line}: the tag {node.tag} is not allowed. Put the text in quotes."
            )
        if isinstance(node, ScalarNode):
            return None if str(node.tag).endswith(":null") else node.value
        if isinstance(node, MappingNode):
            return self._mapping(node, place)
        return [self._convert(item, (*place, str(index))) for index, item in enumerate(node.value)]

    def _mapping(self, node: MappingNode, place: Place) -> dict[str, object]:
        members: dict[str, object] = {}
        inherited: dict[str, object] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, ScalarNode):
                raise QunfoldError(f"line {line}: a key must be a word.")
            if key.value in members:
                raise QunfoldError(f"line {line}: the key {key.value!r} stands twice. Keep one.")
            inner = (*place, *place_of([key.value]))
            self.lines[inner] = line
            converted = self._convert(value, inner)
            if key.value != "<<":
                members[key.value] = converted
                continue
            for merged in converted if isinstance(converted, list) else [converted]:
                if not isinstance(merged, dict):
                    raise QunfoldError(f"line {line}: << must name a mapping.")
                inherited = merged | inherited
        return inherited | members


def _check_depth(text: str) -> None:
    depth = 0
    for event in YAML(typ="safe", pure=True).parse(text):
        depth += isinstance(event, CollectionStartEvent) - isinstance(event, CollectionEndEvent)
        if depth > limits.NESTING:
            raise QunfoldError(
                f"line {event.start_mark.line + 1}: nested over {limits.NESTING} deep."
            )


def parse_yaml(text: str) -> Document:
    """The one document in a text."""
    # Editors and web pages put tabs and no-break spaces where YAML allows only spaces.
    text = "\n".join(line.rstrip() for line in text.replace("\xa0", " ").split("\n"))
    try:
        _check_depth(text)
        top = YAML(typ="safe", pure=True).compose(text)
    except YAMLError as error:
        mark = error.problem_mark if isinstance(error, MarkedYAMLError) else None
        where = "" if mark is None else f"line {mark.line + 1}: "
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise QunfoldError(
            f"{where}this is not valid YAML ({problem}). Indent with spaces, start a title "
            "with #, and quote text that holds ': '."
        ) from None
    document = Document()
    if top is not None:
        document.load(top)
    if not isinstance(document.data, dict):
        raise QunfoldError("A config is a mapping of keys to values. See `qunfold init`.")
    return document
