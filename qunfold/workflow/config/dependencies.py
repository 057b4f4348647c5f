"""What the inputs depend on: sections of the config, the files they name, and a digest of both."""

import glob
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from qunfold.core.errors import QunfoldError
from qunfold.core.files import File, is_url, locate_input
from qunfold.io.events.samples import expand_files
from qunfold.io.parsers.root_objects import digest_of
from qunfold.workflow.config.analysis import Config

_AFTER_FILLING = (
    *("version", "name", "title", "blind", "unfoldings", "expectations", "cross_section"),
    *("normalize", "pseudo_experiments", "exports", "plots", "parallel"),
    *("groups", "ratios", "hepdata", "observables", "sector", "review"),
)
FILE_KEYS = (
    *("file", "truth", "reco", "efficiency", "purity", "truth_binning", "measured_binning"),
    *("covariance", "joint_covariance", "circuit", "readout", "step", "after"),
    *("fake_fraction", "variances", "reweight", "fraction", "relative", "up", "down", "nominal"),
)
# Stored counts are found by a fingerprint, so this must never change.
_SALT = "0.1.0"


def input_sections(config: Config) -> dict[str, object]:
    """The parts of a config on which inputs.root depends: all but those that are known not to."""
    sections = {name: section for name, section in config if name not in _AFTER_FILLING}
    # A background's scale is applied when unfolding, so changing it needs no new fill.
    sections["backgrounds"] = [
        {key: value for key, value in background if key not in ("scale", "scale_error")}
        for background in config.backgrounds
    ]
    curves = [
        config.truth,
        *(p for n in config.spectra for p in config.part(n).predictions.values()),
    ]
    if config.cross_section and any(curve and curve.cross_section for curve in curves):
        sections["luminosity"] = config.cross_section.luminosity
    sections["test_truths"] = config.closure_truths
    sections["seed"] = config.seed if config.runs_circuits else None
    sections["stated_shots"] = config.measured.stated_shots
    # Observables decide in which bases circuits are measured.
    sections["bases"] = config.observables if config.measures_circuits else None
    return sections


def is_filled_from(config: Config, stored: Mapping[str, Any]) -> bool:
    """Whether a config names the same inputs as one that was stored, by any release."""

    def inputs(whole: Mapping[str, Any]) -> object:
        relevant = {name: part for name, part in whole.items() if name not in _AFTER_FILLING}
        relevant["backgrounds"] = [b | {"scale": 1, "scale_error": 0} for b in whole["backgrounds"]]
        tests = (unfolding["nonclosure"] for unfolding in whole["unfoldings"])
        relevant["test_truths"] = [t["truth"] for t in tests if isinstance(t, dict) and t["truth"]]
        relevant["spectrum"] = relevant.get("spectrum") if relevant.get("more_spectra") else None
        return _without_none(
            relevant | {"seed": relevant["seed"] if config.runs_circuits else None}
        )

    return inputs(config.model_dump(mode="json")) == inputs(stored)


def _without_none(node: object) -> object:
    """Keys that a later release adds are empty unless they are used."""
    if isinstance(node, dict):
        return {
            key: _without_none(value)
            for key, value in node.items()
            if value not in (None, False, {}, [])
        }
    return list(map(_without_none, node)) if isinstance(node, list) else node


def _walk(node: object) -> Iterator[tuple[str, object]]:
    """Every key and value, at any depth."""
    items: Iterable[tuple[object, object]] = ()
    if isinstance(node, BaseModel):
        items = node
    elif isinstance(node, dict):
        items = node.items()
    elif isinstance(node, list):
        items = enumerate(node)
    for key, value in items:
        yield str(key), value
        yield from _walk(value)


def input_files(config: Config, base: Path, *, must_exist: bool = True) -> dict[str, File]:
    """Every file that the config reads, by the name under which it is recorded."""
    found: dict[str, File] = {}
    tried: set[tuple[str, str]] = set()
    for key, value in _walk(input_sections(config)):
        # A thousand variations repeat the same few words and files.
        if not (isinstance(value, str) or key == "files") or (key, str(value)) in tried:
            continue
        tried.add((key, str(value)))
        try:
            # Any text is tried, so that no new key that names a file can be forgotten here.
            if isinstance(value, str) and (key in FILE_KEYS or not is_url(value)):
                path, inner = locate_input(beside(base, value))
                found[value.removesuffix(f":{inner}")] = path
            elif key == "files" and isinstance(value, list):
                for pattern in value:
                    matches = expand_files(beside(base, pattern, is_glob=True))
                    found |= {
                        f"{pattern} #{place}: {path.name}": path
                        for place, path in enumerate(matches)
                    }
        except QunfoldError:
            if must_exist and key in (*FILE_KEYS, "files"):
                raise
    return found


def beside(base: Path, location: str, *, is_glob: bool = False) -> str:
    """A config's path as seen from here."""
    if is_url(location) or Path(location).is_absolute() or location.startswith("~"):
        return location
    return f"{glob.escape(str(base)) if is_glob else base}/{location}".removeprefix("./")


def fingerprint(described: object, *, in_order: bool = False) -> str:
    """A digest of config sections, file digests and the like; `in_order`, of their keys' too."""
    text = json.dumps(
        [_SALT, described], default=lambda section: section.model_dump(), sort_keys=not in_order
    )
    return hashlib.sha256(text.encode()).hexdigest()


def digests(files: dict[str, File]) -> dict[str, str]:
    """The SHA-256 of each file."""
    return {name: digest_of(path) for name, path in files.items()}
