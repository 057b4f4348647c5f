# Simulated. The files named here are not needed again, since inputs.root holds all that they gave.
version: 1
response: {file: spectrum.root:nominal/response, truth: spectrum.root:nominal/truth, reco: spectrum.root:nominal/reco}
measured: spectrum.root:data
backgrounds:
  - {name: soft, file: spectrum.root:background, scale: 0.1, scale_error: 0.01}
variations:
  - name: scale
    up:
      response: {file: spectrum.root:scale_up/response, truth: spectrum.root:scale_up/truth, reco: spectrum.root:scale_up/reco}
    down:
      response: {file: spectrum.root:scale_down/response, truth: spectrum.root:scale_down/truth, reco: spectrum.root:scale_down/reco}
unfoldings:
  - {method: likelihood}
