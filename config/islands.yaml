# Island growth: the bias in the island density and in an observable of your own, by three schedules.
name: islands
model:
  kind: custom
  file: models/growth.py # relative to this file
lattice:
  shape: [96, 96]
schemes:
  uneven: [[0, 0.25], [1, 1], [0, 0.75]] # windows in order: a colour, and its share of Δt
sweep:
  decomposition: [stripes]
  width: [8]
  scheme: [lie, uneven, random_sublattice]
  dt: [0.0002, 0.002, 0.02]
run:
  regime: transient
  time: 0.2
  start: [empty]
  chains: 100
  keep_frames: 0.1
observables:
  file: models/growth.py # its function `monomers`
  islands: true
  lags: [0.02]
methods: [bias]
report:
  observable: [islands, overlap_0.02]
  within: 2%
