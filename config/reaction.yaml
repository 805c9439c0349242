# Two species that react on a surface, written in models/reaction.py. The reaction is one-way,
# so the model itself breaks detailed balance, and the study reports the RER alone.
name: reaction
model:
  kind: custom
  file: models/reaction.py # relative to this file
lattice:
  shape: [24, 24]
sweep:
  decomposition: [stripes]
  width: [6]
  scheme: [lie, strang]
  dt: [0.01, 0.03, 0.1]
run:
  time: 800
  sample_every: 4
  start: [empty]
methods: [expansion, boxes]
