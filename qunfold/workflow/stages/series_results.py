"""The expectation values of a series, from the counts in inputs.root."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qunfold.core import limits
from qunfold.core.errors import located
from qunfold.io.stored.meta import Meta
from qunfold.qubits.expectation import as_series, to_coordinate
from qunfold.qubits.expectation_values import Expectations
from qunfold.qubits.means.joint import as_read, joint_means
from qunfold.qubits.means.readings import Reading
from qunfold.readout.bases import Setting
from qunfold.readout.counts import Counts
from qunfold.readout.sectors import to_allowed
from qunfold.readout.shots import Shots
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.series_sections import observables_at
from qunfold.workflow.folder.inputs_file import Inputs
from qunfold.workflow.folder.series_keys import series_key, series_settings


def _width(inputs: Inputs) -> int:
    stored = (own for key, own in inputs.items.items() if key.startswith("series/"))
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
    labels = [label for own in each for label in own.labels]
    limits.check_means(steps, len(labels))
    tasks: Sequence[tuple[int, Setting]] = [
        (step, own) for step in range(steps) for own in settings
    ]
    readings = [
        Reading.of_measured(
            inputs.measured(series_key("series", step, own.rotations)), whole
        ).of_setting(own, step * len(labels))
        for step, own in tasks
    ]
    with located("sector"):
        sector = to_allowed(config.built_sector, width)
    means = joint_means(readings, whole, sector, inputs.variations(config))
    found = as_series(means, labels, to_coordinate(config.series.positions, steps))
    meta: Meta = {"families": [(own.name, own.labels, own.sites) for own in each], "ideal": None}
    keys = [series_key("ideal", step, own.rotations) for step, own in tasks]
    if all(key in inputs.items for key in keys):
        perfect = [_ideal(inputs, *own) for own in zip(keys, readings, strict=True)]
        values = as_read(perfect, found.values.size, sector)[0].reshape(found.values.shape)
        meta["ideal"] = values.tolist() if np.isfinite(values).all() else None
    return found, meta
