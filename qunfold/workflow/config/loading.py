"""Reading a config file, with each mistake reported at its line; and the schema for editors."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, located
from qunfold.core.files import Location, decode, is_doubtful, locate, read_bytes
from qunfold.core.progress import step
from qunfold.workflow.config.analysis import VERSION, Config
from qunfold.workflow.config.patterns import written_out
from qunfold.workflow.config.yaml_text import Document, parse_yaml


def _explain(error: ErrorDetails, document: Document) -> tuple[int, str]:
    """The line and message of one of pydantic's errors."""
    context = error.get("ctx", {})
    # The branches of a union appear in the path as type names, which are no keys.
    steps = [
        s
        for s in error["loc"]
        if isinstance(s, int)
        or not (
            "[" in s
            or s in ("str", "constrained-str", "bool", "float")
            or s.endswith(("Config", "Shift"))
        )
    ]
    steps += context.get("steps", [])
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] == "missing":
        message = "This key is missing."
    elif error["type"] == "string_pattern_mismatch":
        is_of_a_file = "/" in context["pattern"]
        more = ", none of / \\ : ; and no dot first" * is_of_a_file
        message = f"A name has 1 to 100 characters on one line{more}."
    elif error["type"] == "model_type":
        message = "Expected keys and values, indented below this line."
    elif error["type"] not in ("value_error", "at_key"):
        message += f"; got {str(error['input'])[:60]!r}."
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps).lstrip(
        "."
    )
    return document.line(steps), f"{path}: {message}" if path else message


def _in_full(config: Config, base: Path) -> Config:
    whole = written_out(config, base)
    try:
        return config if whole is None else Config.model_validate(whole)
    except ValidationError as failure:
        # Its places are no longer those of the file.
        message = _explain(failure.errors()[0], Document())[1]
        raise QunfoldError(f"With its patterns written out, {message}") from None


@step("Reading the config")
def load_config(
    location: Location, overrides: Mapping[str, object] | None = None
) -> tuple[Config, Path]:
    """The checked config, and its file."""
    path = locate(location)[0]
    with located(path):
        data = read_bytes(path, limits.CONFIG_BYTES)
        document = parse_yaml(decode(data))
        if is_doubtful(data, json.dumps(document.data, ensure_ascii=False)):
            raise QunfoldError(
                "It holds text in a legacy code page that cannot be told from others. Save it as "
                "UTF-8, or name the code page in its first line, as `# coding: cp1251`."
            )
        document.data.update(overrides or {})
        stated = next(
            (value for key, value in document.data.items() if key.lower() == "version"), None
        )
        # A newer format has keys that we do not know; its version is the thing to report.
        is_newer = (
            isinstance(stated, str) and stated.isdecimal() and stated.lstrip("0") != str(VERSION)
        )
        try:
            config = Config.model_validate({"version": stated} if is_newer else document.data)
            return _in_full(config, path.parent), path
        except ValidationError as failure:
            errors = [e for e in failure.errors() if not is_newer or e["loc"] == ("version",)]
        by_line: dict[int, str] = {}
        for error in sorted(
            errors, key=lambda e: (e["type"] != "at_key", e["type"] != "value_error")
        ):
            line, message = _explain(error, document)
            by_line[line] = (
                f"{by_line[line]} {message}"
                if line in by_line and error["type"] == "missing"
                else by_line.get(line, message)
            )
        raise QunfoldError(
            "\n".join(f"line {line}: {by_line[line]}" for line in sorted(by_line)[:10])
        )


def json_schema() -> dict[str, Any]:
    """The config's JSON Schema, for editors."""
    schema = Config.model_json_schema()
    for name, section in schema["$defs"].items():
        is_file = "file" in section.get("properties", {}) and "name" not in section["properties"]
        if is_file or name in ("IbmConfig", "ObservableConfig"):
            schema["$defs"][name] = {"anyOf": [{"type": "string"}, section]}
    rebin = schema["$defs"]["RebinConfig"]
    schema["$defs"]["RebinConfig"] = {"anyOf": [{"const": True}, rebin]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
