# Simulated. The files named here are not needed again, since inputs.root holds all that they gave.
version: 1
spectrum: first
response:
  events:
    files: jets_mc.root
    tree: events
    weight: 0.3
    reco: {axes: [{value: "jet_pt[0]", edges: &edges [40, 60, 90, 140, 400]}]}
    truth: {axes: [{value: "gen_pt[0]", edges: *edges}]}
measured: &data
  events: {files: jets_data.root, tree: events}
more_spectra:
  all:
    response:
      events:
        files: jets_mc.root
        tree: events
        weight: 0.3
        match: jet_match
        reco: {axes: [{value: jet_pt, edges: *edges}]}
        truth: {axes: [{value: gen_pt, edges: *edges}]}
    measured: *data
ratios:
  share: [first, all]
unfoldings:
  - {name: fixed, method: ibu, iterations: 4}
