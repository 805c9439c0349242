"""What a chain does with whole lattices: compares them with earlier ones, and keeps some."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.observables import overlap_name
from kmc_epr.methods.protocol import Samples
from kmc_epr.run.layout import FRAMES
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.study.jobs import LatticeJob
from kmc_epr.study.timing import earlier_samples


class LatticeKeeper:
    """An overlap is NaN at a sample that has none a lag before it."""

    def __init__(self, job: LatticeJob, grid: Grid) -> None:
        self._grid, self._type = grid, job.point.rates().state_type
        lags, self._kept = job.point.extras.lags, set(job.kept_samples.tolist())
        self._earlier = {overlap_name(lag): earlier_samples(job.sample_times, lag) for lag in lags}
        self._last_use = np.zeros(job.samples if lags else 0, int)  # of each sample's lattice
        for earlier in self._earlier.values():
            np.maximum.at(self._last_use, earlier[earlier >= 0], np.flatnonzero(earlier >= 0))

    def __call__(self, frames: Array, first: int, held: dict[int, Array]) -> Samples:
        """Takes the samples from `first` on. `held` has the lattices that later ones need."""
        found = {}
        if self._earlier:
            rows = [self._overlaps(n, self._states(f), held) for n, f in enumerate(frames, first)]
            found = dict(zip(self._earlier, np.array(rows).T, strict=True))
        if self._kept:
            kept = [self._states(f) for n, f in enumerate(frames, first) if n in self._kept]
            found[FRAMES] = np.array(kept, self._type).reshape(-1, *self._grid.lattice.state_shape)
        return found

    def _overlaps(self, sample: int, states: Array, held: dict[int, Array]) -> list[float]:
        partners = [int(earlier[sample]) for earlier in self._earlier.values()]
        shares = [np.mean(states == held[n]) if n >= 0 else np.nan for n in partners]
        held[sample] = states
        for used in {*partners, sample} - {-1}:
            if self._last_use[used] <= sample:
                del held[used]
        return shares

    def _states(self, frame: Array) -> Array:
        return self._grid.unpack(frame).astype(self._type, copy=False)
