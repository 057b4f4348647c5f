"""How qubits are read: bit strings, counts, calibrations and the readout model."""
