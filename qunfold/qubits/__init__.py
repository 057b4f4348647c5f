"""What is asked of qubits alone: expectation values, tests of readout, and sparse unfolding."""
