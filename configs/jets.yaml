# yaml-language-server: $schema=schema.json
# A double-differential cross section of simulated jets on ragged bins, and a second spectrum of the
# same events, from trees to HEPData.
version: 1
name: jets
title: Simulated inclusive and leading jets
spectrum: inclusive

response:
  events:
    files: &simulation ../histograms/examples/jets_mc.root
    tree: events
    weight: 0.3                     # the data's luminosity over the simulation's
    match: jet_match
    reco:
      # A scale factor would be a further `weight` here, and would leave the truth as it is.
      axes:
        - value: jet_pt
          label: &pt "p_{T} [GeV]"
          edges: &edges             # one list for each slice in rapidity
            - [40, 60, 80, 105, 140, 190, 260, 400]
            - [40, 60, 80, 110, 160, 280]
            - [40, 60, 90, 160]
        - {value: abs(jet_y), label: "|y|", edges: &slices [0, 0.8, 1.6, 2.5]}
    truth:
      axes:
        - {value: gen_pt, label: *pt, edges: *edges}
        - {value: abs(gen_y), label: "|y|", edges: *slices}

measured: &data                     # on the response's axes
  events: {files: ../histograms/examples/jets_data.root, tree: events}
backgrounds: &backgrounds
  - name: pileup
    events: {files: ../histograms/examples/jets_pileup.root, tree: events}
    scale: 0.2
    scale_error: 0.04
predictions:
  Generator: &generator
    events: {files: *simulation, tree: events, weight: 0.3}
  Theory:                           # as Rivet delivers it: one estimate for each slice, in pb/GeV
    slices:
      - ../histograms/examples/jets_theory.yoda:/JETS/pt_1
      - ../histograms/examples/jets_theory.yoda:/JETS/pt_2
      - ../histograms/examples/jets_theory.yoda:/JETS/pt_3
    cross_section: true
    per_width: true
    band: correlated
sources:                            # known from elsewhere, at the level of the result
  - &trigger {name: trigger, relative: 0.015}

more_spectra:
  leading:
    response:
      events:
        files: *simulation
        tree: events
        weight: 0.3
        reco:
          axes:
            - {value: "jet_pt[0]", label: *pt, edges: *edges}
            - {value: "abs(jet_y[0])", label: "|y|", edges: *slices}
        truth:
          axes:
            - {value: "gen_pt[0]", label: *pt, edges: *edges}
            - {value: "abs(gen_y[0])", label: "|y|", edges: *slices}
    measured: *data
    backgrounds: *backgrounds
    predictions: {Generator: *generator}
    sources: [*trigger]
    plots:
      y_title: {cross_section: "d^{2}#sigma/dp_{T}d|y| [pb/GeV]"}
ratios:
  fraction: [leading, inclusive]

variations:                         # of the response and the background, in both spectra
  - name: jes_{}                    # twenty components of the jet energy scale
    for_each: 1..20
    up:
      branches: {jet_pt: "jet_pt * (1 + 0.012 / {} * cos(({} - 1) * log(jet_pt / 40)))"}
    down:
      branches: {jet_pt: "jet_pt * (1 - 0.012 / {} * cos(({} - 1) * log(jet_pt / 40)))"}
  - name: rapidity                  # twelve universes of the detector's alignment
    for_each: 1..12
    ensemble:
      branches: {jet_y: "jet_y * (1 + 0.02 * sin(2.1 * {}))"}
groups:
  Jet energy scale: jes_*
  Pile-up: pileup_*

unfoldings:
  - {method: ibu, fakes: purity}
cross_section:
  luminosity: 50
  luminosity_error: 1

normalize: {per: 1}                 # each slice in rapidity by itself
review: true

exports: [hepdata, yoda, latex]
hepdata:
  comment: Simulated jets, as an example.
  keywords: {reactions: P P --> JET X, cmenergies: 13000, observables: D2SIG/DPT/DYRAP}
  qualifiers: {"SQRT(S) [GeV]": 13000}
  tables:
    ibu_cross_section: {description: The inclusive jet cross section., location: Figure 1}
    leading_ibu_cross_section: {description: That of the leading jet., location: Figure 2}
    ibu_fraction: {description: The share of jets that lead their event., location: Figure 3}
    ibu_joint_cross_section:
      description: Both cross sections, with the covariance between them.
      quantity: "d^{2}#sigma/dp_{T}d|y| [pb/GeV]"

plots:
  style: CMS
  label: Simulation
  right: 50 pb^{-1} (13 TeV)
  log: true
  log_x: true
  y_title:
    cross_section: "d^{2}#sigma/dp_{T}d|y| [pb/GeV]"
    shape: "(1/#sigma) d#sigma/dp_{T} [1/GeV]"
    ratio: Leading / inclusive
  names: {rapidity: Alignment}
