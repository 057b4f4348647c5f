"""The magnetisation of a Trotterised Ising chain, on the whole noise model of a fake IBM backend.

The readout is corrected first. Self-mitigation (Rahman and others, arXiv:2205.09247) divides by a
circuit that runs half of its steps backwards, and an extrapolation over folded CNOTs removes what
is left. Each step is a function of expectation values, and keeps the calibration's correlations.
It needs the extra `ibm`.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qunfold as qu
from qunfold import device, plot

QUBITS, STEPS, SCALES, SHOTS, STEP_TIME = [0, 1, 2], [2, 4, 6, 8], [1, 3], 10_000, 0.15
MAGNETISATION = {"IIZ": 1 / 3, "IZI": 1 / 3, "ZII": 1 / 3}


def trotter_step(scale):
    """One step of H = -sum ZZ - sum X, with each CNOT repeated `scale` times."""
    step = QuantumCircuit(len(QUBITS))
    step.rx(-2 * STEP_TIME, step.qubits)
    for left in range(len(QUBITS) - 1):
        for angle in (-2 * STEP_TIME, None):
            for _ in range(scale):
                step.cx(left, left + 1)
            if angle:
                step.rz(angle, left + 1)
    return step


def circuit(steps, scale, returns):
    """The evolution, or one with as many gates that returns to its start."""
    made, step = QuantumCircuit(len(QUBITS)), trotter_step(scale)
    for number in range(steps):
        made.compose(step.inverse() if returns and number >= steps // 2 else step, inplace=True)
    return made


def by_circuit(values):
    """As [steps, scale, evolution or return]."""
    return values.reshape(len(STEPS), len(SCALES), 2)


def self_mitigated(values):
    return by_circuit(values)[:, :, 0] / by_circuit(values)[:, :, 1]


def extrapolated(values):
    """A straight line through the scales, at scale zero."""
    return np.polyfit(SCALES, self_mitigated(values).T, 1)[1]


CIRCUITS = [circuit(n, scale, returns) for n in STEPS for scale in SCALES for returns in (0, 1)]

if __name__ == "__main__":
    machine = device.Device(FakeManilaV2(), seed=1)
    response = qu.Response.from_calibration(machine.calibrate(QUBITS, SHOTS))
    counts = machine.measure_many(CIRCUITS, SHOTS, QUBITS)
    found = qu.expectations(counts, response, [MAGNETISATION])

    results = {
        "Readout corrected": found.apply(lambda values: by_circuit(values)[:, 0, 0]),
        "Self-mitigated": found.apply(lambda values: self_mitigated(values)[:, 0]),
        "Extrapolated": found.apply(extrapolated),
    }
    operator = SparsePauliOp.from_list(MAGNETISATION.items())
    exact = [Statevector(circuit(n, 1, False)).expectation_value(operator).real for n in STEPS]
    for name, result in results.items():
        print(f"{name:18} {result}")
    print(f"{'Exact':18}", ", ".join(f"{value:.3f}" for value in exact))

    times = STEP_TIME * np.array(STEPS)
    with plot.style():
        figure, (ax, below) = plot.figure(ratio=True)
        ax.plot(times, exact, color="0.4", label="Exact")
        ax.plot(times, by_circuit(found.raw)[:, 0, 0], "x", color="0.4", label="As read")
        below.axhline(0, color="0.4")
        for place, (name, result) in enumerate(results.items()):
            marker, aside = "os^"[place], 0.02 * (place - 1)
            ax.errorbar(times, result.values, result.errors, fmt=marker, label=name)
            below.errorbar(times + aside, result.values - exact, result.errors, fmt=marker)
        ax.set(ylabel="Magnetisation", title="Simulated: FakeManilaV2")
        below.set(xlabel="Time", ylabel="Less exact")
        ax.legend()
        plot.save(figure, "trotter")
