# yaml-language-server: $schema=schema.json
# Five simulated qubits in Aer, unfolded with six methods to compare them.
# Bin-by-bin factors fail where shots move between states, and the run warns of that.
version: 1
name: methods
title: Six methods on five simulated qubits
seed: 1

device:
  qubits: 5
  flips:                      # one rate for all qubits, or one for each, qubit 0 first
    zero_to_one: [0.021, 0.046, 0.032, 0.018, 0.043]
    one_to_zero: [0.058, 0.102, 0.075, 0.049, 0.091]

response:
  circuits: {shots: 8192}     # all 32 basis states
  model: full

measured:
  state: gaussian             # or w, ghz; or `circuit: mine.qasm`
  shots: 10000

gate_noise: {t1_us: 55, t2_us: 14, gate_ns: 71.1}   # an uncertainty for the calibration's X gates
universality: true            # do all qubits share two flip rates?

unfoldings:
  - method: ibu               # iterations: auto
  - method: invert
  - method: ignis
  - method: svd
  - method: tunfold
  - method: bin_by_bin

plots:
  style: ROOT                 # or CMS, ATLAS, LHCb2, ALICE, DUNE, plothist
  label: Simulation
  right: 5 qubits, Aer
