"""Simulated states of a few qubits whose truth is known, as whole experiments."""

from dataclasses import dataclass

import numpy as np

import qunfold as qu
from analysis.inputs import (
    Array,
    as_counts,
    flips,
    gaussian,
    ghz,
    readout,
    tridiagonal,
    w_state,
)


@dataclass(frozen=True)
class State:
    """Expected true counts, and a readout with the statistics of its calibration."""

    name: str
    truth: Array
    response: qu.Response

    def distorted(self, strength: float) -> Array:
        """The truth, tilted against the states with many ones."""
        ones = np.bitwise_count(np.arange(len(self.truth)) % (len(self.truth) // 2))
        shape = self.truth * np.exp(-strength * ones / 4)
        return shape * self.truth.sum() / shape.sum()

    def draw(self, rng: np.random.Generator) -> tuple[dict[str, float], qu.Response, dict]:
        """The counts, a calibration of its own, and the options of `unfold`."""
        chances = self.response.fold(self.truth)
        counts = rng.multinomial(round(self.truth.sum()), chances / chances.sum())
        return as_counts(counts), self.response.replica(int(rng.integers(2**31))), {}


def states() -> list[State]:
    """Three states on the method paper's readout, and others."""
    paper = qu.Response.from_probabilities(readout(5), shots=8192)
    rates = [flips(0.01, 0.04), flips(0.1, 0.16), flips(0.05, 0.05), flips(0.02, 0.2)]
    uneven = qu.Response.from_qubits(rates, shots=4000)
    seven = qu.Response.from_qubits([flips(0.02, 0.05)] * 7, shots=4000)
    band = qu.Response.from_probabilities(tridiagonal(16), shots=10**6)
    rng = np.random.default_rng(1)
    random, wider = rng.dirichlet(np.ones(32)), rng.dirichlet(np.ones(128))
    return [
        State("5 qubits, Gaussian", 1e4 * gaussian(32, 16, 3.5), paper),
        State("5 qubits, GHZ on a 2 % floor", 1e4 * (0.98 * ghz(5) + 0.02 / 32), paper),
        State("5 qubits, random", 2000 * random, paper),
        State("5 qubits, W", 1000 * w_state(5), paper),
        State("4 uneven qubits, GHZ on a floor", 8000 * (0.9 * ghz(4) + 0.1 / 16), uneven),
        State("4 uneven qubits, uniform", np.full(16, 250.0), uneven),
        State("7 qubits, GHZ on a floor", 4000 * (0.95 * ghz(7) + 0.05 / 128), seven),
        State("7 qubits, random, 500 shots", 500 * wider, seven),
        State("4 qubits, Gaussian, tridiagonal", 1e4 * gaussian(16, 8, 3), band),
    ]
