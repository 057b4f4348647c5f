"""Writing out what a config gives in short: patterns of variations, and settings in files."""

import re
from pathlib import Path
from typing import Any

from qunfold.core.errors import QunfoldError, check_choice, located
from qunfold.core.files import locate_input
from qunfold.io.inspection import keys_in
from qunfold.io.measurements import load_measured, read_covariance
from qunfold.readout.counts import Counts
from qunfold.readout.vendor_results import in_natural_order
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import FILE_KEYS, beside
from qunfold.workflow.config.input_sections import SpectrumConfig
from qunfold.workflow.config.unfolding_sections import UnfoldingConfig

# A part of a config, as the user gave it.
Node = Any

_EXPRESSIONS = ("value", "selection", "weight", "match")
_LOCATIONS = (*FILE_KEYS, "files", "tree")
_EVENTS = "events"
_MOST_VALUES = 10_000


def written_out(config: Config, base: Path) -> Node | None:
    """The config with every variation on its own and in full; None if it is that already."""
    whole, given = (config.model_dump(mode="json", exclude_unset=True) for _ in range(2))
    spectra = [whole, *whole.get("more_spectra", {}).values()]
    patterns = [spectrum.pop("variations", []) for spectrum in spectra]
    for spectrum, listed in zip(spectra, patterns, strict=True):
        for pattern in listed:
            with located(f"variations.{pattern['name']}"):
                # What is derived at the top is shared by all spectra.
                for variation in _each(pattern, base):
                    _add(variation, spectra if spectrum is whole else [spectrum])
        if "sources" in spectrum:
            spectrum["sources"] = [
                one for given in spectrum["sources"] for one in _sources(given, base)
            ]
        for unfolding in spectrum.get("unfoldings", ()):
            for key, location in UnfoldingConfig.model_validate(unfolding).files.items():
                with located(key):
                    unfolding[key] = _setting(key, beside(base, location))
    return None if whole == given else whole


def _setting(key: str, location: str) -> Node:
    """A matrix, or the contents of a histogram, with its edges or labels."""
    if key == "penalty":
        return read_covariance(location).tolist()
    measured = load_measured(location)
    if isinstance(measured, Counts):
        return dict(measured.to_dict())
    flat = measured.flattened(f"The {key}")
    labels, values = flat.binning.categories, flat.values.tolist()
    if flat.binning.axes:
        return {"values": values, "edges": [list(axis.edges) for axis in flat.binning.axes]}
    return dict(zip(labels, values, strict=True)) if labels else values


def _values(for_each: list[str] | str, base: Path) -> list[str]:
    if isinstance(for_each, list):
        return for_each
    ends = re.fullmatch(r"(\d{1,9}) *\.\. *(\d{1,9})", for_each)
    if ends and 0 <= int(ends[2]) - int(ends[1]) < _MOST_VALUES:
        return [str(n).zfill(len(ends[1])) for n in range(int(ends[1]), int(ends[2]) + 1)]
    if for_each.rpartition(":")[2].count("*") != 1 or ":" not in for_each:
        raise QunfoldError(
            "for_each must be a list, a range such as 1..20, or a FILE:KEY with one *."
        )
    path, key = locate_input(beside(base, for_each))
    with located(path):
        wanted = re.compile(re.escape(key.strip("/")).replace(r"\*", "([^/]+)"))
        found = [match[1] for match in map(wanted.fullmatch, keys_in(path)) if match]
        if not found:
            raise QunfoldError(f"No key matches {key!r}. See `qunfold inspect`.")
    return in_natural_order(found)[0]


def _filled_in(node: Node, value: str) -> Node:
    if isinstance(node, dict):
        return {_filled_in(key, value): _filled_in(inner, value) for key, inner in node.items()}
    if isinstance(node, list):
        return [_filled_in(inner, value) for inner in node]
    return node.replace("{}", value) if isinstance(node, str) else node


def _each(pattern: Node, base: Path) -> list[Node]:
    if "for_each" not in pattern:
        return [pattern]
    values = _values(pattern.pop("for_each"), base)
    changes = [pattern.get(key) for key in ("up", "down", "ensemble")]
    if _filled_in(changes, "") == changes or not values:
        raise QunfoldError("Nothing differs from one to the next. Put {} where the values belong.")
    if "ensemble" not in pattern:
        return [_filled_in(pattern, value) for value in values]
    members = (
        pattern["ensemble"] if isinstance(pattern["ensemble"], list) else [pattern["ensemble"]]
    )
    return [pattern | {"ensemble": [_filled_in(m, value) for value in values for m in members]}]


def _sources(pattern: Node, base: Path) -> list[Node]:
    if "for_each" not in pattern:
        return [pattern]
    with located(f"sources.{pattern['name']}"):
        return [_filled_in(pattern, value) for value in _values(pattern.pop("for_each"), base)]


def _add(variation: Node, spectra: list[Node]) -> None:
    """Append it to the first spectrum or, if it is derived, to each that it changes."""
    sides = [key for key in ("up", "down") if key in variation]
    shifts = [variation[key] for key in sides] or variation["ensemble"]
    if any(shifts[0].get(key) for key in ("response", "backgrounds", "measured")):
        spectra[0].setdefault("variations", []).append(variation)
        return
    known = [
        "response",
        *(background["name"] for s in spectra for background in s.get("backgrounds", ())),
    ]
    for name in variation.get("applies_to", ()):
        check_choice("input", name, [*known, "measured"])
    used = [set[str]() for _ in shifts]
    for spectrum in spectra:
        wanted = variation.get("applies_to", known)
        made = [
            _derived(shift, spectrum, wanted, matched)
            for shift, matched in zip(shifts, used, strict=True)
        ]
        if any(made):
            # A side that changes nothing here is the nominal.
            made = [side or {"response": spectrum["response"]} for side in made]
            changes = dict(zip(sides, made, strict=True)) if sides else {"ensemble": made}
            spectrum.setdefault("variations", []).append({"name": variation["name"], **changes})
    for shift, matched in zip(shifts, used, strict=True):
        needed = [
            *shift.get("replace", ()),
            *shift.get("branches", ()),
            *[_EVENTS] * ("weight" in shift),
        ]
        for key in set(needed) - matched:
            raise QunfoldError(
                f"No response or background has {key!r}, so nothing would be varied."
            )


def _derived(shift: Node, spectrum: Node, wanted: list[str], used: set[str]) -> Node:
    """The response and the backgrounds that a replacement changes. `used` gains its keys."""

    def swapped(text: str, table: dict[str, str], is_branch: bool) -> str:
        def swap(found: re.Match[str]) -> str:
            used.add(found[0])
            return f"({table[found[0]]})" if is_branch else table[found[0]]

        names = "|".join(map(re.escape, sorted(table, key=len, reverse=True)))
        return re.sub(rf"(?<![\w.])(?:{names})(?![\w.(])" if is_branch else names, swap, text)

    def changed(node: Node, key: str = "") -> Node:
        if isinstance(node, dict):
            members = {name: changed(inner, name) for name, inner in node.items()}
            if key == _EVENTS and "weight" in shift:
                used.add(_EVENTS)
                members["weight"] = f"({members.get('weight', 1)}) * ({shift['weight']})"
            return members
        if isinstance(node, list):
            return [changed(inner, key) for inner in node]
        table = shift.get("branches" if key in _EXPRESSIONS else "replace")
        is_open = table and isinstance(node, str) and key in (*_EXPRESSIONS, *_LOCATIONS)
        return swapped(node, table, key in _EXPRESSIONS) if is_open else node

    made: Node = {}
    if "response" in wanted and (response := changed(spectrum["response"])) != spectrum["response"]:
        made["response"] = response
    if "reweight" in shift:
        made["response"] = made.get("response", spectrum["response"]) | {
            "reweight": shift["reweight"]
        }
    nominal = spectrum["response"].get("events", {}).get("reco", {})

    def varied(section: Node) -> Node:
        source = {
            key: value for key, value in section.items() if key in SpectrumConfig.model_fields
        }
        if "events" in source and "axes" in nominal:
            source["events"] = {"axes": nominal["axes"]} | source["events"]
        return None if (histogram := changed(source)) == source else histogram

    if "measured" in wanted and (data := varied(spectrum["measured"])):
        made["measured"] = data
    for background in (b for b in spectrum.get("backgrounds", ()) if b["name"] in wanted):
        if histogram := varied(background):
            made.setdefault("backgrounds", {})[background["name"]] = histogram
    return made
