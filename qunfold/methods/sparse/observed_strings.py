"""IBU among the strings that were measured, at any width."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, falling
from qunfold.core.doubts import Doubt
from qunfold.core.errors import QunfoldError
from qunfold.core.seeds import Stream, generator
from qunfold.methods.problem import Problem
from qunfold.methods.sparse.pairs import Pairs, SectorPairs
from qunfold.methods.sparse.solution import NEGLIGIBLE, SparseSolution
from qunfold.methods.sparse.stopping_rule import StoppingRule, schedule
from qunfold.readout import bits
from qunfold.readout.model import Readout

if TYPE_CHECKING:
    from qunfold.methods.ibu import IBU

# Simulated experiments in a closure test. A tenth of one experiment's variance is left as noise.
_CLOSURE_EXPERIMENTS = 10


class ObservedStrings(SparseSolution):
    """The true states are limited to the measured strings."""

    method: IBU

    def __init__(self, problem: Problem, method: IBU) -> None:
        super().__init__(problem, method)
        if isinstance(method.prior, tuple):
            raise QunfoldError("On observed strings the prior must be None or 'flat'.")
        self._measured = bits.BitCounts(problem.counts.bits, np.maximum(problem.counts.counts, 0.0))
        self._pairs = self._pairs_of(self.readout, self._measured)
        self._rule = StoppingRule(self.readout, problem.counts)
        self.method, values = self._choose(schedule(method, problem))
        is_kept = (values > NEGLIGIBLE) | (self.method.support == "listed")
        if problem.sector is None:
            # A string that may be real stays listed, with its error, even if sparsity erased it.
            is_kept[self._rule.significant] = True
        kept = falling(values)
        kept = kept[is_kept[kept]]
        strings, wanted = self._pairs.true, np.empty(0, dtype=np.intp)
        if len(self.requested):
            strings = np.concatenate([strings, self.requested])
            places = bits.distinct(strings)[1]
            first = np.unique(places, return_index=True)[1]
            wanted = first[places[len(values) :]]
            kept = np.concatenate([kept, np.setdiff1d(wanted, kept)])
        # A requested string that was never measured reads the zero appended to the values.
        self._kept = np.minimum(kept, len(values))
        self._report(self._reported(values), strings[kept], np.flatnonzero(np.isin(kept, wanted)))

    def _pairs_of(self, readout: Readout, measured: bits.BitCounts) -> Pairs:
        sector = self.problem.sector
        return (
            Pairs(readout, measured) if sector is None else SectorPairs(readout, measured, sector)
        )

    def _reported(self, values: Array) -> Array:
        return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[self._kept]

    def _choose(self, candidates: list[IBU]) -> tuple[IBU, Array]:
        """The last setting before one that the stopping rule refuses, and its values."""
        counts = self._measured.counts
        best, *stronger = candidates
        values = self._pairs.run(best, counts)
        for candidate in stronger:
            tried = self._pairs.run(candidate, counts)
            if self._rule.refuses(values, tried):
                break
            best, values = candidate, tried
        return best, values

    def apply(self, counts: Array) -> Array:
        return self._reported(self._pairs.run(self.method, counts))

    def unfold_with(self, readout: Readout, counts: Array) -> Array:
        pairs = self._pairs_of(readout, self._measured)
        values = pairs.run(self.method, counts)
        if self.problem.sector is not None:
            # Another readout proposes other repairs.
            values = bits.BitCounts(pairs.true, values).at(self._pairs.true)
        return self._reported(values)

    def unfold_replica(self, readout: Readout) -> Array:
        return self._reported(self._pairs.run(self.method, self._measured.counts, readout))

    def unfold_fold_of(self, truth: bits.BitCounts, seed: int) -> Array:
        # The result depends on which strings were seen, so the fold is drawn shot by shot.
        rng, rows = generator(seed, Stream.CLOSURE), self.rows
        shots, chances = max(round(truth.counts.sum()), 1), truth.counts / truth.counts.sum()
        shift = np.zeros(len(rows))
        for _ in range(_CLOSURE_EXPERIMENTS):
            sample = bits.BitCounts(truth.bits, rng.multinomial(shots, chances).astype(np.float64))
            read = self.readout.read_counts(sample, rng)
            order = falling(read.counts)
            strings, counts = read.bits[order], read.counts[order]
            pairs = self._pairs_of(self.readout, bits.BitCounts(strings, counts))
            unfolded = bits.BitCounts(pairs.true, pairs.run(self.method, counts))
            shift += unfolded.at(rows) - sample.at(rows)
        return shift / _CLOSURE_EXPERIMENTS

    def notes(self) -> list[str]:
        shots, right = self._measured.counts.sum(), self.readout.chance_of_no_flip
        if shots < 2:
            return [
                Doubt(
                    "no_shots",
                    "The data add up to one, but on observed strings IBU goes by numbers of "
                    "shots, even beside a measured_covariance. It hardly corrects such data, and "
                    "its errors are then far too large. Give counts, and their covariance.",
                )
            ]
        unresolved = self.values[self.values < 2].sum() / shots
        if right >= 0.25 and unresolved <= 0.1:
            return []
        return [
            Doubt(
                "rare_strings",
                f"A whole distribution of {self.readout.width} qubits tells little: about "
                f"{100 * right:.2g} % of shots are read without a flip, so a state rarer than "
                f"{min(1 / (right * shots), 1):.1g} is probably never seen, and "
                f"{100 * unresolved:.0f} % of the result lies in strings of under two shots, "
                "which may as well be noise. Rely on the leading strings, on marginal() and on "
                "expectation().",
            )
        ]
