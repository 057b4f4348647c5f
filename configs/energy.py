"""The ground-state energy of a Heisenberg pair in a field, on two simulated qubits.

The loop is an ordinary variational search. Only the line that makes `estimator` is qunfold's.
"""

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from scipy.optimize import minimize

import qunfold as qu
from qunfold import device

# Each qubit reads 1 for 3 % of its zeros, and 0 for 7 % of its ones.
machine = device.Simulator(qu.Response.from_qubits([[[0.97, 0.07], [0.03, 0.93]]] * 2))
estimator = device.Estimator(machine, default_precision=0.01)  # was: StatevectorEstimator()

hamiltonian = SparsePauliOp(["XX", "YY", "ZZ", "ZI", "IZ"], [1, 1, 1, 0.5, -0.5])
ansatz = real_amplitudes(2, reps=1)


def energy(angles):
    return estimator.run([(ansatz, hamiltonian, angles)]).result()[0].data.evs


best = minimize(energy, np.ones(ansatz.num_parameters), method="COBYLA", tol=0.02)

# The least of many noisy values is too low, so the best point is measured once more.
final = estimator.run([(ansatz, hamiltonian, best.x)]).result()[0]
print(f"corrected  {final.data.evs:.3f} ± {final.data.stds:.3f}")
print(f"as read    {final.metadata['raw_evs']:.3f}")
print(f"exact      {np.linalg.eigvalsh(hamiltonian.to_matrix())[0]:.3f}")
