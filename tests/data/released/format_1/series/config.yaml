# Simulated. The files named here are not needed again, since inputs.root holds all that they gave.
version: 1
response: calibration.json
series:
  measurements: [a.json, b.json]
  coordinate: [0.5, 2.5]
observables: [{each: "1"}, ZZ]
