# A small study to start from. Only model.kind, lattice.shape and sweep.dt are required.
name: study # outputs go to results/<name>/
model:
  kind: ising # adsorption, ising, exclusion, kawasaki, potts or custom
  temperature: 2 # a list as a parameter's value makes it one more sweep axis
lattice:
  kind: sq/4n # or line/2n, sq/8n, tri, honeycomb, sc/6n, sc/26n, bcc, fcc
  shape: [64, 64] # unit cells along each axis; a list of shapes is swept
  periodic: true # or false, or one value per axis
sweep: # a single value counts as a list of one
  decomposition: [sectors] # blocks, stripes or sectors (as in SPPARKS)
  width: [16] # or 16x8; a periodic axis needs an even number of cells
  scheme: [lie, strang] # or random_lie, or serial for the unsplit process
  dt: [0.01, 0.1, 1] # or nstop, for SPPARKS's rule
  seed: [1, 2]
run:
  regime: stationary # or transient, to follow the run from its start
  time: 1000 # simulated time of each chain, burn-in included
  sample_every: 1 # rounded to whole steps, at least one
  burn_in: auto # or a time
  start: [random] # full, empty, random or a file; each job runs one chain per entry
  threads: 1 # cores per job
methods: [expansion, boxes] # leading terms and true rates; also bias, exact, direct, printed
report:
  quantity: epr # or rer; the verdict keeps it below that of a 1% error in every rate
  # per_event: 5.0e-5 # that limit, per move; or else a tolerance, per site and unit time
