# A small study to start from. Only model.kind, lattice.shape and sweep.dt are required.
name: study # outputs go to results/<name>/
model:
  kind: ising # adsorption, ising, exclusion, kawasaki or custom
  temperature: 2 # a list as a parameter's value makes it one more sweep axis
lattice:
  shape: [64, 64] # one to three periodic axes; a list of shapes is swept
sweep: # a single value counts as a list of one
  decomposition: [sectors] # blocks, stripes or sectors (as in SPPARKS)
  width: [16] # must give an even number of cells on each cut axis
  scheme: [lie, strang] # or random_lie
  dt: [0.01, 0.1]
  seed: [1, 2]
run:
  time: 1000 # simulated time of each chain, burn-in included
  sample_every: 1 # rounded to whole steps, at least one
  burn_in: auto # or a time
  start: [random] # full, empty, random or a file; each job runs one chain per entry
  threads: 1 # cores per job
methods: [expansion] # any of expansion, printed, exact, direct
report:
  tolerance: 1.0e-4 # the verdict's limit on the error, per site and unit time
