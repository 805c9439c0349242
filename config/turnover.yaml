# How much the splitting changes a catalyst's turnover: the rate of the move `react`.
name: turnover
model:
  kind: custom
  file: models/reaction.py # relative to this file
lattice:
  shape: [24, 24]
sweep:
  decomposition: [sectors]
  width: [4]
  scheme: [lie, strang]
  dt: [0.01, 0.1, 0.3, 1]
run:
  time: 4000
  start: [empty]
methods: [bias] # each observable, less its value in the unsplit process
report:
  observable: rate_react
  within: 1%
