"""`purity`: Tr ρ² from randomised measurements (Elben and others, arXiv:1812.02624).

It is a mean over pairs of different shots under one unitary. Unfolded counts have no such pairs, so
the readout is taken out of the kernel instead.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array
from qunfold.core.errors import Doubt, QunfoldError, located, warn
from qunfold.core.progress import step, track
from qunfold.core.seeds import generator
from qunfold.readout.keys import QubitsLike, places_of, qubit_list
from qunfold.readout.model import Readout
from qunfold.response.measured import MeasuredLike, to_measured
from qunfold.response.response import Response, to_response
from qunfold.unfolding.expectations.expectation import listed_measurements
from qunfold.unfolding.expectations.shot_estimates import IMPOSSIBLE, Reading
from qunfold.unfolding.expectations.values import Expectation

_KERNEL = np.array([[2.0, -1.0], [-1.0, 2.0]])
# So many other calibrations give the response's error to 7 %.
_REPLICAS = 100
# With fewer unitaries, their spread is known to worse than a quarter.
_FEW_UNITARIES = 8


@step("Purity", "Name fewer qubits.")
def purity(
    measurements: Iterable[MeasuredLike], response: Response, qubits: QubitsLike | None = None
) -> Expectation:
    """Give the readout-corrected purity of a state, or of some of its qubits.

    Args:
        measurements: the counts under each set of random single-qubit unitaries, which are drawn
            from the Haar measure, the Clifford group, or the bases X, Y and Z.
        response: the readout of those bits.
        qubits: those of the subsystem, as the response names them. Default: all.

    Example:
        >>> import qunfold as qu
        >>> along_z, across = {"0": 900, "1": 100}, {"0": 550, "1": 450}
        >>> response = qu.Response.from_qubits([[[0.9, 0.2], [0.1, 0.8]]])
        >>> round(qu.purity([along_z, across, across] * 10, response).value, 2)
        1.0
    """
    whole, readings = to_response(response), list[Reading]()
    for number, measured in enumerate(listed_measurements(measurements)):
        with located(f"Measurement {number}"):
            readings.append(one := Reading.of_measured(to_measured(measured, "It"), whole))
            if one.origins != readings[0].origins:
                raise QunfoldError("It was read on other qubits than the first. Read all alike.")
            if one.shots.counts.sum() < 2 or (one.shots.counts % 1).any():
                raise QunfoldError("A purity needs whole counts as read, of two shots or more.")
    if len(readings) < _FEW_UNITARIES:
        raise QunfoldError(
            f"The error of a purity is the spread between unitaries. Give at least "
            f"{_FEW_UNITARIES}, and better a hundred; got {len(readings)}."
        )
    response = readings[0].response
    names = response.qubits if qubits is None else response.select(qubit_list(qubits)).qubits
    wanted = range(len(names)) if qubits is None else places_of(names, response.qubits)
    used = [bit for f in response._readout.factors if set(f.bits) & set(wanted) for bit in f.bits]
    if len(used) > limits.PURITY_QUBITS:
        raise QunfoldError(
            f"A purity may have {limits.PURITY_QUBITS} qubits with their clusters; this has "
            f"{len(used)}. Name fewer in `qubits`."
        )
    counts = np.array([one.shots.of_bits(used).pooled().dense() for one in readings]).T

    def under(readout: Readout) -> Array:
        return _of_each(counts, readout.select(used), [bit in wanted for bit in used])

    each, rng = under(response._readout), generator(0)
    replicas = range(0 if response._model.is_exact else _REPLICAS)
    others = [
        under(response._readout.replica(rng)).mean()
        for _ in track(replicas, len(replicas), "Calibrations")
    ]
    drifts = [under(side._readout).mean() - each.mean() for side in response._drift]
    warn([*dict.fromkeys(n for one in readings for n in one.notes), *response._check_qubits(used)])
    found = Expectation(
        float(each.mean()),
        float(each.std(ddof=1) / len(each) ** 0.5),
        float(np.std(others or [0.0])),
        float(np.mean(np.square(drifts or [0.0])) ** 0.5),
    )
    if max(found.value - 1, 2.0 ** -len(wanted) - found.value) > IMPOSSIBLE * found.error + 1e-9:
        text = (
            f"No state has the purity {found}. Check that the unitaries are random and the "
            "calibration is of these qubits, or take more unitaries and shots."
        )
        warn([Doubt("impossible_value", text)])
    return found


def _of_each(counts: Array, readout: Readout, is_wanted: list[bool]) -> Array:
    """The estimate from each column of counts[state, unitary]. Other bits are traced out."""
    matrices = []
    for factor in readout.factors:
        parts = (_KERNEL if is_wanted[bit] else np.ones((2, 2)) for bit in factor.bits[::-1])
        matrices.append(factor.inverse.T @ reduce(np.kron, parts) @ factor.inverse)
    pairs = (counts * readout.mapped(matrices).fold(counts)).sum(axis=0)
    diagonal = readout.mapped([np.diag(np.diagonal(matrix)) for matrix in matrices])
    shots = counts.sum(axis=0)
    return np.asarray(
        (pairs - diagonal.fold(np.ones(len(counts))) @ counts) / (shots * (shots - 1))
    )
