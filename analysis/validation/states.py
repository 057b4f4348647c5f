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
    ghz_with_flips,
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
    methods: tuple[tuple[str, ...], ...] = (("IBU", "Ignis", "Invert"), ("Likelihood", "IDS"))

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


def states_of_many_bins() -> list[State]:
    """Hundreds of states that are empty, or hold few shots."""
    rng = np.random.default_rng(2)
    truths = {
        "8 qubits, random, 10 shots a state": 2560 * rng.dirichlet(np.ones(256)),
        "8 qubits, random, 100 shots a state": 25_600 * rng.dirichlet(np.ones(256)),
        "10 qubits, random, 10 shots a state": 10_240 * rng.dirichlet(np.ones(1024)),
        "10 qubits, W": 1e4 * w_state(10),
        "8 qubits, GHZ with gate errors": 5000 * ghz_with_flips(8, 0.004),
    }
    return [
        State(
            name,
            truth,
            qu.Response.from_qubits([flips(0.01, 0.03)] * int(name.split()[0]), shots=8192),
            (("IBU", "Invert"),),
        )
        for name, truth in truths.items()
    ]
