"""Simulated Trotterised spin chains of many qubits, whose truth is known exactly."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

import qunfold as qu
from analysis.inputs import Array, flips, ghz_with_flips

# Strings with less than this chance are left out of the truth, and out of what is drawn.
LEAST_CHANCE = 1e-6
ANISOTROPY, FIELD = 0.5, 0.4


def evolved(width: int, steps: int, angle: float) -> Array:
    """The chances of all states of an XXZ chain in a staggered field, from the Néel state."""
    cos, sin, phase = np.cos(angle), np.sin(angle), np.exp(1j * ANISOTROPY * angle)
    gate = np.diag([1, cos * phase, cos * phase, 1])
    gate[1, 2] = gate[2, 1] = -1j * sin * phase
    gate = gate * np.exp(1j * FIELD * angle * np.array([0, 1, -1, 0]))
    state = np.zeros(2**width, dtype=complex)
    state[int("01" * (width // 2), 2)] = 1
    for _ in range(steps):
        for site in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            state = (gate @ state.reshape(-1, 4, 2**site)).ravel()
    return np.abs(state) ** 2


@dataclass(frozen=True)
class Chain:
    """A chain that is cut into equal pieces, since only up to about 20 qubits can be simulated."""

    name: str
    width: int
    steps: int
    angle: float
    pieces: int = 1
    shots: int = 10_000

    @cached_property
    def _chances(self) -> tuple[Array, Array]:
        size = self.width // self.pieces
        piece = evolved(size, self.steps, self.angle)
        own = np.flatnonzero(piece > LEAST_CHANCE)

        def joined(so_far: tuple[Array, Array], _: int) -> tuple[Array, Array]:
            states = (so_far[0][:, None] << size | own).ravel()
            chances = np.outer(so_far[1], piece[own]).ravel()
            return states[chances > LEAST_CHANCE], chances[chances > LEAST_CHANCE]

        states, chances = reduce(joined, range(self.pieces - 1), (own, piece[own]))
        order = np.argsort(-chances, kind="stable")
        return states[order], chances[order] / chances.sum()

    def _named(self, values: Array) -> dict[str, float]:
        filled = np.flatnonzero(values)
        states = self._chances[0][filled].tolist()
        return {f"{s:0{self.width}b}": v for s, v in zip(states, values[filled], strict=True)}

    @cached_property
    def truth(self) -> dict[str, float]:
        """The expected counts, from the most likely string down."""
        return self._named(self.shots * self._chances[1])

    def distorted(self, strength: float) -> dict[str, float]:
        """The truth, flattened as by a longer evolution."""
        shape = self._chances[1] ** (1 / (1 + strength))
        return self._named(self.shots * shape / shape.sum())

    @cached_property
    def matrices(self) -> list[Array]:
        """Error rates like those of today's superconducting qubits."""
        rates = np.random.default_rng(self.width).uniform(0.5, 1.5, (self.width, 2)) * [0.01, 0.03]
        return [flips(*own) for own in rates]

    @cached_property
    def response(self) -> qu.Response:
        """The readout, with the uncertainty of a calibration."""
        return qu.Response.from_qubits(self.matrices, shots=10_000)

    def sample(self, rng: np.random.Generator) -> dict[str, float]:
        """The true shots of one experiment."""
        return self._named(rng.multinomial(self.shots, self._chances[1]).astype(float))

    def draw(self, rng: np.random.Generator) -> tuple[dict[str, int], qu.Response, dict]:
        """The counts, a calibration of its own, and the options of `unfold`."""
        sample = self.sample(rng)
        seeds = rng.integers(2**31, size=2).tolist()
        return (
            qu.apply_readout(sample, self.response, seeds[0]),
            self.response.replica(seeds[1]),
            {},
        )


@dataclass(frozen=True)
class Cat(Chain):
    """A GHZ state with three weak strings one flip from a peak, which sparsity might erase."""

    @cached_property
    def _chances(self) -> tuple[Array, Array]:
        ones = 2**self.width - 1
        return np.array([0, ones, ones - 1, ones - 2, ones - 4]), np.array(
            [0.488] * 2 + [0.008] * 3
        )


@dataclass(frozen=True)
class NoisyCat(Chain):
    """A GHZ state with gate errors: the peaks' neighbours are one or two errors above zero."""

    @cached_property
    def _chances(self) -> tuple[Array, Array]:
        chances = ghz_with_flips(self.width, 0.004)
        states = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances > LEAST_CHANCE)]
        return states, chances[states] / chances[states].sum()


def chains() -> list[Chain]:
    """Peaked and spread states at each width."""
    return [
        Chain("12 qubits, 4 steps", 12, 4, 0.3),
        Chain("12 qubits, 1 step", 12, 1, 0.3),
        Cat("12 qubits, GHZ with weak strings", 12, 0, 0.0),
        NoisyCat("12 qubits, GHZ with gate errors", 12, 0, 0.0),
        Chain("20 qubits, 1 step", 20, 1, 0.5),
        Chain("20 qubits, 3 steps", 20, 3, 0.15),
        Chain("40 qubits, 3 steps", 40, 3, 0.08, pieces=2),
    ]
