# Any KMC code that takes a step and a seed, and prints a table.
model:
  kind: command
  command: python models/ring.py --dt {dt} --seed {seed}
  reference: python models/ring.py --seed {seed} # without one, a much smaller step stands in
  files: [models/ring.py] # copied beside each run
  seconds: 0.1 # about what a run takes
sweep:
  dt: [0.25, 1, 2]
run:
  chains: 32 # runs of the program, in the first round
  max_chains: 512
report:
  within: 3%
  current_step: 2
