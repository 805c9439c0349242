name: format1
model: {kind: ising, temperature: 2.0}
lattice:
  shape:
  - [8]
sweep:
  decomposition: [stripes]
  width: [4]
  scheme: [lie]
  dt: [0.1]
  seed: [1]
run:
  time: 100.0
  threads: 1
  start: [full]
methods: [expansion, exact, direct, printed]
report: {tolerance: 1.0e-06, quantity: epr}
figures: {dpi: 200}
