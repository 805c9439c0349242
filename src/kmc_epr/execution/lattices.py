"""What a chain does with whole lattices: compares them with earlier ones, and keeps some."""

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import Grid
from kmc_epr.methods.observables import overlap_name
from kmc_epr.methods.protocol import Samples
from kmc_epr.results.layout import FRAMES
from kmc_epr.study.jobs import Job
from kmc_epr.study.timing import earlier_samples


class LatticeKeeper:
    """An overlap is NaN at a sample that has none a lag before it."""

    def __init__(self, job: Job, grid: Grid) -> None:
        self._grid, self._type = grid, job.point.rates().state_type
        lags, self._kept = job.point.extras.lags, set(job.kept_samples.tolist())
        self._earlier = {overlap_name(lag): earlier_samples(job.sample_times, lag) for lag in lags}
        self._last_use = np.zeros(job.samples if lags else 0, int)  # of each sample's lattice
        for earlier in self._earlier.values():
            np.maximum.at(self._last_use, earlier[earlier >= 0], np.flatnonzero(earlier >= 0))

    def __call__(self, frames: Array, first: int, held: dict[int, Array]) -> Samples:
        """Takes the samples from `first` on. `held` has the lattices that later ones need."""
        found = {name: np.full(len(frames), np.nan) for name in self._earlier}
        for row, frame in enumerate(frames if found else ()):
            sample, states = first + row, self._states(frame)
            partners = {name: int(earlier[sample]) for name, earlier in self._earlier.items()}
            for name, partner in partners.items():
                if partner >= 0:
                    found[name][row] = np.count_nonzero(states == held[partner]) / states.size
            for partner in partners.values():
                if self._last_use[partner] == sample:
                    held.pop(partner, None)
            if self._last_use[sample] > sample:
                held[sample] = states
        if self._kept:
            kept = [self._states(f) for n, f in enumerate(frames, first) if n in self._kept]
            found[FRAMES] = np.array(kept, self._type).reshape(-1, *self._grid.lattice.state_shape)
        return found

    def _states(self, frame: Array) -> Array:
        return self._grid.unpack(frame).astype(self._type, copy=False)
