"""Simulated readout at any width."""

from functools import reduce

import numpy as np

import qunfold as qu
from qunfold.readout.calibration import calibration_states
from tests.helpers import flip


def qubits(width, seed=0):
    return [flip(*rates) for rates in np.random.default_rng(seed).uniform(0.005, 0.025, (width, 2))]


def ghz(width, shots=5000):
    return {"0" * width: shots, "1" * width: shots}


def calibrate(device, design="pairs", shots=3000):
    states = calibration_states(len(device.qubits), design)
    return {
        state: qu.apply_readout({state: shots}, device, seed) for seed, state in enumerate(states)
    }


def diagonal(letters):
    """The eigenvalues of a string of I, Z, 0 and 1 on all states."""
    each = {"I": [1, 1], "Z": [1, -1], "0": [1, 0], "1": [0, 1]}
    return reduce(np.kron, (np.array(each[letter]) for letter in letters))
