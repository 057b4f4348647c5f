# yaml-language-server: $schema=schema.json
# Pair creation in the lattice Schwinger model: six staggered sites, simulated in Aer.
version: 1
name: schwinger
title: The Schwinger model after a quench, on six simulated qubits
seed: 1

device:
  qubits: 6
  flips:
    zero_to_one: [0.021, 0.046, 0.032, 0.018, 0.043, 0.027]
    one_to_zero: [0.058, 0.102, 0.075, 0.049, 0.091, 0.066]
  relaxation: {t1_us: 3000, t2_us: 6000}   # gate errors, which really change the charge

response:
  circuits: {shots: 4000, design: balanced, drift: true}   # before and after the series

series:
  circuit: ../histograms/examples/schwinger_vacuum.qasm
  step: ../histograms/examples/schwinger_step.qasm   # one Trotter step of 0.3 / w
  repeats: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
  coordinate: [0, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.1, 2.4, 2.7, 3.0]
  title: Time $wt$
  shots: 4000

sector: {ones: 3}             # the total charge is zero

observables:
  - name: Charge              # (Z + 1) / 2 on even sites, and (Z - 1) / 2 on odd ones
    each: Z
    scale: 0.5
    offset: [0.5, -0.5]
  - name: Particle density    # the mean size of those charges
    each: Z
    scale: [0.5, -0.5]
    offset: 0.5
    combine: mean

exports: [csv]

plots:
  label: Simulation
  right: 6 qubits, Aer
