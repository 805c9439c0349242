"""Runs a job's chains, and hands their samples to a recorder. It knows no method by name."""

from collections.abc import Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.methods.observables import overlap_name
from kmc_epr.methods.observables.own import ObservableFault
from kmc_epr.methods.protocol import Observer, Sampler, Samples
from kmc_epr.methods.registry import watchers
from kmc_epr.run.layout import FRAMES, STEP_TRACES
from kmc_epr.simulator.chain import Batch, Bookmark, Chain
from kmc_epr.simulator.kernels.grid import Grid, grid_for
from kmc_epr.simulator.system import System
from kmc_epr.simulator.timed import Adaptive, timed_chain
from kmc_epr.study.jobs import LatticeJob
from kmc_epr.study.timing import earlier_samples

SITES_SAMPLED_PER_LEG = 2**22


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


@dataclass
class ChainState(Bookmark):
    # For each trace that sees every step: the sum of its values since the last sample.
    unsampled: dict[str, float] = field(default_factory=dict)
    moves_sampled: list[int] = field(default_factory=list)  # `moves` at the last sample
    held: dict[int, Array] = field(default_factory=dict)  # by sample: lattices that overlaps need


class Recorder(Protocol):
    def resume(self) -> ChainState | None: ...
    def append(self, samples: Samples) -> None: ...
    def end_leg(self, state: ChainState) -> None: ...
    def finish(self, state: ChainState, final_states: Array) -> None: ...


class MemoryRecorder:
    def __init__(self) -> None:
        self.batches: list[Samples] = []

    def resume(self) -> None:
        return None

    def append(self, samples: Samples) -> None:
        self.batches.append(samples)

    def end_leg(self, state: ChainState) -> None:
        pass

    def finish(self, state: ChainState, final_states: Array) -> None:
        self.events, self.final_states = state.events, final_states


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


class _ChainRunner:
    """Runs one chain after another, with the same observers and engines."""

    def __init__(self, job: LatticeJob, threads: int, pool: Executor) -> None:
        system = job.point.system()
        methods = watchers(job.methods, system)
        self._job, self._system, self._grid = job, system, grid_for(system)
        self._stepwise = [method for method in methods if method.sees_every_step]
        self._keep = LatticeKeeper(job, self._grid)
        self._observer = _SharedObserver(
            [m for m in methods if m not in self._stepwise], system, threads, pool
        )
        self._counts_moves = any(method.counts_moves for method in methods)
        options = (Bookmark(np.empty(0)), threads, pool, self._counts_moves)
        self._chain = (
            timed_chain(system, job.sample_times, job.is_transient, *options)
            if job.times
            else Chain(system, [], *options)
        )

    def _observe(self, frames: Array, state: ChainState) -> Samples:
        """Measures the chain's latest samples."""
        job, first = self._job, state.step // self._job.stride + 1 - len(frames)
        try:
            return self._observer(frames) | self._keep(frames, first, state.held)
        except ObservableFault as fault:
            row = next(n for n, frame in enumerate(frames) if np.shares_memory(frame, fault.frame))
            raise fault.told(f"at time {job.sample_times[first + row]:.8g}") from None

    def _move_rates(self, so_far: Array, state: ChainState) -> Samples:
        """The moves per site and unit time since the sample before, or in a transient since 0."""
        job, last = self._job, state.step // self._job.stride
        if job.is_transient:
            counts, durations = so_far, job.sample_times[last + 1 - len(so_far) : last + 1]
        else:
            before = state.moves_sampled or [0] * so_far.shape[1]
            counts, durations = np.diff(so_far, axis=0, prepend=[before]), job.sample_times[1]
            state.moves_sampled = so_far[-1].tolist()
        sites, groups = self._system.lattice.sites, self._system.rates.move_groups
        return {name: counts[:, moves].sum(axis=1) / durations / sites for name, moves in groups}

    def _first_sample(self, state: ChainState) -> Samples:
        samples = self._observe(state.frame[None], state)
        if self._counts_moves:
            samples |= {name: np.full(1, np.nan) for name, _ in self._system.rates.move_groups}
        if isinstance(self._chain, Adaptive):
            samples |= zip(
                STEP_TRACES, np.array([[self._chain.first_step_length()], [0.0]]), strict=True
            )
        return samples

    def _samples(self, batch: Batch, observe_steps: Observer, state: ChainState) -> Samples | None:
        frames, moves, steps = batch
        samples = {}
        if self._stepwise:
            stride = self._job.stride
            is_sample = (np.arange(state.step - len(frames), state.step) + 1) % stride == 0
            samples = _means_between_samples(observe_steps(frames), is_sample, state, stride)
            frames, moves = frames[is_sample], moves[is_sample]
        if not len(frames):
            return None
        if self._counts_moves:
            samples |= self._move_rates(moves, state)
        if steps is not None:
            samples |= zip(STEP_TRACES, steps.T, strict=True)
        return self._observe(frames, state) | samples

    def run(self, index: int, recorder: Recorder) -> None:
        job, system, chain = self._job, self._system, self._chain
        seeding = job.chain_numbers[index], system.rates.fingerprint
        resumed = recorder.resume()
        state = resumed or ChainState(
            self._grid.pack(job.start_of(index).states(job.point, job.start_entropy(*seeding)))
        )
        if self._counts_moves and not resumed:
            state.moves = [0] * system.rates.move_count
        chain.follow(job.entropy(*seeding), state)
        observe_steps = observer_of_all(self._stepwise, system)
        before_any_step = observe_steps(state.frame[None])
        if not resumed:
            recorder.append(self._first_sample(state) | before_any_step)
        # Measuring can cost far more than simulating, so it too bounds a leg.
        samples_per_leg = min(max(SITES_SAMPLED_PER_LEG // system.lattice.sites, 16), 4096)
        while state.step < job.last_mark:
            last = min(job.last_mark, (state.step // job.stride + samples_per_leg) * job.stride)
            for batch in chain.run_leg(last, 1 if self._stepwise else job.stride):
                if samples := self._samples(batch, observe_steps, state):
                    recorder.append(samples)
            recorder.end_leg(state)
        recorder.finish(state, self._grid.unpack(state.frame))


def sample_chains(job: LatticeJob, threads: int, recorders: Mapping[int, Recorder]) -> None:
    """Runs the chains that have a recorder, in turn."""
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        runner = _ChainRunner(job, threads, pool)
        for index, recorder in recorders.items():
            runner.run(index, recorder)


def sample_in_memory(job: LatticeJob, threads: int, chains: range) -> tuple[Samples, int]:
    """Each trace and `final_state`, with the chain as their first axis; and the events."""
    recorders = {index: MemoryRecorder() for index in chains}
    sample_chains(job, threads, recorders)
    by_chain = [join(r.batches) | {"final_state": r.final_states} for r in recorders.values()]
    arrays = {name: np.stack([chain[name] for chain in by_chain]) for name in by_chain[0]}
    return arrays, sum(recorder.events for recorder in recorders.values())
