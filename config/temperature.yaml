# The Ising model above its critical temperature, which is 1.135 in these units.
name: temperature
model:
  kind: ising
  temperature: [1.5, 2, 3, 5]
lattice:
  shape: [64, 64]
sweep:
  decomposition: [sectors]
  width: [16]
  scheme: [lie, strang]
  dt: [1]
run:
  time: 4000
  start: [random, full] # two chains that must come to agree
methods: [expansion, boxes]
