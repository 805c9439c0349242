# A and E against the cell width on one lattice: they fall as 1/width, with the cut bonds.
name: scaling_width
model:
  kind: adsorption
lattice:
  shape: [128, 128]
sweep:
  decomposition: [blocks, stripes]
  width: [4, 8, 16, 32]
  scheme: [lie, strang]
  dt: [0.01]
run:
  time: 1000
