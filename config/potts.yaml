# A model of your own: three-state Potts, written in models/potts.py.
name: potts
model:
  kind: custom
  file: models/potts.py # relative to this file
  temperature: [1.5, 3]
lattice:
  shape: [32, 32]
sweep:
  decomposition: [blocks]
  width: [8]
  scheme: [lie, strang]
  dt: [0.01, 0.1]
run:
  time: 1000
  start: [random]
