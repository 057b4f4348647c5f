"""A simulated device: circuits and gate noise in Aer, then any readout response."""

from __future__ import annotations

from collections.abc import MutableMapping, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager
from qiskit_aer import AerSimulator

from qunfold.core.errors import Doubt, QunfoldError
from qunfold.device.circuits import without_boxes
from qunfold.device.fingerprints import digest
from qunfold.device.gate_noise import GATES, Relaxation, noise_model
from qunfold.device.measured_bits import read_bits
from qunfold.device.running import Device
from qunfold.device.stored_counts import RawCounts
from qunfold.device.submission import of_result
from qunfold.readout import bits
from qunfold.readout.keys import parse_keys
from qunfold.response.response import Response, to_response
from qunfold.unfolding.pseudo_data import apply_readout

# Past these widths, where the state passes a few megabytes, matrix product states take over.
_DENSITY_MATRIX_UP_TO = 8
_STATEVECTOR_UP_TO = 18


class Simulator(Device):
    """Aer with a given readout and, if wanted, thermal relaxation in every gate.

    The readout is applied to Aer's shots afterwards, because Aer ignores correlated readout
    errors without a word. The other arguments are those of `Device`.
    """

    def __init__(
        self,
        readout: Response,
        relaxation: Relaxation | None = None,
        *,
        symmetrize: bool = False,
        twirl: bool | int = False,
        seed: int = 0,
        store: MutableMapping[str, RawCounts] | None = None,
    ) -> None:
        self._readout, self._relaxation = to_response(readout), relaxation
        noise = None if relaxation is None else noise_model(relaxation)
        self._aer = AerSimulator(noise_model=noise)
        super().__init__(
            self._aer, symmetrize=symmetrize, twirl=twirl, seed=seed, max_circuits=1, store=store
        )

    def _described(self) -> object:
        factors = self._readout._readout.factors
        matrices = [(factor.bits, digest(factor.matrix.tobytes())) for factor in factors]
        return self._readout.qubits, matrices, self._relaxation

    def _of_transpiled(self, circuit: QuantumCircuit) -> QuantumCircuit:
        # Another device's gates would get no relaxation.
        return self._translate([circuit], None, 0)[0]

    def _notes(self, circuit: QuantumCircuit) -> list[str]:
        notes = super()._notes(circuit)
        if self._relaxation is not None and "delay" in circuit.count_ops():
            notes.append(
                Doubt(
                    "simulated_delay",
                    "The simulated qubits relax during gates, but not during a delay.",
                )
            )
        return notes

    def _place(
        self,
        circuits: list[QuantumCircuit],
        qubits: Sequence[int] | None,
        optimization_level: int | None,
    ) -> list[QuantumCircuit]:
        known = self._readout.qubits
        if circuits[0].num_qubits > len(known):
            raise QunfoldError(
                f"The circuit has {circuits[0].num_qubits} qubits, but the device has {len(known)}."
            )
        self._readout.select(qubits or known)
        return super()._place(circuits, qubits or known[: circuits[0].num_qubits], 0)

    def _translate(
        self, circuits: list[QuantumCircuit], layout: Sequence[int] | None, level: int | None
    ) -> list[QuantumCircuit]:
        basis = [*GATES, "reset", "if_else", "for_loop", "while_loop", "switch_case"]
        circuits = [without_boxes(circuit) for circuit in circuits]
        # `transpile` would first import every installed plug-in, which takes seconds.
        translation = generate_translation_passmanager(None, basis)
        try:
            return list(translation.run(circuits, num_processes=1))
        except QiskitError as error:
            raise QunfoldError(f"The circuit cannot be simulated: {error}") from None

    def _execute(
        self, circuits: list[QuantumCircuit], shots: int, seed: int
    ) -> list[bits.BitCounts]:
        (circuit,) = circuits
        used = {q for item in circuit.data if item.operation.name != "barrier" for q in item.qubits}
        method, most = "statevector", _STATEVECTOR_UP_TO
        if self._relaxation is not None:
            method, most = "density_matrix", _DENSITY_MATRIX_UP_TO
        method = method if len(used) <= most else "matrix_product_state"
        job = self._aer.run(circuit, shots=shots, seed_simulator=seed, method=method)
        (true,) = of_result(job.result(), circuits)
        written = read_bits(circuit)
        ideal = true.marginal(list(written)).to_dict()
        read = apply_readout(ideal, self._readout.select(list(written.values())), seed)
        rows = true.bits[:1].repeat(len(read), axis=0)
        rows[:, list(written)] = parse_keys(list(read), len(written))
        return [bits.BitCounts(rows, np.array(list(read.values()), dtype=np.float64))]
