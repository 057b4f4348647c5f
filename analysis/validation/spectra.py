"""Simulated collider spectra whose truth is known, as whole experiments.

Each draws its own data and its own simulation, which has another shape than nature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import hist
import numpy as np
from scipy.special import expit, ndtr

import qunfold as qu
from analysis.inputs import Array

Shape = Callable[[Array], Array]

# Points in each true bin at which the shapes are integrated.
STEPS = 60
EFFICIENCY = 0.85


def normal(x: Array, mean: float, width: float) -> Array:
    """A Gaussian whose height is one over its width."""
    return np.exp(-0.5 * ((x - mean) / width) ** 2) / width


def weighted(values: Array, variances: Array, *edges: Array) -> hist.Hist:
    """A histogram on the given edges."""
    made = hist.Hist(*map(hist.axis.Variable, edges), storage=hist.storage.Weight())
    made[...] = np.stack([values, variances], axis=-1)
    return made


@dataclass(frozen=True)
class Spectrum:
    """One spectrum.

    Attributes:
        resolution: the standard deviation of the smearing, against the true value.
        parts: the simulation's true bins in each reported one. With 1, the data are folded with
            the simulation's own response; with more, they keep their own shape inside the bins.
        measured_parts: the measured bins in each true one.
        cut: true and measured bins at the low end that lie below the threshold, and give fakes.
        background: its share of the data; it is flat, and known to 10 %.
        background_sample: the size of its simulation, over that of the data.
        weight: that of each event in the data.
    """

    name: str
    edges: Array
    resolution: Shape
    nature: Shape
    simulation: Shape
    events: float
    parts: int = 1
    measured_parts: int = 1
    cut: int = 0
    background: float = 0.0
    background_sample: float = 4.0
    weight: float = 1.0
    fakes: str = "scaled"

    def _divided(self, parts: int) -> Array:
        bins = len(self.edges) - 1
        return np.interp(np.arange(bins * parts + 1) / parts, np.arange(bins + 1), self.edges)

    def _summed(self, values: Array, parts: int) -> Array:
        return values.reshape(*values.shape[:-1], (len(self.edges) - 1) * parts, -1).sum(axis=-1)

    @cached_property
    def _expectations(self) -> dict[str, Array]:
        grid = self._divided(STEPS)
        x, measured = (grid[1:] + grid[:-1]) / 2, self._divided(self.measured_parts)
        smearing = EFFICIENCY * np.diff(ndtr((measured[:, None] - x) / self.resolution(x)), axis=0)
        true, simulated = (shape(x) * np.diff(grid) for shape in (self.nature, self.simulation))
        first = self.cut * STEPS
        true *= self.events / true[first:].sum()
        simulated *= max(20 * self.events, 1e5) / simulated[first:].sum()
        migration = self._summed(smearing * simulated, self.parts)
        generated = self._summed(simulated, self.parts)
        nature = self._summed(true, 1)
        data = smearing @ true if self.parts > 1 else migration / generated @ nature
        return {
            "migration": migration,
            "generated": generated,
            "data": data[self.cut * self.measured_parts :],
            "nature": nature[self.cut :],
            "simulated": self._summed(simulated, 1)[self.cut :],
        }

    @property
    def truth(self) -> Array:
        """The expected true entries."""
        return self.weight * self._expectations["nature"]

    def distorted(self, strength: float) -> Array:
        """The truth, reweighted towards the simulation's shape or, if it is that, tilted."""
        ratio = self._expectations["simulated"] / self.truth
        if np.ptp(ratio) < 1e-9 * ratio.mean():
            ratio = np.exp(np.linspace(0, 1, len(ratio)))
        shape = self.truth * (ratio / ratio.mean()) ** strength
        return shape * self.truth.sum() / shape.sum()

    def draw(self, rng: np.random.Generator) -> tuple[hist.Hist, qu.Response, dict[str, object]]:
        """The data, the response, and the options of `unfold`."""
        expected = self._expectations
        cells = rng.poisson(expected["migration"])
        missed = rng.poisson(expected["generated"] - expected["migration"].sum(axis=0))
        generated = cells.sum(axis=0) + missed
        true_edges, edges = self._divided(self.parts), self._divided(self.measured_parts)
        response = qu.Response(
            weighted(cells, cells, edges, true_edges),
            truth=weighted(generated, generated, true_edges),
        )
        edges = edges[self.cut * self.measured_parts :]
        response = response.rebin(truth=self.edges[self.cut :], measured=edges)
        options: dict[str, object] = {"fakes": self.fakes}
        flat = np.full(len(edges) - 1, self.background * self.events / (len(edges) - 1))
        if self.background:
            sample = rng.poisson(self.background_sample * flat)
            scale = self.weight / self.background_sample
            drawn = scale * (1 + 0.1 * rng.standard_normal())
            options["backgrounds"] = qu.Background(sample, drawn, scale / 10)
        counts = rng.poisson(expected["data"] + flat)
        return weighted(self.weight * counts, self.weight**2 * counts, edges), response, options


def _constant(width: float) -> Shape:
    return lambda x: np.full(len(x), width)


def _falling(length: float) -> Shape:
    return lambda x: np.exp(-x / length)


def _jets(power: float) -> Shape:
    return lambda x: x**-power * (1 - x / 2000) ** 3


def _two_peaks(width: float) -> Shape:
    return lambda x: 0.2 * normal(x, -2, width) + 0.5 * normal(x, 2, width) + 0.054


def _resonance(mass: float, half_width: float) -> Shape:
    return lambda x: 1 / ((x - mass) ** 2 + half_width**2)


def _recoil(scale: float) -> Shape:
    return lambda x: x / (1 + (x / scale) ** 2) ** 2


def _flux(x: Array) -> Array:
    return x**2 * np.exp(-4 * x)


def spectra() -> list[Spectrum]:
    """Six ordinary spectra, two of them also with their own shape inside bins, and others."""
    jets = (
        np.geomspace(50, 1000, 21),
        lambda x: np.sqrt(x + (0.05 * x) ** 2),
        _jets(5),
        _jets(4.6),
    )
    z_peak = (np.linspace(70, 110, 21), _constant(2), _resonance(91.2, 1.25), _resonance(90.7, 1.5))
    threshold = (
        100 * 10 ** (np.arange(-3, 13) / 12),
        lambda x: 0.08 * x,
        lambda x: x**-4.7,
        lambda x: x**-5.0,
    )
    to_ten = np.linspace(0, 10, 21)
    coarse = np.linspace(0, 10, 16)
    few = np.array([0, 15, 30, 45, 80, 120, 200, 350.0])
    return [
        Spectrum("jets", *jets, 3e6),
        Spectrum(
            "two peaks", np.linspace(-7, 7, 31), _constant(1), _two_peaks(1), _two_peaks(1.2), 1e4
        ),
        Spectrum("Z peak", *z_peak, 1e5, measured_parts=2),
        Spectrum("few events", few, lambda x: 4 + 0.06 * x, _recoil(25), _recoil(30), 150),
        Spectrum(
            "dip",
            np.linspace(0, 2, 13),
            lambda x: 0.08 + 0.12 * x,
            lambda x: _flux(x) * (1 - 0.0525 * normal(x, 0.6, 0.15)),
            _flux,
            8000,
        ),
        Spectrum(
            "bump",
            to_ten,
            _constant(0.5),
            lambda x: np.exp(-x / 3) * (1 + 0.14 * normal(x, 5, 0.35)),
            _falling(3),
            3e4,
        ),
        Spectrum("jets, finer simulation", *jets, 3e6, parts=3),
        Spectrum("Z peak, finer simulation", *z_peak, 1e5, parts=3, measured_parts=2),
        Spectrum(
            "step",
            to_ten,
            _constant(0.45),
            lambda x: np.exp(-x / 6) * (1 + 0.4 * expit((x - 4.2) / 0.1)),
            _falling(6),
            5e4,
        ),
        Spectrum(
            "oscillation",
            np.linspace(0, 6, 25),
            _constant(0.22),
            lambda x: (1 + x) * (1 + 0.15 * np.sin(4 * x)),
            lambda x: 1 + x,
            2e4,
        ),
        Spectrum(
            "unsimulated resonance",
            np.linspace(0, 10, 26),
            _constant(0.3),
            lambda x: np.exp(-x / 4) * (1 + 0.5 * normal(x, 6, 0.15)),
            _falling(4),
            2e4,
        ),
        Spectrum(
            "empty tail",
            np.linspace(0, 12, 17),
            lambda x: 0.3 + 0.03 * x,
            _falling(1.3),
            _falling(1.1),
            2000,
        ),
        Spectrum(
            "flat simulation",
            np.linspace(-5, 5, 21),
            _constant(0.4),
            lambda x: normal(x, 0.3, 1.3),
            np.ones_like,
            2e4,
        ),
        Spectrum("perfect simulation", coarse, _constant(0.55), _falling(3), _falling(3), 1e4),
        Spectrum(
            "angle, finer simulation",
            np.linspace(-1, 1, 11),
            _constant(0.15),
            lambda x: 1 + 0.3 * x + x**2,
            lambda x: 1 + 0.8 * x**2,
            3e6,
            parts=3,
        ),
        Spectrum(
            "weighted, with background",
            coarse,
            _constant(0.55),
            _falling(3.5),
            _falling(3),
            1e4,
            background=0.3,
            weight=0.02,
        ),
        Spectrum(
            "barely simulated background",
            coarse,
            _constant(0.4),
            _falling(4),
            _falling(5),
            1000,
            background=0.15,
            background_sample=0.2,
        ),
        Spectrum("jets with fakes", *threshold, 3e5, parts=3, cut=3),
        Spectrum("jets with fakes, by purity", *threshold, 3e5, parts=3, cut=3, fakes="purity"),
    ]
