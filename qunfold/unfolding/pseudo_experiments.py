"""`pseudo_experiments`: bias, pulls and coverage for a truth that is known."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, divide, real_number, whole_number
from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError
from qunfold.core.parallel import chunks, map_tasks
from qunfold.core.progress import step
from qunfold.core.spectrum import Spectrum
from qunfold.methods.backgrounds import to_backgrounds
from qunfold.methods.base import Method
from qunfold.methods.fakes import check_fakes
from qunfold.readout import bits
from qunfold.readout.sectors import to_allowed
from qunfold.response.measured import MeasuredLike, on_bins, on_strings
from qunfold.response.qubit_product import ProductModel, is_readout
from qunfold.response.response import Response, to_response
from qunfold.unfolding.arguments import to_method
from qunfold.unfolding.pseudo_data import Batch, OnAllBins, OnStrings, Simulation


@step("Pseudo-experiments", "Take fewer experiments or bins.")
def pseudo_experiments(
    truth: MeasuredLike,
    response: Response,
    methods: Method | Sequence[Method] | Mapping[str, Method] | None = None,
    *,
    count: int = 1000,
    total: float | None = None,
    vary_response: bool = False,
    uncertainties: Iterable[str] = (),
    seed: int = 0,
    executor: Executor | None = None,
    **options: Any,
) -> Experiments | list[Experiments] | dict[str, Experiments]:
    """Draw true samples, fold each entry by entry, and unfold them.

    Args:
        truth: expected contents. Bit strings have a fixed number of shots; spectra are Poisson.
        methods: one method, or a list or dict of them. All see the same experiments.
        count: the number of experiments.
        total: scale the truth to this sum.
        vary_response: unfold each experiment with its own replica of the response.
        uncertainties: as in `unfold`; needed for pulls and coverage.
        options: further options of `unfold`. Backgrounds are added to the data, and each
            experiment subtracts its own estimate of them, drawn from their uncertainties.

    Returns:
        `Experiments`; or a list or dict of them, like `methods`. Above 16 qubits their bins are
        the strings that the truth fills, in numerical order.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response([[900, 200], [100, 800]])
        >>> study = qu.pseudo_experiments([600, 400], response, qu.Invert(), count=2000)
        >>> bool((abs(study.bias) < 0.1 * study.spread).all())
        True
    """
    binned = to_response(response)
    backgrounds = to_backgrounds(options.pop("backgrounds", ()), binned)
    expected, strings = _expected(truth, binned, total)
    if (
        whole_number(count, "count", least=2) * _columns(expected, binned, strings)
        > limits.TOY_CELLS
    ):
        raise QunfoldError(f"Experiments x bins is over {limits.TOY_CELLS}. Run fewer at a time.")
    _check_inside(options.get("sector"), expected, strings)
    listed = _listed(methods)
    for method in listed:
        check_fakes(options.get("fakes", "scaled"), method.name)
    settings = options | {"uncertainties": uncertainties}
    seed = whole_number(seed, "seed", 0)
    common = (expected, binned, backgrounds, listed, vary_response, seed, settings)
    simulation = OnAllBins(*common) if strings is None else OnStrings(*common, strings)
    tasks = chunks(count, simulation.chunk_size)
    gathered = [_Gathered(count) for _ in listed]
    for batches in map_tasks(simulation.run, tasks, executor, "Pseudo-experiments"):
        for one, batch in zip(gathered, batches, strict=True):
            one.add(batch)
    outcomes = [
        one.experiments(simulation, method) for one, method in zip(gathered, listed, strict=True)
    ]
    if isinstance(methods, Mapping):
        return dict(zip(methods, outcomes, strict=True))
    return outcomes if isinstance(methods, list | tuple) else outcomes[0]


def _check_inside(sector: object, expected: Spectrum, strings: bits.Bits | None) -> None:
    allowed = None if sector is None else to_allowed(sector, expected.binning.bit_width())
    if allowed is not None:
        rows = bits.all_states(allowed.width) if strings is None else strings
        if expected.values[~allowed.holds(rows)].any():
            raise QunfoldError(
                f"The results are compared with the truth, so all of it must lie in {allowed.name}."
            )


def _listed(methods: object) -> list[Method]:
    if isinstance(methods, Mapping):
        methods = list(methods.values())
    return [
        to_method(each) for each in (methods if isinstance(methods, list | tuple) else [methods])
    ]


def _columns(expected: Spectrum, response: Response, strings: bits.Bits | None) -> int:
    return max(response._model.shape) if strings is None else len(expected.values)


def _expected(
    truth: MeasuredLike, response: Response, total: float | None
) -> tuple[Spectrum, bits.Bits | None]:
    """The law of the true sample and, for many qubits, the strings that are its bins."""
    model, strings = response._model, None
    width = model.width if isinstance(model, ProductModel) else 0
    if width > limits.LISTED_QUBITS:
        filled = on_strings(truth, width, "The truth")
        strings, values = filled.bits, filled.counts
        binning = Binning(len(values), width=width, categories=tuple(bits.to_strings(strings)))
    else:
        given = on_bins(truth, response._true, "The truth")
        values, binning = given.values, given.binning
        strings = bits.all_states(width) if width > limits.FULL_COVARIANCE_QUBITS else None
    if (values < 0).any() or not values.any():
        raise QunfoldError("The truth must have no negative bin, and at least one above zero.")
    if total is not None:
        values = values * (real_number(total, "total", 1) / values.sum())
    is_qubits = binning.width is not None and is_readout(model)
    return Spectrum(values, values, binning, fixed_total=is_qubits), strings


class _Gathered:
    """The chunks of one method, copied in as they come: joining them later doubles the memory."""

    def __init__(self, count: int) -> None:
        self.count, self.done = count, 0
        self.arrays: dict[str, Array] = {}
        self.warnings: list[tuple[str, ...]] = []

    def add(self, batch: Batch) -> None:
        for name, rows in vars(batch).items():
            if isinstance(rows, np.ndarray):
                if name not in self.arrays:
                    self.arrays[name] = np.empty((self.count, *rows.shape[1:]), rows.dtype)
                self.arrays[name][self.done : self.done + len(rows)] = rows
        self.done += len(batch.values)
        self.warnings += batch.warnings

    def experiments(self, simulation: Simulation, method: Method) -> Experiments:
        whole = Batch(**self.arrays, warnings=self.warnings)
        if isinstance(simulation, OnAllBins):
            samples = partial(simulation.samples, whole.measured)
        else:
            samples = partial(np.asarray, whole.samples)
        return Experiments(
            method,
            simulation.expected.values,
            whole.measured,
            whole.values,
            simulation.expected.binning,
            samples,
            whole.errors,
            tuple(whole.warnings),
            whole.intervals,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Experiments:
    """One method on many pseudo-experiments. Arrays have one row an experiment.

    Attributes:
        truth: the expected true contents, which error bars are meant to cover.
        measured: each experiment's data.
        values: each experiment's result.
    """

    method: Method
    truth: Array
    measured: Array
    values: Array
    _binning: Binning
    _samples: Callable[[], Array]
    _errors: Array | None = None
    warnings: tuple[tuple[str, ...], ...] = ()
    _intervals: Array | None = None

    @cached_property
    def samples(self) -> Array:
        """Each experiment's own true counts."""
        return self._samples()

    @property
    def errors(self) -> Array:
        """Each experiment's total errors."""
        if self._errors is None:
            raise QunfoldError("Errors were not computed. Give pseudo_experiments() uncertainties.")
        return self._errors

    @property
    def residuals(self) -> Array:
        """Values less each experiment's own true counts."""
        return self.values - self.samples

    @property
    def bias(self) -> Array:
        """The mean value of each bin less the truth."""
        return np.asarray(self.values.mean(axis=0) - self.truth)

    @property
    def spread(self) -> Array:
        """The standard deviation of each bin."""
        return np.asarray(self.values.std(axis=0, ddof=1))

    @property
    def pulls(self) -> Array:
        """(value - truth) / error; NaN where the error is zero."""
        return np.where(self.errors > 0, divide(self.values - self.truth, self.errors), np.nan)

    @property
    def coverage(self) -> Array:
        """For each bin, how often `Result.intervals` covered the truth."""
        if self._intervals is not None:
            low, high = self._intervals.swapaxes(0, 1)
            return np.asarray(((low <= self.truth) & (self.truth <= high)).mean(axis=0))
        return np.asarray((np.abs(self.values - self.truth) <= self.errors).mean(axis=0))

    def __repr__(self) -> str:
        rms = np.sqrt(((self.values - self.truth) ** 2).mean())
        return f"<{len(self.values)} experiments with {self.method!r}, rms error {rms:.4g}>"


def binning_of(experiments: Experiments) -> Binning:
    """The bins that the columns stand for."""
    return experiments._binning
