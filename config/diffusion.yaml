# Exclusion diffusion. A hop owned by its origin biases the density near the cuts (see the figure
# `profile`); one owned by its bond, under strang, leaves no bias and produces no entropy.
name: diffusion
model:
  kind: exclusion
  density: 0.5
  hop_owner: [origin, bond]
lattice:
  shape: [100, 100]
sweep:
  decomposition: [sectors] # with hops, blocks conflict at their corners
  width: [10]
  scheme: [lie, strang]
  dt: [0.1, 0.5, 1]
  seed: [1]
run:
  time: 2000
  sample_every: 20
