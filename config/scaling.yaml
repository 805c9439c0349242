# A and E against N at a fixed number of cells: they grow as N, as the paper assumes.
# scaling_width.yaml shows them against the width.
name: scaling
model:
  kind: adsorption
lattice:
  shape: [[32, 32], [64, 64], [128, 128], [256, 256]]
sweep:
  decomposition: [blocks, stripes]
  cells: [4] # cells along an axis, in place of a width
  scheme: [lie, strang]
  dt: [0.01]
run:
  time: 2000
