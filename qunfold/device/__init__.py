"""Circuits, backends and simulation: the only part of qunfold that imports qiskit."""

from qunfold.device.calibration import calibration_circuits, calibration_counts
from qunfold.device.circuits import (
    export_circuits,
    gaussian_circuit,
    ghz_circuit,
    ideal_probabilities,
    load_circuit,
    w_circuit,
)
from qunfold.device.estimator import Estimator
from qunfold.device.gate_noise import Relaxation, relaxation_variation, zero_noise_variation
from qunfold.device.measured_bits import measured_qubits
from qunfold.device.running import Device, Measurement
from qunfold.device.simulator import Simulator

__all__ = [
    "Device",
    "Estimator",
    "Measurement",
    "Relaxation",
    "Simulator",
    "calibration_circuits",
    "calibration_counts",
    "export_circuits",
    "gaussian_circuit",
    "ghz_circuit",
    "ideal_probabilities",
    "load_circuit",
    "measured_qubits",
    "relaxation_variation",
    "w_circuit",
    "zero_noise_variation",
]
