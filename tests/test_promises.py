"""What was released keeps working: the public API, and files of format 1.

The files under data/released are never edited or made again. A new release may only add to them.
"""

import dataclasses
import inspect
import json
import re
import shutil

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from qunfold import cli, device, plot
from qunfold.workflow.config.loading import json_schema
from tests.helpers import PROJECT

RELEASED = PROJECT / "tests" / "data" / "released"


def parameters(name, function):
    """One line a parameter, with its place if it can be given by place, and its default."""
    for place, item in enumerate(inspect.signature(function).parameters.values()):
        where = place if item.kind == item.POSITIONAL_OR_KEYWORD else item.kind.name.lower()
        default = "" if item.default is item.empty else f"={item.default!r}"
        if not item.name.startswith("_"):
            yield f"{name}({where}: {item.name}{default})"


def public_api():
    for module in (qu, plot, device):
        for key in module.__all__:
            name, item = f"{module.__name__}.{key}", getattr(module, key)
            yield name
            is_made_by_us = key in (
                "Result",
                "Scan",
                "Experiments",
                "Expectations",
                "Measurement",
                "QunfoldError",
                "QunfoldWarning",
            )
            if callable(item) and not is_made_by_us:
                yield from parameters(name, item)
            if inspect.isclass(item) and not issubclass(item, Exception):
                fields = (
                    [f.name for f in dataclasses.fields(item)]
                    if dataclasses.is_dataclass(item)
                    else []
                )
                is_method = hasattr(item, "solve")
                for member in {*fields, *([] if is_method else dir(item))}:
                    if not member.startswith("_"):
                        yield f"{name}.{member}"
                        if inspect.isfunction(
                            own := getattr(item, member, None)
                        ) or inspect.ismethod(own):
                            yield from parameters(f"{name}.{member}", own)
    for name, command in cli.commands.commands.items():
        yield from (f"qunfold {name} {flag}" for option in command.params for flag in option.opts)
    schema = json_schema()
    for name, section in {"Config": schema, **schema["$defs"]}.items():
        yield from (
            f"config {name}.{key}" for key in section.get("anyOf", [section])[-1]["properties"]
        )


def test_the_public_api_is_the_pinned_one():
    pinned, present = set((RELEASED / "api.txt").read_text().splitlines()), set(public_api())
    # An argument may gain a default.
    kept = present | {re.sub(r"=.*\)$", ")", line) for line in present}
    assert not pinned - kept, "These were released, and must keep working."
    assert not present - pinned, "These are new: add them to api.txt, or make them private."


@pytest.mark.parametrize("name", ["qubits", "wide", "spectrum", "joint", "likelihood"])
def test_format_1_opens_whole(name, tmp_path):
    folder = RELEASED / "format_1" / name
    expected = json.loads((folder / "expected.json").read_text())
    shutil.copy(folder / "inputs.root", tmp_path)
    again = qu.run(folder / "config.yaml", tmp_path, only="unfold")
    for key, numbers in expected.items():
        result = qu.read_result(f"{folder / 'unfolded.root'}:{key}")
        assert list(result.labels) == numbers["labels"]
        assert result.values.tolist() == numbers["values"]
        assert result.errors == approx(numbers["errors"], rel=1e-12)
        assert {s: np.trace(c) for s, c in result.covariances.items()} == approx(numbers["traces"])
        assert list(result.warnings) == numbers.get("warnings", list(result.warnings))
        if "intervals" in numbers:
            assert np.array(result.intervals) == approx(np.array(numbers["intervals"]))
            assert {name: list(own) for name, own in result.pulls.items()} == numbers["pulls"]
        if key.startswith("fixed"):
            assert again[key].values == approx(result.values)
    assert set(again) == set(expected)


def test_a_series_of_format_1_opens_whole(tmp_path):
    folder = RELEASED / "format_1" / "series"
    expected = json.loads((folder / "expected.json").read_text())
    shutil.copy(folder / "inputs.root", tmp_path)
    stored = qu.read_expectations(folder / "unfolded.root")
    assert list(stored.labels) == expected["labels"]
    assert stored.values.tolist() == expected["values"]
    assert stored.errors == approx(np.array(expected["errors"]), rel=1e-12)
    assert {s: np.trace(c) for s, c in stored.covariances.items()} == approx(expected["traces"])
    again = qu.run(folder / "config.yaml", tmp_path, only="unfold")["series"]
    assert again.values == approx(stored.values)


def test_no_public_parameter_takes_any():
    for module in (qu, plot, device):
        for item in map(vars(module).get, module.__all__):
            members = vars(item).values() if inspect.isclass(item) else [item]
            for function in (getattr(member, "__func__", member) for member in members):
                if inspect.isfunction(function):
                    named = [
                        str(parameter.annotation)
                        for parameter in inspect.signature(function).parameters.values()
                        if parameter.kind != parameter.VAR_KEYWORD
                    ]
                    assert not re.search(r"\bAny\b", " ".join(named)), function
