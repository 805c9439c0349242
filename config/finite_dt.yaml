# Where the expansion fails: the true rates over it, on a ring small enough for `exact`.
name: finite_dt
model:
  kind: adsorption
lattice:
  shape: [8]
sweep:
  decomposition: [stripes]
  width: [4]
  scheme: [lie, strang] # direct serves lie only; the summary says so
  dt: [0.01, 0.03, 0.1, 0.3, 1, 2]
run:
  time: 100000
  sample_every: 2
methods: [expansion, exact, boxes, direct]
