# The study of arXiv:1605.02375: adsorption and desorption on a 100×100 lattice.
name: paper
model:
  kind: adsorption
  c1: 1
  c2: 1
  beta: 2
  J0: 0.3
  h: 0.9
lattice:
  shape: [100, 100]
sweep:
  decomposition: [blocks, stripes]
  width: [10] # the paper does not give its width
  scheme: [lie, strang]
  dt: [0.001, 0.01, 0.1, 0.5, 1]
  seed: [1, 2, 3, 4]
run:
  time: 100
  sample_every: 0.5
  burn_in: auto
  start: [full]
methods: [expansion, boxes, printed] # leading terms, true rates, and the published curves
