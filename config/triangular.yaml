# Another lattice: Ising on a triangular strip, open along x, in cells that do not divide its side.
name: triangular
model:
  kind: ising
  temperature: 3
lattice:
  kind: tri # docs/lattices.md lists the others
  shape: [25, 16] # in unit cells, of two sites each
  periodic: [false, true]
sweep:
  decomposition: [sectors, stripes] # with diagonal neighbours, blocks conflict at their corners
  cells: [4x2]
  scheme: [lie, strang]
  dt: [0.01, 0.1, 0.5]
run:
  time: 2000
  start: [random]
methods: [expansion, boxes]
