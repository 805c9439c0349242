# How much the splitting changes the turnover of CO oxidation on RuO2(110). Times are in seconds.
name: ruo2
model:
  kind: custom
  file: models/ruo2.py # with the energies and their source
  temperature: 600 # K
  p_CO: 7 # bar
  p_O2: 1
lattice:
  shape: [16, 16] # 8 bridge rows and 8 cus rows
sweep:
  decomposition: [sectors]
  width: [4]
  scheme: [lie]
  dt: [1.0e-8, 1.0e-7, 1.0e-6, 1.0e-5]
run:
  time: 0.025 # the bridge rows take about a millisecond to settle
  start: [empty]
methods: [bias]
report:
  observable: rate_react # CO2 per site and second
  within: 3%
