"""Is a device's readout two rates, two rates a qubit, or does it depend on the neighbours?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.chi_square import Chi2
from qunfold.core.errors import QunfoldError
from qunfold.core.progress import step
from qunfold.readout import bits
from qunfold.readout.calibration import CalibrationLike, to_calibration
from qunfold.response.response import Response

# Cells that expect fewer counts are pooled within their column, so that chi2 follows its law.
_LEAST_EXPECTED = 5.0


@dataclass(frozen=True, eq=False)
class Rates:
    """Flip rates with binomial errors. The last dimension is (P(1|0), P(0|1))."""

    values: Array
    errors: Array


@dataclass(frozen=True, eq=False, repr=False)
class Universality:
    """Maximum-likelihood fits of a full calibration to independent flips.

    Attributes:
        shared: two rates for all qubits; `shared_fit` tests that model on the whole matrix.
        per_qubit: rates [qubit, 2]; `per_qubit_fit` tests that model.
        conditional: rates [qubit, prepared state of the others, 2].
        conditional_fits: for each qubit, the test that those do not depend on the others.
    """

    qubits: tuple[int, ...]
    shared: Rates
    shared_fit: Chi2
    per_qubit: Rates
    per_qubit_fit: Chi2
    conditional: Rates
    conditional_fits: tuple[Chi2, ...]

    @property
    def qubit_spread(self) -> Array:
        """The standard deviation of both rates between qubits, over their mean."""
        return divide(self.per_qubit.values.std(axis=0), self.per_qubit.values.mean(axis=0))

    @property
    def state_spread(self) -> Array:
        """The same within a qubit between states of the others, less shot noise."""
        rates = self.conditional
        excess = rates.values.var(axis=1, ddof=1) - (rates.errors**2).mean(axis=1)
        return divide(root(excess.mean(axis=0)), self.per_qubit.values.mean(axis=0))

    def __repr__(self) -> str:
        def both(values: Array, errors: Array) -> str:
            up, down = (f"{v:.5f} +- {e:.5f}" for v, e in zip(values, errors, strict=True))
            return f"P(1|0) = {up}, P(0|1) = {down}"

        rows = zip(
            self.qubits,
            self.per_qubit.values,
            self.per_qubit.errors,
            self.conditional_fits,
            strict=True,
        )
        return "\n".join(
            [
                f"shared rates: {both(self.shared.values, self.shared.errors)}; {self.shared_fit}",
                f"rates for each qubit: {self.per_qubit_fit}",
                *(f"  qubit {q}: {both(v, e)}; against the others: {fit}" for q, v, e, fit in rows),
                "spread between qubits: {:.0%} and {:.0%}".format(*self.qubit_spread),
                "spread between states of the others: {:.0%} and {:.0%}".format(*self.state_spread),
            ]
        )


def _rates(flips: Array, shots: Array) -> Rates:
    # Half a count keeps the error of a rate with no flips above zero.
    padded = (flips + 0.5) / (shots + 1)
    return Rates(flips / shots, np.sqrt(padded * (1 - padded) / shots))


def _test(counts: Array, rates: Array, parameters: int) -> Chi2:
    matrices = [[[1 - up, down], [up, 1 - down]] for up, down in rates]
    expected = Response.from_qubits(matrices).matrix * counts.sum(axis=0)
    rare = expected < _LEAST_EXPECTED
    seen, due = (
        np.append(table[~rare], (table * rare).sum(axis=0)) for table in (counts, expected)
    )
    cells = int((due > 0).sum())
    return Chi2(float(divide((seen - due) ** 2, due).sum()), cells - counts.shape[1] - parameters)


@step("Universality")
def universality(calibration: CalibrationLike | Response) -> Universality:
    """Test whether all qubits share two flip rates, and whether they flip independently.

    Args:
        calibration: {prepared: {measured: count}} for all states, or its full `Response`.

    Returns:
        The fitted rates and their tests, which print as a table. `plot.universality` draws them.
    """
    if isinstance(calibration, Response):
        response = calibration
    else:
        response = Response._of_calibration(to_calibration(calibration), "full")
    factor, *others = response._readout.factors
    width = len(factor.bits)
    if others or factor.shots is None or width < 2:
        raise QunfoldError(
            "The test of universality needs the counts of all prepared states of two or more "
            "qubits. Pass the calibration itself, or a response with model='full'."
        )
    is_one = bits.from_indices(np.arange(2**width), width).T
    read_one = is_one @ factor.counts
    flipped = np.where(is_one, factor.shots - read_one, read_one)
    # [qubit, state of the others, own prepared bit]
    states = np.argsort(is_one, axis=1, kind="stable").reshape(width, 2, -1).transpose(0, 2, 1)
    flips, shots = flipped[np.arange(width)[:, None, None], states], factor.shots[states]
    shared = _rates(flips.sum(axis=(0, 1)), shots.sum(axis=(0, 1)))
    per_qubit = _rates(flips.sum(axis=1), shots.sum(axis=1))
    mean = per_qubit.values[:, None]
    terms = divide((flips - mean * shots) ** 2, mean * (1 - mean) * shots).sum(axis=(1, 2))
    return Universality(
        response.qubits,
        shared,
        _test(factor.counts, np.tile(shared.values, (width, 1)), 2),
        per_qubit,
        _test(factor.counts, per_qubit.values, 2 * width),
        _rates(flips, shots),
        tuple(Chi2(float(term), 2**width - 2) for term in terms),
    )
