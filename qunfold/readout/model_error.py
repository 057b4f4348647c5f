"""The error of a readout model, by leave-one-out cross-validation on its calibration.

Each prepared state is corrected with a model that was fitted to the others. What the residuals of
an observable hold beyond their shot noise is the error of the model in a state like these.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.seeds import generator
from qunfold.readout import bits
from qunfold.readout.calibration import Calibration
from qunfold.readout.model import Factor, Readout
from qunfold.readout.model_fitting import FALSE_ALARM, find_clusters
from qunfold.readout.observables import Quantity, eigenvalues, support
from qunfold.readout.shots import Shots

# So many states give the error to 6 %, and more would only cost time.
_MOST_STATES = 128


@dataclass(frozen=True, eq=False)
class Evidence:
    """The calibration that a model was fitted to.

    Attributes:
        is_automatic: the model was chosen from it, and not by the user.
    """

    calibration: Calibration
    is_automatic: bool

    @cached_property
    def circuits(self) -> list[Shots]:
        """The shots of each prepared state."""
        given, order = self.calibration, np.argsort(self.calibration.circuit, kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(given.circuit))[:-1])
        return [Shots(given.measured[rows], given.counts[rows]) for rows in parts]

    @cached_property
    def shows_crosstalk(self) -> bool:
        """Whether the qubits' rates differ between the states, or their flips are correlated.

        Without that, residuals are noise, and half of them would be taken for an error.
        """
        from scipy.special import ndtri

        given = self.calibration
        ones, shots = np.array([c.counts @ c.rows for c in self.circuits]), given.shots[:, None]
        excess, variance = 0.0, 0.0
        for is_so in (given.prepared == 0, given.prepared == 1):
            rates = divide((ones * is_so).sum(axis=0), (shots * is_so).sum(axis=0))
            noise = shots * rates * (1 - rates) * is_so * (is_so.sum(axis=0) > 1)
            # Pearson's statistic, with the variance that it has at low counts (Haldane, 1937).
            freedom = (noise > 0).sum() - (noise > 0).any(axis=0).sum()
            excess += divide((ones - shots * rates) ** 2, noise).sum() - freedom
            variance += 2 * freedom + divide(1.0, noise).sum()
        if excess > -ndtri(FALSE_ALARM) * variance**0.5:
            return True
        groups, left_out = find_clusters(given)
        return bool(left_out) or len(groups) < given.width


@dataclass(frozen=True, eq=False)
class ModelCheck:
    """The evidence on a response whose bit i is the calibration's bit `positions[i]`."""

    evidence: Evidence
    positions: tuple[int, ...]

    @classmethod
    def of(cls, calibration: Calibration, is_automatic: bool) -> ModelCheck:
        """For the response of all its bits."""
        return cls(Evidence(calibration, is_automatic), tuple(range(calibration.width)))

    def select(self, positions: Sequence[int]) -> ModelCheck | None:
        """None if a qubit is read twice, which no calibration state was."""
        kept = tuple(self.positions[place] for place in positions)
        return replace(self, positions=kept) if len(set(kept)) == len(kept) else None

    def is_untested_at(self, readout: Readout, shots: float) -> bool:
        """Whether a string of so many shots is known better than the rates that `auto` pooled."""
        pooled = self.evidence.calibration.counts.sum() / 2
        return self.evidence.is_automatic and len(readout.factors) > 1 and bool(shots > pooled)

    def shifts(
        self,
        readout: Readout,
        quantities: Sequence[Quantity],
        estimates: Callable[[Shots, Readout], Array],
    ) -> Array:
        """[quantity, state]: independent shifts, whose squares add up to the model's variance."""
        evidence = self.evidence
        states = generator(0).permutation(len(evidence.circuits))[:_MOST_STATES]
        prepared = evidence.calibration.prepared[:, self.positions]
        residuals, noise = np.zeros((2, len(quantities), len(states)))
        used = (list(support(quantity, readout.width)) for quantity in quantities)
        is_used = np.array(
            [np.bincount(np.array(one, np.intp), None, readout.width) for one in used]
        )
        for column, state in enumerate(states):
            shots = evidence.circuits[state].of_bits(self.positions)
            others, shares = _without(readout, prepared[state], shots)
            each = estimates(shots, others)
            residuals[:, column] = means = each @ shots.shares
            noise[:, column] = (each - means[:, None]) ** 2 @ shots.shares / shots.counts.sum()
            # The other states' shots are noisy too, and the source `response` has that already.
            noise[:, column] *= 1 + divide(is_used @ shares, is_used.sum(axis=1))
        residuals -= [eigenvalues(quantity, prepared[states]) for quantity in quantities]
        squares = (residuals**2).sum(axis=1)
        kept = divide(squares - noise.sum(axis=1), squares * len(states))
        return np.asarray(residuals * root(kept)[:, None])


def _without(readout: Readout, prepared: bits.Bits, shots: Shots) -> tuple[Readout, Array]:
    """The model without one state's shots, and for each bit those shots over the ones left.

    A column that rests on them alone keeps them.
    """
    factors, shares = [], np.zeros(readout.width)
    for factor in readout.factors:
        counts, column = factor.counts.copy(), bits.to_indices(prepared[None], factor.bits)[0]
        read = np.bincount(bits.to_indices(shots.rows, factor.bits), shots.counts, len(counts))
        counts[:, column] = (counts[:, column] - read).clip(0)
        left = counts[:, column].sum()
        factors.append(Factor.of_counts(factor.bits, counts) if left >= 1 else factor)
        shares[list(factor.bits)] = read.sum() / left if left >= 1 else 0.0
    return Readout(factors), shares
