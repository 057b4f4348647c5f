"""The uncertainty from imperfect X gates in the calibration circuits."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, thermal_relaxation_error

from qunfold.core.arrays import Array, real_number, whole_number
from qunfold.core.errors import QunfoldError
from qunfold.readout.model import Readout
from qunfold.response.qubit_product import simplest_model
from qunfold.response.response import Response, to_response
from qunfold.uncertainty.variations import Variation

GATES = ("x", "u", "cx")


@dataclass(frozen=True)
class Relaxation:
    """Thermal relaxation during gates. One-qubit defaults are IBM Q Johannesburg's medians.

    Args:
        t1_us, t2_us: the times T1 and T2, in microseconds.
        gate_ns, two_qubit_gate_ns: how long a gate on one qubit, and on two, takes in nanoseconds.
    """

    t1_us: float = 55.0
    t2_us: float = 14.0
    gate_ns: float = 71.1
    two_qubit_gate_ns: float = 300.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            real_number(value, name, 1e-9 if name.endswith("us") else 0.0)
        if self.t2_us > 2 * self.t1_us:
            raise QunfoldError(f"T2 = {self.t2_us} us cannot exceed twice T1 = {self.t1_us} us.")


def noise_model(relaxation: Relaxation) -> NoiseModel:
    """Aer's model of that relaxation, after each of the GATES."""
    t1, t2 = 1e3 * relaxation.t1_us, 1e3 * relaxation.t2_us
    short = thermal_relaxation_error(t1, t2, relaxation.gate_ns)
    long = thermal_relaxation_error(t1, t2, relaxation.two_qubit_gate_ns)
    model = NoiseModel(basis_gates=list(GATES))
    model.add_all_qubit_quantum_error(short, ["x", "u"])
    model.add_all_qubit_quantum_error(long.expand(long), ["cx"])
    return model


def _like(response: Response, readout: Readout) -> Response:
    qubits = to_response(response)._named_qubits
    return Response._of_qubits(simplest_model(readout), qubits)


def relaxation_variation(
    response: Response, relaxation: Relaxation | None = None, name: str = "gate_noise"
) -> Variation:
    """The response that the calibration would give with added relaxation in its X gates.

    Aer simulates the density matrix of a preparation, so the shift has no shot noise of its own.
    """
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.save_probabilities()
    aer = AerSimulator(method="density_matrix", noise_model=noise_model(relaxation or Relaxation()))
    prepared_one = aer.run(circuit, shots=1).result().data()["probabilities"]
    preparation = np.column_stack([[1.0, 0.0], prepared_one])
    readout = to_response(response)._readout
    impure = [f.matrix @ reduce(np.kron, [preparation] * len(f.bits)) for f in readout.factors]
    return Variation(name, _like(response, readout.mapped(impure)))


def zero_noise_variation(responses: Mapping[int, Response], name: str = "gate_noise") -> Variation:
    """The response extrapolated linearly to no gates, from {X gates a qubit: response}."""
    repeats = np.array([whole_number(count, "A number of gates") for count in responses])
    readouts = [to_response(response)._readout for response in responses.values()]
    layouts = {(r.qubits, r.clusters) for r in responses.values()}
    if len(repeats) < 2 or len(layouts) > 1:
        raise QunfoldError(
            "Give two or more responses of the same qubits and clusters, as {1: ..., 3: ...}."
        )
    weights = np.linalg.pinv(np.vander(repeats, 2))[1]

    def intercept(matrices: list[Array]) -> Array:
        # Shot noise takes rare entries below zero, which no response can have.
        matrix = np.maximum(np.tensordot(weights, matrices, 1), 0.0)
        return np.asarray(matrix / matrix.sum(axis=0))

    factors = zip(*(readout.factors for readout in readouts), strict=True)
    pure = readouts[0].mapped([intercept([factor.matrix for factor in same]) for same in factors])
    return Variation(name, _like(next(iter(responses.values())), pure))
