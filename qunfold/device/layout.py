"""Fitting a circuit to a backend. Unless asked to, nothing here removes a gate."""

from __future__ import annotations

import math
from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, generate_preset_pass_manager

from qunfold.device.measured_bits import is_measurement


def pass_manager_for(
    backend: BackendV2, layout: Sequence[int] | None, level: int | None, seed: int
) -> PassManager:
    """qiskit's preset of that level. Without one, the layout and routing of level 1 alone."""

    def preset(number: int) -> PassManager:
        return generate_preset_pass_manager(
            number, backend, initial_layout=layout and list(layout), seed_transpiler=seed % 2**32
        )

    if level is not None:
        return preset(level)
    manager = preset(1)
    manager.init, manager.optimization = preset(0).init, None
    return manager


def with_barriers(circuit: QuantumCircuit) -> QuantumCircuit:
    """One before each measurement. An optimiser would drop the diagonal gates in front of it,
    which matter once it is turned to X or Y.
    """
    made = circuit.copy_empty_like()
    for item in circuit.data:
        if is_measurement(item):
            made.barrier(item.qubits)
        made.append(item, copy=False)
    return made


def with_rzz_in_range(circuit: QuantumCircuit) -> QuantumCircuit:
    """The same with every rzz between 0 and pi/2, as IBM requires, and as many of them."""
    if "rzz" not in circuit.count_ops():
        return circuit
    made = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name != "rzz" or 0 <= float(item.params[0]) <= math.pi / 2:
            made.append(item, copy=False)
            continue
        # A half turn is Z on both qubits, and an X on one turns the angle's sign.
        angle = math.remainder(float(item.params[0]), math.pi)
        if round((float(item.params[0]) - angle) / math.pi) % 2:
            made.rz(math.pi, item.qubits)
        if angle < 0:
            made.x(item.qubits[0])
        made.rzz(abs(angle), *item.qubits)
        if angle < 0:
            made.x(item.qubits[0])
    return made
