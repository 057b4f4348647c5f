"""Making each input that a config describes, from files, events and circuits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.binning import Binning, slices_of
from qunfold.core.errors import QunfoldError, located, warn
from qunfold.core.histogram import Histogram, to_fraction
from qunfold.core.matrix_checks import in_order_of_data, matrix_of, to_covariance
from qunfold.core.plausibility import doubts_of
from qunfold.core.progress import track
from qunfold.io.measurements import as_stated, load_covariance, load_measured, load_variances
from qunfold.io.responses import load_calibration, load_twirled, read_response
from qunfold.io.root_files.inputs import StoredInput
from qunfold.io.root_files.layout import safe_names
from qunfold.readout.calibration import Calibration, to_calibration, to_twirled_calibration
from qunfold.readout.counts import Counts
from qunfold.response import sums
from qunfold.response.measured import (
    Measured,
    in_terms_of,
    on_bins,
    scaled,
    times_width,
    to_measured,
    with_variances,
)
from qunfold.response.rebinning import (
    covariance_onto,
    histogram_onto,
    rebin,
    rebin_histogram,
    response_onto,
)
from qunfold.response.response import Response
from qunfold.unfolding.diagnostics.input_warnings import doubts_about
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import beside, fingerprint
from qunfold.workflow.config.device_sections import GateNoiseConfig
from qunfold.workflow.config.input_sections import (
    BackgroundConfig,
    MeasuredConfig,
    PredictionConfig,
    ResponseConfig,
    SpectrumConfig,
    VariationConfig,
)
from qunfold.workflow.folder.inputs_file import key_of
from qunfold.workflow.stages.from_events import EventInputs, event_covariance
from qunfold.workflow.stages.outside_sources import read_sources

if TYPE_CHECKING:
    from qunfold.workflow.stages.circuits import DeviceRun

# Histograms of different events agree in more filled bins than this only if something is wrong.
_FEW_BINS = 10
_WITHOUT_SELECTION = (
    "The events of {} have no selection, and do not take that of the response's {} side. Give them "
    "the same, or `selection: true` if none is meant."
)
_INDEPENDENT_OBJECTS = (
    "The objects of one event are taken as independent, which makes errors too small where they "
    "share bins. Set `correlated: true` under `measured`."
)


class Filler:
    """Makes each input that a config describes. qiskit is imported only if circuits are run."""

    def __init__(self, config: Config, base: Path, folder: Path, executor: Executor | None) -> None:
        self.config, self.base, self.folder, self.executor = config, base, folder, executor
        self.items: dict[str, StoredInput] = {}
        self.origins: dict[str, object] = {}
        self.qubits: Sequence[int] | None = config.measured.qubits
        self._events = EventInputs(config, base, executor)
        # What is to be closed when the filling ends.
        self.closing = ExitStack()

    def _path(self, location: str | None) -> str | None:
        return location and beside(self.base, location)

    @cached_property
    def _device_run(self) -> DeviceRun:
        from qunfold.workflow.stages.circuits import DeviceRun

        return DeviceRun(self.config, self.base, self.folder, self.closing)

    @property
    def _nominal(self) -> Response:
        return cast(Response, self.items["response"])

    def _calibration(self, section: ResponseConfig, file: str | None = None) -> Calibration:
        """The counts by prepared state, from the section's source or from another file."""
        if location := self._path(file or section.file):
            if section.twirled:
                return to_twirled_calibration(
                    load_twirled(location, section.bit_order), section.qubits
                )
            return to_calibration(load_calibration(location, section.bit_order), section.qubits)
        if section.circuits is None:
            return to_calibration(section.counts, section.qubits, section.bit_order)
        return self._device_run.calibration(section)

    def _calibrated(self, section: ResponseConfig, is_nominal: bool) -> Response:
        calibration, after = self._calibration(section), None
        if section.after:
            after = self._calibration(section, section.after)
        elif section.circuits and (before := self._device_run.calibration_before(section)):
            calibration, after = before, calibration
        is_whole = calibration.width <= limits.MATRIX_QUBITS and calibration.is_complete
        if is_nominal and (self.config.universality or is_whole):
            self._store_full(calibration if after is None else calibration.joined(after))
        return Response._of_calibration(calibration, section.model or "auto", after)

    def _response(self, section: ResponseConfig, *, is_nominal: bool = False) -> Response:
        """The response of what was measured, on the bins to unfold."""
        response, edges = self._summed(section, is_nominal), self.config.rebin
        with located("rebin"):
            if is_nominal:
                return rebin(response, edges.truth, edges.measured) if edges else response
            if edges and not self._nominal._true.has_edges:
                response = rebin(response, edges.truth, edges.measured)
            elif edges:
                response = response_onto(response, self._nominal._measured, self._nominal._true)
        # Only the nominal response's finer bins are used.
        return response._with(fine=None)

    def _summed(self, section: ResponseConfig, is_nominal: bool) -> Response:
        parts = []
        for place, sample in enumerate(section.samples or ()):
            with located(f"samples[{place}]"):
                parts.append(self._summed(sample, is_nominal=False))
        if section.product:
            with located("product"):
                second, first = (self._summed(one, is_nominal=False) for one in section.product)
                parts = [second @ first]
        response = reduce(sums.added, parts) if parts else self._as_given(section, is_nominal)
        if section.reweight:
            with located("reweight"):
                response = response.reweighted(load_measured(beside(self.base, section.reweight)))
        return sums.scaled(response, section.scale) if section.scale else response

    def _located(self, given: Any) -> Any:
        return self._path(given) if isinstance(given, str) else given

    def _as_given(self, section: ResponseConfig, is_nominal: bool) -> Response:
        """The nominal response's full calibration is stored too."""
        if section.events:
            response: Response = self._events.filled(section)
            warn(response.warnings)
            return response
        if section.file and not section.twirled and not section.after:
            read = read_response(
                beside(self.base, section.file),
                truth=self._path(section.truth),
                reco=self._path(section.reco),
                efficiency=self._path(section.efficiency),
                purity=self._path(section.purity),
                fake_fraction=self._path(section.fake_fraction),
                variances=self._path(section.variances),
                truth_binning=self._located(section.truth_binning),
                measured_binning=self._located(section.measured_binning),
                **section.model_dump(
                    include={"truth_axis", "flow", "model", "qubits", "shots", "bit_order"}
                ),
            )
            response = read
            if is_nominal and self.config.universality:
                self._store_full(self._calibration(section))
        else:
            response = self._calibrated(section, is_nominal)
        return response if self.qubits is None else response.select(self.qubits)

    def _store_full(self, calibration: Calibration) -> None:
        self.items["calibration"] = Response._of_calibration(calibration, "full")

    def _spectrum(self, section: SpectrumConfig, side: str) -> Measured:
        """Counts with clean keys, or a histogram, on the "reco" or the "truth" side."""
        if isinstance(section, BackgroundConfig) and section.fraction is not None:
            return self._fraction(section.fraction)
        read = self._read(section, side)
        measured = self._on_response(self._as_entries(section, read, side), side)
        if not isinstance(section, PredictionConfig):
            return measured
        if getattr(read, "band", None) is not None and not section.given("per_width"):
            raise QunfoldError(
                "These are points with errors, which may or may not be divided by the bin width. "
                "Say `per_width: true` or `per_width: false`."
            )
        scale, whole = section.scale or 1.0, self.config.cross_section
        scale *= whole.luminosity if whole and section.cross_section else 1.0
        if scale == 1:
            return measured
        return scaled(measured, scale) if isinstance(measured, Counts) else measured.times(scale)

    def _fraction(self, given: Any) -> Histogram:
        if isinstance(given, str):
            found = load_measured(beside(self.base, given), role="fraction")
            return cast(Histogram, to_fraction(found, "The fraction"))
        size = self._bins("reco").size
        return Histogram.of_array(np.array(given) if np.ndim(given) else np.full(size, given))

    def _slices(self, section: PredictionConfig) -> Histogram:
        """One after another, each on the first axis of its slice of the truth."""
        bins, parts, bands = self._bins("truth"), [], []
        rows, locations = (slices_of(bins) or [[]])[0], section.slices or []
        if len(rows) != len(locations) or bins.flow:
            raise QunfoldError(f"{len(locations)} slices are listed, but the truth has {bins}.")
        for row, location in zip(rows, locations, strict=True):
            read = load_measured(beside(self.base, location), per_width=section.per_width)
            along = Binning.of_axes([row])
            with located(location):
                if self.config.rebin and isinstance(read, Histogram) and not section.per_width:
                    read = histogram_onto(read, along)
                parts.append(on_bins(read, along, "The slice"))
            bands.append(getattr(read, "band", None))
        values, variances = (
            np.concatenate([getattr(p, key) for p in parts]) for key in ("values", "variances")
        )
        band = None if any(one is None for one in bands) else np.hstack(cast(list[Array], bands))
        return Histogram(values, variances, (Binning(bins.size),), band=band)

    def _bins(self, side: str) -> Binning:
        return self._nominal._measured if side == "reco" else self._nominal._true

    def _as_entries(self, section: SpectrumConfig, measured: Measured, side: str) -> Measured:
        """With what the section says of it. inputs.root does not keep what had to be assumed."""
        if section.variances is not None:
            given = load_variances(self._located(section.variances))
            measured = with_variances(measured, given)
        if section.per_width:
            measured = times_width(measured, self._bins(side))
        if isinstance(measured, Histogram) and isinstance(section, BackgroundConfig):
            warn(doubts_of(measured, f"The background {section.name!r}"))
        if isinstance(measured, Histogram) and isinstance(section, MeasuredConfig):
            has_errors = bool(section.covariance or self.config.joint_covariance)
            warn(doubts_about(measured, self._nominal, has_errors=has_errors))
        return measured

    def _covariance(self, section: MeasuredConfig, measured: Measured) -> Array:
        """That of the data as they were read, on the bins to unfold."""
        bins, given = self._bins("reco"), load_covariance(self._located(section.covariance))
        if len(given.sides) == 1:
            sides = given.sides if given.sides[0].categories else (Binning(given.in_range.size),)
            given = Histogram(np.diag(given.in_range), np.diag(given.in_range), sides * 2)
        matrix = matrix_of(in_order_of_data(given, measured), bins, "The covariance")
        if section.per_width and isinstance(measured, Histogram):
            ones = replace(measured, values=np.ones(measured.values.shape))
            widths = times_width(ones, bins).flattened("The data", bins.flow).values
            # One of another size is refused when it is used.
            matrix = matrix * np.outer(widths, widths) if len(matrix) == len(widths) else matrix
        if self.config.rebin and isinstance(measured, Histogram):
            matrix = covariance_onto(matrix, measured, bins)
        return matrix

    def _read(self, section: SpectrumConfig, side: str) -> Measured:
        if section.events:
            nominal = self.config.response.parts[0].events
            if nominal and getattr(nominal, side).selection and not section.events.selection:
                warn([_WITHOUT_SELECTION.format(", ".join(section.events.files), side)])
            return to_measured(self._events.filled(section, side).to_hist(), "The histogram")
        if isinstance(section, PredictionConfig) and section.slices:
            return self._slices(section)
        if section.file:
            location = beside(self.base, section.file)
            order, shots = section.bit_order, section.stated_shots
            return load_measured(location, order, shots, per_width=section.per_width)
        measured = to_measured(section.counts, "The counts")
        order = section.bit_order if isinstance(measured, Counts) else "right"
        return as_stated(measured, order, section.stated_shots)

    def _on_response(self, measured: Measured, side: str) -> Measured:
        bins = self._bins(side)
        measured = in_terms_of(measured, bins, "The histogram")
        if isinstance(measured, Histogram):
            edges = self.config.rebin
            if edges and not bins.has_edges:
                wanted = edges.measured if side == "reco" else edges.truth
                return rebin_histogram(measured, wanted) if wanted else measured
            return histogram_onto(measured, bins) if edges else measured
        aligned = self._nominal._aligned(measured, "The counts")
        counts, notes = self._nominal._bit_counts(aligned)
        # inputs.root keeps clean counts alone, so any doubt about their source is said now.
        warn(
            notes + doubts_about(measured, self._nominal, has_errors=True) if side == "reco" else []
        )
        assert isinstance(aligned, Counts)
        return aligned.of_positions(counts, range(counts.width), self._nominal._named_qubits)

    def _run_circuits(self) -> dict[str, Counts]:
        self._device_run.start(self._device_run.read_qubits())
        return self._device_run.measure()

    def _run_circuit(self) -> Counts:
        taken = self._run_circuits()
        if "truth" in taken and not self.config.truth:
            self.items["truth"] = taken["truth"]
        return taken["measured"]

    def _gate_noise(self, section: GateNoiseConfig) -> Response:
        from qunfold.workflow.stages.circuits import extrapolated_response, relaxed_response

        nominal = self._nominal
        if section.method == "relaxation":
            return relaxed_response(nominal, section)
        noisier = self._device_run.calibration(self.config.response, section.repeats)
        return extrapolated_response(nominal, noisier, section.repeats)

    def _add(self, key: str, section: SpectrumConfig, item: Measured) -> None:
        """Keep an input, and its origin if another job may hold the same by chance."""
        self.items[key] = item
        if section.given("state", "circuit"):
            self.origins[key] = self.config.seed
        elif section.events and np.count_nonzero(item.values) <= _FEW_BINS:
            files = self._events.digests(section.events)
            self.origins[key] = fingerprint([files, section.events.tree, section.events.selection])

    def _group(self, group: str, sections: Mapping[str, SpectrumConfig], side: str) -> None:
        for name, key in safe_names(list(sections)).items() if sections else ():
            with located(f"{group.replace('/', '.')}.{name}"):
                self._add(f"{group}/{key}", sections[name], self._spectrum(sections[name], side))

    def _variation(self, variation: VariationConfig, folder: str) -> None:
        for side, shift in variation.shifts.items():
            if shift.response:
                with located(f"variations.{variation.name}.{side}"):
                    self.items[f"{folder}/{side}/response"] = self._response(shift.response)
            if shift.measured:
                with located(f"variations.{variation.name}.{side}"):
                    self.items[f"{folder}/{side}/measured"] = self._spectrum(shift.measured, "reco")
            self._group(f"{folder}/{side}/backgrounds", shift.backgrounds, "reco")

    def fill(self) -> dict[str, StoredInput]:
        """Every input by its key."""
        config, items = self.config, self.items
        self._events.fill_together()
        # The data come first, since they can say on which qubits they were read.
        with located("measured"):
            runs = config.measured.given("state", "circuit")
            measured = self._run_circuit() if runs else self._read(config.measured, "reco")
        if isinstance(measured, Counts) and (runs or self.qubits is None):
            self.qubits = measured.qubits
        if config.device and not runs:
            self._device_run.start([self.qubits or config.device.qubits])
        with located("response"):
            items["response"] = self._response(config.response, is_nominal=True)
        with located("measured"):
            measured = self._as_entries(config.measured, measured, "reco")
            self._add("measured", config.measured, self._on_response(measured, "reco"))
        if config.truth:
            with located("truth"):
                self._add("truth", config.truth, self._spectrum(config.truth, "truth"))
        if config.measured.covariance:
            matrix = self._covariance(config.measured, measured)
            items["measured_covariance"] = Histogram.of_array(matrix)
        self._group("backgrounds", {item.name: item for item in config.backgrounds}, "reco")
        self._group("more_measurements", config.more_measurements, "reco")
        self._group("predictions", config.predictions, "truth")
        self._group("test_truths", config.closure_truths, "truth")
        self._fill_variations()
        items.update(read_sources(config, self.base))
        return items

    def _fill_variations(self) -> None:
        config = self.config
        folders = safe_names([variation.name for variation in config.variations])
        for variation in track(config.variations, len(config.variations), "Variations"):
            self._variation(variation, f"variations/{folders[variation.name]}")
        if config.gate_noise:
            with located("gate_noise"):
                self.items["gate_noise"] = self._gate_noise(config.gate_noise)

    def fill_all(self) -> dict[str, StoredInput]:
        """The same with the further spectra, and with the covariance of their data."""
        config, items = self.config, self.fill()
        spectra = {config.spectrum: (config, self._nominal._measured)}
        for name in config.more_spectra:
            folder = key_of("more_spectra", name, list(config.more_spectra))
            filler = Filler(config.part(name), self.base, self.folder, self.executor)
            with located(f"more_spectra.{name}"):
                items |= {f"{folder}/{key}": item for key, item in filler.fill().items()}
            self.origins |= {f"{folder}/{key}": origin for key, origin in filler.origins.items()}
            spectra[name] = filler.config, cast(Response, filler.items["response"])._measured
        if config.joint_covariance:
            size = sum(bins.size for _, bins in spectra.values())
            given = load_covariance(beside(self.base, config.joint_covariance))
            matrix = to_covariance(given, Binning(size), "joint_covariance")
            items["joint_covariance"] = Histogram.of_array(matrix)
        elif config.more_spectra or config.measured.correlated:
            matrix = event_covariance(spectra, self._events)
            items["joint_covariance"] = Histogram.of_array(matrix)
        elif config.measured.events and not config.measured.covariance and _has_objects(config):
            warn([_INDEPENDENT_OBJECTS])
        return items


def _has_objects(config: Config) -> bool:
    return any(part.events and part.events.match for part in config.response.parts)
