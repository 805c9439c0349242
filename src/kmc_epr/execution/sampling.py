"""Runs one chain of a job, and hands its samples to a recorder."""

from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.direct.entropy import DirectEstimator
from kmc_epr.methods.measure import Measure
from kmc_epr.simulator.chain import Chain, Position
from kmc_epr.splitting.system import System
from kmc_epr.study.jobs import Job

Samples = dict[str, Array]  # each with time as its first axis

SITES_SAMPLED_PER_LEG = 2**22


@dataclass
class ChainState(Position):
    unsampled_epr: float = 0.0  # the direct estimates of the steps since the last sample, summed


class Recorder(Protocol):
    def resume(self) -> ChainState | None: ...
    def append(self, samples: Samples) -> None: ...
    def end_leg(self, state: ChainState) -> None: ...
    def finish(self, state: ChainState, final_states: Array) -> None: ...


def join(batches: list[Samples]) -> Samples:
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


class _SharedMeasure:
    """Shares out a batch of frames among threads."""

    def __init__(self, job: Job, system: System, threads: int, pool: Executor) -> None:
        self._arguments = (system, job.methods, job.point.reversible)
        self._measures, self._threads, self._pool = [Measure(*self._arguments)], threads, pool

    def __call__(self, frames: Array) -> Samples:
        parts = min(self._threads, len(frames))
        if parts == 1:
            return self._measures[0](frames)
        self._measures += [Measure(*self._arguments) for _ in range(parts - len(self._measures))]
        shares = np.array_split(frames, parts)
        others = self._pool.map(Measure.__call__, self._measures[1:], shares[1:])
        return join([self._measures[0](shares[0]), *others])


def _fold_steps(estimates: Array, state: ChainState, stride: int) -> tuple[Array, Array]:
    """Which of a batch's steps are samples, and the mean estimate since the sample before each."""
    steps = np.arange(state.step - len(estimates), state.step) + 1
    sampled = steps % stride == 0
    interval = np.append([0, 0], np.cumsum(sampled))
    # Summed in order, so that the size of a batch cannot change the rounding.
    sums = np.bincount(interval, np.concatenate([[state.unsampled_epr], estimates, [0.0]]))
    state.unsampled_epr = float(sums[-1])
    return sampled, sums[:-1] / stride


def sample_chain(job: Job, index: int, threads: int, recorder: Recorder) -> None:
    system = job.point.system()
    grid, entropy = (
        grid_for(system.lattice, system.tables),
        job.entropy(index, system.tables.fingerprint),
    )
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        measure, is_direct = _SharedMeasure(job, system, threads, pool), "direct" in job.methods
        if (state := recorder.resume()) is None:
            start = job.point.start_states(job.starts[index], np.random.SeedSequence(entropy))
            state = ChainState(grid.pack(start))
            no_steps_yet = {"direct_epr": np.zeros(1)} if is_direct else {}
            recorder.append(measure(state.frame[None]) | no_steps_yet)
        chain = Chain(system, entropy, state, threads, pool)
        direct = DirectEstimator(system, grid, state.frame) if is_direct else None
        # Measuring can cost far more than simulating, so it too bounds a leg.
        samples_per_leg = min(max(SITES_SAMPLED_PER_LEG // system.lattice.sites, 16), 4096)
        while state.step < job.steps:
            last = min(job.steps, (state.step // job.stride + samples_per_leg) * job.stride)
            for frames in chain.run_leg(last, 1 if direct else job.stride):
                extra = {}
                if direct:
                    sampled, extra["direct_epr"] = _fold_steps(direct(frames), state, job.stride)
                    frames = frames[sampled]
                if len(frames):
                    recorder.append(measure(frames) | extra)
            recorder.end_leg(state)
    recorder.finish(state, grid.unpack(state.frame))
