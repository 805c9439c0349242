"""Runs one chain of a job, and hands its samples to a recorder. It knows no method by name."""

from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.protocol import Observer, Sampler, Samples
from kmc_epr.methods.registry import samplers
from kmc_epr.simulator.chain import Bookmark, Chain
from kmc_epr.splitting.system import System
from kmc_epr.study.jobs import Job

SITES_SAMPLED_PER_LEG = 2**22


@dataclass
class ChainState(Bookmark):
    # For each trace that sees every step: the sum of its values since the last sample.
    unsampled: dict[str, float] = field(default_factory=dict)


class Recorder(Protocol):
    def resume(self) -> ChainState | None: ...
    def append(self, samples: Samples) -> None: ...
    def end_leg(self, state: ChainState) -> None: ...
    def finish(self, state: ChainState, final_states: Array) -> None: ...


def join(batches: list[Samples]) -> Samples:
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def observer_of_all(methods: list[Sampler], system: System) -> Observer:
    observers = [method.observer(system) for method in methods]
    return lambda frames: {k: v for observe in observers for k, v in observe(frames).items()}


class _SharedObserver:
    """Shares out a batch of frames among threads."""

    def __init__(self, methods: list[Sampler], system: System, threads: int, pool: Executor):
        self._methods, self._system, self._threads, self._pool = methods, system, threads, pool
        self._observers: list[Observer] = []

    def __call__(self, frames: Array) -> Samples:
        parts = min(self._threads, len(frames))
        while len(self._observers) < parts:
            self._observers.append(observer_of_all(self._methods, self._system))
        if parts == 1:
            return self._observers[0](frames)
        shares = np.array_split(frames, parts)
        others = [self._pool.submit(self._observers[n], shares[n]) for n in range(1, parts)]
        return join([self._observers[0](shares[0]), *(other.result() for other in others)])


def _means_between_samples(
    by_step: Samples, is_sample: Array, state: ChainState, stride: int
) -> Samples:
    """For each of a batch's steps that is a sample, the mean since the sample before it."""
    interval = np.append([0, 0], np.cumsum(is_sample))
    means = {}
    for name, values in by_step.items():
        # Summed in order, so that the size of a batch cannot change the rounding.
        sums = np.bincount(interval, np.concatenate([[state.unsampled.get(name, 0)], values, [0]]))
        means[name], state.unsampled[name] = sums[:-1] / stride, float(sums[-1])
    return means


def sample_chain(job: Job, index: int, threads: int, recorder: Recorder) -> None:
    system, methods = job.point.system(), samplers(job.methods)
    grid, entropy = grid_for(system), job.entropy(index, system.tables.fingerprint)
    stepwise = [method for method in methods if method.sees_every_step]
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        observe = _SharedObserver([m for m in methods if m not in stepwise], system, threads, pool)
        observe_steps = observer_of_all(stepwise, system)
        resumed = recorder.resume()
        state = resumed or ChainState(grid.pack(job.starts[index].states(job.point, entropy)))
        before_any_step = observe_steps(state.frame[None])
        if not resumed:
            recorder.append(observe(state.frame[None]) | before_any_step)
        chain = Chain(system, entropy, state, threads, pool)
        # Measuring can cost far more than simulating, so it too bounds a leg.
        samples_per_leg = min(max(SITES_SAMPLED_PER_LEG // system.lattice.sites, 16), 4096)
        while state.step < job.steps:
            last = min(job.steps, (state.step // job.stride + samples_per_leg) * job.stride)
            for frames in chain.run_leg(last, 1 if stepwise else job.stride):
                means = {}
                if stepwise:
                    steps = np.arange(state.step - len(frames), state.step) + 1
                    by_step, is_sample = observe_steps(frames), steps % job.stride == 0
                    means = _means_between_samples(by_step, is_sample, state, job.stride)
                    frames = frames[is_sample]
                if len(frames):
                    recorder.append(observe(frames) | means)
            recorder.end_leg(state)
    recorder.finish(state, grid.unpack(state.frame))
