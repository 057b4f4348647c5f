"""What the fill stage keeps: inputs.root for the later stages, and counts, so no job runs twice."""

from __future__ import annotations

import json
from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, cast

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.errors import QunfoldError, located
from qunfold.core.histogram import Histogram
from qunfold.core.text import with_distinct_names
from qunfold.io.parsers.root_objects import open_root
from qunfold.io.root_files.inputs import StoredInput, read_input
from qunfold.io.root_files.layout import Meta, read_metas, safe_names
from qunfold.methods.backgrounds import Background
from qunfold.readout.observables import Setting, settings_for
from qunfold.response.measured import Measured, on_bins, to_measured
from qunfold.response.response import Response
from qunfold.uncertainty.variations import Variation
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import fingerprint
from qunfold.workflow.config.input_sections import PredictionConfig
from qunfold.workflow.config.series_sections import observables_at


def key_of(group: str, name: str, names: list[str]) -> str:
    """Where a named input is stored."""
    return f"{group}/{safe_names(names)[name]}"


def _names(config: Meta, group: str) -> list[str]:
    """The names in one group of a stored config, in their order."""
    if group == "test_truths":
        tests = [(section.get("name"), section) for section in config["unfoldings"]]
        return [
            name or section["method"]
            for name, section in tests
            if isinstance(section["nonclosure"], dict) and section["nonclosure"]["truth"]
        ]
    return [entry if isinstance(entry, str) else entry["name"] for entry in config.get(group, ())]


def _varied_backgrounds(variation: Meta, side: str) -> list[str]:
    kind, _, number = side.partition("_")
    shift = variation["ensemble"][int(number)] if number else variation[kind]
    return list((shift or {}).get("backgrounds", ()))


def _check_same_steps(metas: list[Meta]) -> None:
    """hadd adds the counts of the first steps of all jobs, then those of the second, and so on."""

    def steps(meta: Meta) -> object:
        series = meta.get("config", {}).get("series")
        stated = series and [series[key] for key in ("parameters", "repeats", "coordinate")]
        return series and [stated, meta.get("circuit")]

    if any(steps(meta) != steps(metas[0]) for meta in metas):
        raise QunfoldError(
            "The merged jobs have different steps, and hadd has added their counts. Give each job "
            "the whole series, and split the shots among them."
        )


@dataclass(frozen=True)
class Inputs:
    """The stored inputs by key, and the meta of each file that was merged into them."""

    items: dict[str, StoredInput]
    metas: list[Meta]
    # That of this spectrum's data, as the joint covariance has it.
    shared: Array | None = None

    @classmethod
    def read(cls, path: Path) -> Inputs:
        """From a file that the fill stage wrote, or that hadd made of several."""
        if not path.is_file():
            raise QunfoldError(f"There is no {path} yet. Run the fill stage first.")
        with located(path), open_root(path) as file:
            metas = read_metas(file)
            if not metas or "config" not in metas[0] or "inputs" not in metas[0]:
                raise QunfoldError("This was not written by the fill stage.")
            _check_same_steps(metas)
            return cls({key: read_input(file, key, metas) for key in metas[0]["inputs"]}, metas)

    def _of_spectrum(self, config: Config, name: str) -> Inputs:
        if name not in config.more_spectra:
            return self
        folder, metas = self._key("more_spectra", name) + "/", []
        for meta in self.metas:
            section = meta["config"]["more_spectra"][name]
            unfoldings = section["unfoldings"] or meta["config"]["unfoldings"]
            metas.append(meta | {"config": section | {"unfoldings": unfoldings}})
        keys = (key for key in self.items if key.startswith(folder))
        return Inputs({key.removeprefix(folder): self.items[key] for key in keys}, metas)

    def blocks(self, config: Config) -> dict[str, slice]:
        """Where the measured bins of each spectrum lie among those of all."""
        sizes = (self._of_spectrum(config, name).response().shape[0] for name in config.spectra)
        ends = pairwise(accumulate(sizes, initial=0))
        return {name: slice(*pair) for name, pair in zip(config.spectra, ends, strict=True)}

    def part(self, config: Config, name: str) -> Inputs:
        """The inputs of one spectrum."""
        described = self._of_spectrum(config, name)
        if "joint_covariance" not in self.items:
            return described
        if list(config.more_spectra) != _names(self.metas[0]["config"], "more_spectra"):
            raise QunfoldError("inputs.root has other spectra. Run the fill stage again.")
        block = self.blocks(config)[name]
        return replace(described, shared=self.matrix("joint_covariance")[block, block])

    def matrix(self, key: str) -> Array:
        """A covariance."""
        return cast(Histogram, self._need(key)).values

    def given_covariance(self, config: Config) -> Array | None:
        """That of the data, unless their bins are independent and have their own variances."""
        if config.measured.covariance:
            return self.matrix("measured_covariance")
        if self.shared is None or not self.shared.any():
            return None
        is_own = np.allclose(self.shared, np.diag(self._variances()), atol=0)
        return None if is_own else self.shared

    def _variances(self) -> Array:
        return on_bins(self.measured(), self.response()._measured, "The data").variances

    def data_covariance(self) -> Array:
        """The covariance of the data, in whichever way it is known."""
        is_given = "measured_covariance" in self.items
        return self.matrix("measured_covariance") if is_given else np.diag(self._variances())

    def _need(self, key: str) -> StoredInput:
        if key not in self.items:
            raise QunfoldError(
                f"inputs.root has no {key!r}, which the config needs. Run the fill stage again."
            )
        return self.items[key]

    def measured(self, key: str = "measured") -> Measured:
        """Counts or a histogram that the config asks for."""
        return to_measured(self._need(key), f"The input {key!r}")

    def response(self, key: str = "response") -> Response:
        """A response that the config asks for; by default that of what was measured."""
        return cast(Response, self._need(key))

    def named(self, group: str, names: list[str]) -> dict[str, Measured]:
        """The inputs of one group by their names in the config."""
        return {name: self.measured(self._key(group, name)) for name in names}

    def part_of(self, group: str, name: str, part: str) -> StoredInput:
        """One of several inputs that belong to a name."""
        return self._need(f"{self._key(group, name)}/{part}")

    @cached_property
    def _safe_names(self) -> dict[tuple[int, str], dict[str, str]]:
        return {}

    def _folders(self, job: int, group: str) -> dict[str, str]:
        """Keys depend on the order of the names, so that order is taken from the stored config."""
        if (job, group) not in self._safe_names:
            config = self.metas[job]["config"]
            if group.startswith("variations/"):
                _, key, side, _ = group.split("/")
                place = list(self._folders(job, "variations").values()).index(key)
                names = _varied_backgrounds(config["variations"][place], side)
            else:
                names = _names(config, group)
            self._safe_names[job, group] = safe_names(names)
        return self._safe_names[job, group]

    def _key(self, group: str, name: str) -> str:
        orders = [self._folders(job, group) for job in range(len(self.metas))]
        if name not in orders[0]:
            raise QunfoldError(
                f"inputs.root has no {name!r} among its {group}. Run the fill stage again."
            )
        if len({folders.get(name) for folders in orders}) > 1:
            raise QunfoldError(
                f"The merged files have {name!r} in different places. List their {group} alike."
            )
        return f"{group}/{orders[0][name]}"

    def curves(self, config: Config, *, with_shapes: bool = False) -> dict[str, Measured]:
        """The truth, if it is known, and the predictions: of entries, or also of shapes alone."""
        truth = {"Truth": self.measured("truth")} if "truth" in self.items else {}
        curves = with_distinct_names(truth, self.named("predictions", list(config.predictions)))
        sections = self.curve_sections(config)
        return {
            k: curve for k, curve in curves.items() if with_shapes or not sections[k].shape_only
        }

    def curve_sections(self, config: Config) -> dict[str, PredictionConfig]:
        """What the config says of each of those."""
        truth = config.truth or PredictionConfig.model_construct()
        return with_distinct_names(
            {"Truth": truth} if "truth" in self.items else {}, config.predictions
        )

    def backgrounds(self, config: Config) -> list[Background]:
        """The backgrounds, with the scales that the config now has."""
        scales = [{b["name"]: b["scale"] for b in m["config"]["backgrounds"]} for m in self.metas]
        if any(scale != scales[0] for scale in scales):
            raise QunfoldError(
                "The merged jobs scale their backgrounds differently, and hadd has added them "
                "unscaled. Put each job's scale into the weight of its events or its histogram."
            )
        histograms = self.named("backgrounds", [item.name for item in config.backgrounds])
        return [
            Background(histograms[b.name], b.scale, b.scale_error, b.name)
            if b.fraction is None
            else Background(
                None, b.scale, b.scale_error, b.name, fraction=cast(Histogram, histograms[b.name])
            )
            for b in config.backgrounds
        ]

    def variations(self, config: Config) -> list[Variation]:
        """The variations, gate noise last."""
        made = []
        for variation in config.variations:
            responses, backgrounds, data = [], [], []
            for side, shift in variation.shifts.items():
                folder = f"{self._key('variations', variation.name)}/{side}"
                responses.append(self.response(f"{folder}/response") if shift.response else None)
                backgrounds.append(self.named(f"{folder}/backgrounds", list(shift.backgrounds)))
                data.append(self.measured(f"{folder}/measured") if shift.measured else None)
            given: dict[str, Any]
            if variation.ensemble:
                members = [response or self.response() for response in responses]
                given = {"ensemble": members, "backgrounds_ensemble": backgrounds}
                given["measured_ensemble"] = (
                    [one or self.measured() for one in data] if any(data) else ()
                )
            else:
                given = {}
                for side, *parts in zip(
                    variation.shifts, responses, backgrounds, data, strict=True
                ):
                    given |= zip(
                        (side, f"backgrounds_{side}", f"measured_{side}"), parts, strict=True
                    )
            made.append(Variation(variation.name, **given))
        return made + (
            [Variation("gate_noise", self.response("gate_noise"))] if config.gate_noise else []
        )


def series_key(group: str, step: int, rotations: Sequence[tuple[int, str]]) -> str:
    """`group` is "series" for what was read, and "ideal" for what a perfect device would read."""
    return f"{group}/step_{step}/{f'rotated_{fingerprint(rotations)[:12]}' if rotations else 'Z'}"


def series_settings(config: Config, width: int) -> list[Setting]:
    """The bases in which each step is measured."""
    assert config.series is not None
    each = observables_at(config.observables, width)
    settings = settings_for([terms for family in each for terms in family.terms])
    if any(setting.rotations for setting in settings) and (
        config.sector or config.series.measurements
    ):
        cause = "a sector cannot be told" if config.sector else "counts from files cannot be taken"
        raise QunfoldError(
            f"observables: X and Y need a basis of their own, in which {cause}. Use I, Z, 0 and 1."
        )
    return settings


class CountsLog(MutableMapping[str, dict[str, int]]):
    """Counts from a device, appended to a file as each job ends. A torn line is passed over."""

    # Each device has a file of its own.
    is_of_one_device = True

    def __init__(self, path: Path) -> None:
        self._path, self._counts = path, dict[str, dict[str, int]]()
        for line in path.read_bytes().splitlines() if path.exists() else []:
            try:
                self._counts.update(json.loads(line))
            except (ValueError, TypeError):
                continue

    def __setitem__(self, job: str, counts: dict[str, int]) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a") as file:
                file.write("\n" + json.dumps({job: counts}))
        except OSError as error:
            raise QunfoldError(f"{self._path} could not be written: {error.strerror}.") from None
        self._counts[job] = counts

    def __getitem__(self, job: str) -> dict[str, int]:
        return self._counts[job]

    def __delitem__(self, job: str) -> None:
        raise TypeError("Counts that were taken are never deleted.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._counts)

    def __len__(self) -> int:
        return len(self._counts)
