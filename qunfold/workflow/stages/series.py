"""A series: the counts of each step with one response for all, and their expectation values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, located, warn
from qunfold.io.root_files.inputs import StoredInput
from qunfold.io.root_files.layout import Meta
from qunfold.readout.counts import Counts
from qunfold.readout.keys import qubit_list
from qunfold.readout.observables import Setting
from qunfold.readout.sectors import to_allowed
from qunfold.readout.shots import Shots
from qunfold.response.measured import Measured
from qunfold.unfolding.expectations.expectation import as_series, to_coordinate
from qunfold.unfolding.expectations.joint_means import as_read, joint_means
from qunfold.unfolding.expectations.shot_estimates import Reading
from qunfold.unfolding.expectations.values import Expectations
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.series_sections import SeriesConfig, observables_at
from qunfold.workflow.folder.inputs_file import Inputs, series_key, series_settings
from qunfold.workflow.stages.making_inputs import Filler


class SeriesFiller(Filler):
    """The steps may have been read on different qubits, so the response covers those of all."""

    def _from_files(self, section: SeriesConfig) -> dict[str, Measured]:
        steps = {}
        for step, source in enumerate(section.measurements or ()):
            with located(f"measurements[{step}]"):
                counts = self._read(source, "reco")
                if section.qubits and isinstance(counts, Counts):
                    counts = replace(counts, qubits=qubit_list(section.qubits, may_repeat=True))
                steps[series_key("series", step, ())] = counts
        return steps

    def fill(self) -> dict[str, StoredInput]:
        section = self.config.series
        assert section is not None
        with located("series"):
            steps = (
                self._from_files(section) if section.measurements else dict(self._run_circuits())
            )
        read = {
            key: getattr(counts, "qubits", None)
            for key, counts in steps.items()
            if key.startswith("series/")
        }
        named = [qubit for named in read.values() for qubit in named or ()]
        self.qubits = list(dict.fromkeys(named)) if all(read.values()) else section.qubits
        if self.config.device and section.measurements:
            self._device_run.start([self.qubits or self.config.device.qubits])
        with located("response"):
            self.items["response"] = self._response(self.config.response, is_nominal=True)
        self.items |= {
            key: self._cleaned(key, counts) if key in read else counts
            for key, counts in steps.items()
        }
        widths = {
            counts.least_width for counts in self.items.values() if isinstance(counts, Counts)
        }
        if len(widths) > 1:
            raise QunfoldError(f"series: The steps have {sorted(widths)} bits. Make them alike.")
        series_settings(self.config, *widths)
        self._fill_variations()
        return self.items

    def _cleaned(self, key: str, measured: Measured) -> Counts:
        """inputs.root keeps clean counts alone, so any doubt about their source is said now."""
        with located(key.replace("/step_", ", step ").partition("/")[0]):
            reading = Reading.of_measured(measured, self._nominal)
        warn(reading.notes)
        self.origins |= {key: self.config.seed} if self.config.measures_circuits else {}
        if isinstance(measured, Counts) and measured.is_twirled:
            return Counts.of_twirled(reading.shots, reading.qubits)
        return Counts.of_bits(reading.shots.pooled(), reading.qubits)


def _width(inputs: Inputs) -> int:
    stored = (counts for key, counts in inputs.items.items() if key.startswith("series/"))
    first = next(stored, None) or inputs.measured(series_key("series", 0, ()))
    assert isinstance(first, Counts)
    return first.least_width


def _ideal(inputs: Inputs, key: str, reading: Reading) -> Reading:
    counts = inputs.measured(key)
    assert isinstance(counts, Counts)
    return replace(reading, shots=Shots.of_counts(counts.at_width(reading.shots.width)))


def series_of(config: Config, inputs: Inputs) -> tuple[Expectations, Meta]:
    """The values, and what the report needs besides: their families, and a perfect device's."""
    assert config.series is not None
    width, whole, steps = _width(inputs), inputs.response(), config.series.length
    each, settings = observables_at(config.observables, width), series_settings(config, width)
    labels = [label for family in each for label in family.labels]
    limits.check_means(steps, len(labels))
    tasks: Sequence[tuple[int, Setting]] = [
        (step, setting) for step in range(steps) for setting in settings
    ]
    readings = [
        Reading.of_measured(
            inputs.measured(series_key("series", step, setting.rotations)), whole
        ).of_setting(setting, step * len(labels))
        for step, setting in tasks
    ]
    with located("sector"):
        sector = to_allowed(config.built_sector, width)
    means = joint_means(readings, whole, sector, inputs.variations(config))
    found = as_series(means, labels, to_coordinate(config.series.positions, steps))
    meta: Meta = {
        "families": [(family.name, family.labels, family.sites) for family in each],
        "ideal": None,
    }
    keys = [series_key("ideal", step, setting.rotations) for step, setting in tasks]
    if all(key in inputs.items for key in keys):
        perfect = [_ideal(inputs, *pair) for pair in zip(keys, readings, strict=True)]
        values = as_read(perfect, found.values.size, sector)[0].reshape(found.values.shape)
        meta["ideal"] = values.tolist() if np.isfinite(values).all() else None
    return found, meta
