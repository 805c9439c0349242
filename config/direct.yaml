# The true EPR of the paper's model at finite Δt, by two independent methods.
name: direct
model:
  kind: adsorption
lattice:
  shape: [96, 96]
sweep:
  decomposition: [blocks]
  width: [3] # direct takes cells of up to 12 two-state sites
  scheme: [lie]
  dt: [0.1, 0.3, 1]
run:
  time: 8000
methods: [expansion, boxes, direct]
