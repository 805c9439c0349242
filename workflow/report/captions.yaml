# By the kind of figure, for report.html and for Snakemake's own report.
bias_by_step: >-
  An observable under the splitting, less its value in the unsplit process, against the step. The
  grey band is the limit of the verdict.
bias_profile: >-
  The bias across a cell of even colour and then one of odd colour. A splitting leaves its marks at
  the cuts.
coefficients: >-
  The coefficients of the leading terms of the RER (A) and of the EPR (E), along one axis of the
  sweep.
course: >-
  An observable over time under the splitting, against the unsplit process; below, their difference.
  The grey band is the limit of the verdict.
decomposition: >-
  The colour of each cell, for the first lattice and width of the study, and the sites and bonds
  round a cut. Cells of one colour run together. In three dimensions, sites above the lowest plane
  are small.
epr_comparison: >-
  The entropy production rate (EPR) per lattice length N, against Δt. Where a set-up has no EPR to
  draw, the legend says why, and its relative entropy rate (RER) stands in. A dashed line is the
  leading term, which is right only as Δt → 0.
epr_points: >-
  The entropy production rate (EPR) per lattice length N, for each decomposition apart. Each cross
  is the leading term as sampled at its own Δt; the dashed line extends the one found at the
  smallest Δt.
finite_dt: >-
  The true rates and their leading terms, for each decomposition. The leading term holds where their
  ratio is near 1.
history: >-
  The mean state of the lattice against time, to judge equilibration by.
lattices: >-
  The last kept lattice of one split chain at the longest step, beside that of one serial chain, so
  they differ by chance too. Look along the cuts. It shows up to 128 unit cells a side, with the
  sites of each side by side; in three dimensions the first layer, and in one the line over time.
profile: >-
  The profile across two adjacent cells. On a periodic axis the exact process gives a flat line,
  though noise alone takes one point in twenty outside its band. A bias of the splitting would sit
  at the cuts and grow with Δt. An open side makes a pattern of its own.
published: >-
  The published form of this figure, from the appendix of arXiv:1605.02375 read literally. These are
  not the true values: in particular, Strang's true EPR is zero. The command kmc-epr errata shows
  why.
rates: >-
  The entropy production rate (EPR) per lattice length N along one axis of the sweep, at the largest
  Δt studied. Where a set-up has no EPR to draw, the legend says why, and its relative entropy rate
  (RER) stands in. The leading term is right only as Δt → 0.
rer_comparison: >-
  The relative entropy rate (RER) per lattice length N, against Δt: how far one step of the
  splitting is from the exact step. A dashed line is the leading term, which is right only as Δt →
  0.
sizes: >-
  How many islands or grains there are of each size, split against serial.
