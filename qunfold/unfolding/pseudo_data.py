"""Simulating measurements: the readout of true counts, and pseudo-experiments a chunk at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Rng, whole_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError
from qunfold.core.histogram import Histogram
from qunfold.core.parallel import Chunk
from qunfold.core.progress import step
from qunfold.core.seeds import Stream, generator
from qunfold.core.spectrum import Spectrum, draw_weighted
from qunfold.methods.backgrounds import Background, kept_share
from qunfold.methods.base import Method, unfold_others
from qunfold.methods.fakes import resolve_fakes
from qunfold.methods.problem import Problem
from qunfold.readout import bits
from qunfold.readout.counts import Counts
from qunfold.response.measured import Measured, MeasuredLike, on_bins, on_strings, to_measured
from qunfold.response.response import Response, to_response
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.unfold import unfold_quietly


@step("Simulating")
def apply_readout(counts: MeasuredLike, response: Response, seed: int = 0) -> dict[str, int]:
    """Simulate the readout of true counts, shot by shot and at any width.

    Args:
        counts: {bit string: count} as a perfect device would read them.
        response: the readout to apply.
        seed: of the random flips.

    Returns:
        {bit string: count} as read.
    """
    given = to_measured(counts, "The measured histogram")
    binned = to_response(response)._matched_to(given)
    readout, true = binned._readout, binned._bit_counts(given)[0]
    most = 8 * limits.TOY_CELLS
    if (true.counts % 1).any() or true.counts.sum() * readout.width > most:
        raise QunfoldError(f"Counts must be whole, and shots x qubits at most {most}.")
    read = readout.read_counts(true, generator(whole_number(seed, "seed", 0), Stream.READOUT))
    return {key: int(count) for key, count in read.to_dict().items()}


@dataclass(frozen=True, eq=False)
class Batch:
    """One method on some experiments. Arrays have one row an experiment."""

    measured: Array
    values: Array
    errors: Array | None = None
    warnings: Sequence[tuple[str, ...]] = ()
    samples: Array | None = None
    # [experiment, low or high, bin]
    intervals: Array | None = None


@dataclass(frozen=True, eq=False)
class Simulation(ABC):
    """What a worker needs to run a chunk of experiments."""

    expected: Spectrum
    response: Response
    backgrounds: Sequence[Background]
    methods: Sequence[Method]
    vary_response: bool
    seed: int
    options: dict[str, Any]

    @property
    def chunk_size(self) -> int:
        """Whole analyses take long, so small chunks keep all workers busy."""
        return 25

    @abstractmethod
    def run(self, chunk: Chunk) -> list[Batch]:
        """One chunk, for each method."""

    def _analyse(self, method: Method, measured: MeasuredLike, seed: int) -> Result:
        response = self.response.replica(seed) if self.vary_response else self.response
        rng = generator(seed, Stream.PSEUDO_EXPERIMENTS)
        estimates = [estimated_anew(background, rng) for background in self.backgrounds]
        options = self.options | {"seed": seed, "backgrounds": estimates}
        return unfold_quietly(measured, response, method, options)


class OnAllBins(Simulation):
    """The measured histogram is drawn whole, and its true sample only if it is asked for."""

    @property
    def _is_batched(self) -> bool:
        """Whether all experiments of a chunk can go through one solution together."""
        is_plain = set(self.options) <= {"fakes", "uncertainties"} and not self.backgrounds
        is_fixed = not self.vary_response and not any(m.is_open for m in self.methods)
        subtracts_alike = not any(m.fits_counts or m.scales_by_purity for m in self.methods)
        return is_plain and is_fixed and subtracts_alike and not self.options["uncertainties"]

    @property
    def chunk_size(self) -> int:
        return 500 if self._is_batched else super().chunk_size

    @property
    def _fakes(self) -> str | float:
        asked = self.options.get("fakes", "scaled")
        return resolve_fakes(asked, has_purity=self.response._has_purity)

    def _problem(self, data: Array, fakes: str | float) -> Problem:
        measured = Spectrum(data, data, self.response._measured)
        return Problem(measured, self.response._model, self.expected.binning, fakes)

    @cached_property
    def _parent(self) -> Spectrum:
        """The law of the measured counts, fakes and backgrounds included."""
        fakes, empty = self._fakes, np.zeros(self.response._measured.size)
        # Fakes that the analysis ignores are in the data all the same.
        problem = self._problem(empty, "scaled" if fakes == "ignored" else fakes)
        mean = problem.expected(self.expected.values)
        for item in self.backgrounds:
            if item.histogram is not None:
                what, bins = f"The background {item.name!r}", self.response._measured
                mean = mean + item.scale * on_bins(item.histogram, bins, what).values
        mean = mean.clip(0) / kept_share(self.backgrounds, self.response._measured)
        return Spectrum(mean, mean, self.response._measured, self.expected.fixed_total)

    def samples(self, measured: Array) -> Array:
        """True samples to go with the measured counts; their joint law is that of folding."""
        model, truth = self.response._model, self.expected.values
        fakes = (self._parent.values - model.fold(truth)).clip(0)
        return model.origins(measured.T, truth, fakes, generator(self.seed, Stream.TRUE_SAMPLES)).T

    def run(self, chunk: Chunk) -> list[Batch]:
        rng = generator(self.seed, Stream.PSEUDO_EXPERIMENTS, chunk.number)
        drawn = self._parent.draw(rng, chunk.size)[0]
        if self._is_batched:
            problem = self._problem(self._parent.values, self._fakes)
            return [Batch(drawn.T, unfold_others(problem, m, drawn, drawn).T) for m in self.methods]
        seeds = rng.integers(2**62, size=chunk.size).tolist()
        return [self._one_by_one(method, drawn.T, seeds) for method in self.methods]

    def _one_by_one(self, method: Method, measured: Array, seeds: list[int]) -> Batch:
        values, errors, notes, ends = [], [], [], []
        for data, seed in zip(measured, seeds, strict=True):
            counts = (
                Counts.of_bits(bits.BitCounts.of_vector(data))
                if self.expected.fixed_total
                else None
            )
            result = self._analyse(method, data if counts is None else counts, seed)
            values.append(result.values)
            errors += [result.errors] if result._budget else []
            ends += [result.intervals] if result._find_asymmetry else []
            notes.append(result.warnings)
        spread, intervals = (np.array(rows) if rows else None for rows in (errors, ends))
        return Batch(measured, np.array(values), spread, notes, intervals=intervals)


@dataclass(frozen=True, eq=False)
class OnStrings(Simulation):
    """Many qubits are read shot by shot, and only `strings` are recorded."""

    strings: bits.Bits

    @cached_property
    def _background(self) -> bits.BitCounts:
        """The expected shots of all backgrounds together."""
        rows, counts = [self.strings[:0]], [np.empty(0)]
        for item in self.backgrounds:
            what = f"The background {item.name!r}"
            filled = on_strings(to_measured(item.histogram, what), self.strings.shape[1], what)
            rows.append(filled.bits)
            counts.append(item.scale * filled.counts.clip(0))
        return bits.BitCounts(np.concatenate(rows), np.concatenate(counts))

    def _with_background(self, read: bits.BitCounts, drawn: Array) -> bits.BitCounts:
        rows = np.concatenate([read.bits, self._background.bits[drawn > 0]])
        return bits.tally(rows, np.append(read.counts, drawn[drawn > 0]))

    def run(self, chunk: Chunk) -> list[Batch]:
        rng = generator(self.seed, Stream.PSEUDO_EXPERIMENTS, chunk.number)
        shots = np.append(self.expected.values, self._background.counts)
        law = Spectrum(shots, shots, Binning(len(shots)), fixed_total=True)
        samples, strays = np.split(np.rint(law.draw(rng, chunk.size)[0].T), [len(self.strings)], 1)
        readout = self.response._readout
        read = [readout.read_counts(bits.BitCounts(self.strings, true), rng) for true in samples]
        if self.backgrounds:
            read = [self._with_background(*parts) for parts in zip(read, strays, strict=True)]
        measured = np.array([counts.at(self.strings) for counts in read])
        seeds = rng.integers(2**62, size=chunk.size).tolist()
        batches = []
        for method in self.methods:
            values, errors, notes = [], [], []
            for counts, seed in zip(read, seeds, strict=True):
                result = self._analyse(method, Counts.of_bits(counts), seed)
                rows = result._bins.rows
                values.append(bits.BitCounts(rows, result.values).at(self.strings))
                if result._budget:
                    errors.append(bits.BitCounts(rows, result.errors).at(self.strings))
                notes.append(result.warnings)
            spread = np.array(errors) if errors else None
            batches.append(Batch(measured, np.array(values), spread, notes, samples))
        return batches


def estimated_anew(background: Background, rng: Rng) -> Background:
    """With its bins drawn from their statistics, and its scale from its uncertainty."""
    scale = max(background.scale + background.scale_error * rng.standard_normal(), 0.0)
    if background.histogram is None:
        return replace(background, scale=scale)
    histogram = _redrawn(to_measured(background.histogram, background.name), rng)
    return replace(background, histogram=histogram, scale=scale)


def _redrawn(measured: Measured, rng: Rng) -> Measured:
    if isinstance(measured, Histogram):
        drawn = draw_weighted(measured.values.ravel(), measured.variances.ravel(), rng, 1)
        values, variances = (part.reshape(measured.values.shape) for part in drawn)
        return replace(measured, values=values, variances=variances)
    counts = rng.poisson(measured.values)
    # Counts without a single shot are refused, so such a draw is not taken.
    written = dict(zip(measured.written, counts.tolist(), strict=True))
    return Counts.of_mapping(written, measured.qubits) if counts.any() else measured
