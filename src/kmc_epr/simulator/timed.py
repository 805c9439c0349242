"""Chains that are sampled at given times: of whole steps, unsplit, or under SPPARKS's rule."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.chain import Batch, Bookmark, Chain
from kmc_epr.simulator.engine import Engine
from kmc_epr.simulator.propensity import Propensities
from kmc_epr.splitting.system import System

SAME_TIME = 1e-12  # as a share of the time
LONG_STEP = 8  # legs


class TimedChain(Chain, ABC):
    """A chain whose bookmark's `step` counts samples. Set `times` before it runs."""

    times: Array  # ascending, from 0

    @abstractmethod
    def _approach(self, engine: Engine, target: float, deadline: float, out: Array) -> Batch | None:
        """Run on to a sample, whose frame goes into the row `out`; or only to the deadline."""

    def run_leg(self, last_step: int, stride: int = 1) -> Iterator[Batch]:
        bookmark = self.bookmark
        engine, duration = self._begin_leg(bookmark.time)
        self._leg_began, deadline, samples = bookmark.time, bookmark.time + duration, list[Batch]()
        while bookmark.step < last_step:
            out = self._frames[len(samples)]
            sample = self._approach(engine, float(self.times[bookmark.step + 1]), deadline, out)
            if sample is None:
                break
            bookmark.step += 1
            samples.append(sample)
            if len(samples) == len(self._frames):
                yield self._joined(samples)
                samples = []
        if samples:
            yield self._joined(samples)
        bookmark.leg += 1

    def _joined(self, samples: list[Batch]) -> Batch:
        steps = [sample.steps for sample in samples if sample.steps is not None]
        moves = np.concatenate([sample.moves for sample in samples])
        return Batch(self._frames[: len(samples)], moves, np.concatenate(steps) if steps else None)


class WholeSteps(TimedChain):
    """A chain whose times are multiples of Δt."""

    def _approach(self, engine: Engine, target: float, deadline: float, out: Array) -> Batch | None:
        bookmark, dt = self.bookmark, self._system.dt
        if bookmark.time >= deadline:
            return None
        done, wanted = round(bookmark.time / dt), round(target / dt)
        steps = int(min(wanted - done, 1 + (deadline - bookmark.time) / dt))
        moves = bookmark.add(engine.advance(out[None], steps))
        bookmark.time = (done + steps) * dt
        return Batch(out[None], moves) if done + steps == wanted else None


class Unsplit(TimedChain):
    def _approach(self, engine: Engine, target: float, deadline: float, out: Array) -> Batch | None:
        bookmark, stop = self.bookmark, min(target, deadline)
        if bookmark.time >= stop:
            return None
        counts = engine.run_window(0, stop - bookmark.time, out)
        moves, bookmark.time = bookmark.add(counts), stop
        return Batch(out[None], moves) if stop == target else None


class Adaptive(TimedChain):
    """Each step lasts nstop over the largest mean propensity that the step before it met.

    The last step is cut to the run's end. A sample is the end of the first step to reach its time.
    """

    @cached_property
    def _propensities(self) -> Propensities:
        return Propensities(self._system, self._simulation.grid)

    def begin_engine(self) -> tuple[Engine, float]:
        self._random = np.random.default_rng(self._seed_of_leg(1))
        return super().begin_engine()

    def _set_step_length(self, propensity: float) -> None:
        assert self._system.nstop
        rest = float(self.times[-1]) - self.bookmark.time
        if propensity > 0 or rest > 0:
            self.bookmark.step_length = self._system.nstop / propensity if propensity else rest

    def first_step_length(self) -> float:
        if not self.bookmark.step_length:
            colours = range(self._system.partition.colour_count)
            frame = self.bookmark.frame
            self._set_step_length(max(self._propensities.largest_mean(frame, c) for c in colours))
        return self.bookmark.step_length

    def _step(
        self, engine: Engine, bookmark: Bookmark, length: float, out: Array, reads: bool
    ) -> float:
        """Make a step. If it `reads`, returns the largest mean propensity as a window began."""
        scheme, largest = self._system.scheme, 0.0
        windows = scheme.windows(self._system.partition.colour_count)
        order = self._random.permutation(len(windows)) if scheme.shuffled else range(len(windows))
        for colour, share in (windows[n] for n in order):
            if reads:
                largest = max(largest, self._propensities.largest_mean(bookmark.frame, colour))
            bookmark.add(engine.run_window(colour, share * length, out))
        bookmark.time += length
        bookmark.steps_taken += length / bookmark.step_length
        return largest

    @staticmethod
    def _sample(bookmark: Bookmark, out: Array) -> Batch:
        out[:] = bookmark.frame
        steps = np.array([[bookmark.step_length, bookmark.steps_taken]])
        return Batch(out[None], np.array([bookmark.moves], np.int64), steps)

    def _sample_within_step(self, target: float, out: Array) -> Batch | None:
        return None

    def _approach(self, engine: Engine, target: float, deadline: float, out: Array) -> Batch | None:
        bookmark, end = self.bookmark, float(self.times[-1])
        self.first_step_length()
        while bookmark.time < target * (1 - SAME_TIME):
            # If the lattice has frozen, so long a step may need another engine.
            is_long = bookmark.step_length > LONG_STEP * (deadline - self._leg_began)
            if bookmark.time >= deadline or (is_long and bookmark.time > self._leg_began):
                return None
            step_end = bookmark.time + bookmark.step_length
            overshoots = target < end and step_end > target * (1 + SAME_TIME)
            if overshoots and (sample := self._sample_within_step(target, out)):
                return sample
            length = min(bookmark.step_length, end - bookmark.time)
            self._set_step_length(self._step(engine, bookmark, length, out, reads=True))
        return self._sample(bookmark, out)


class AdaptiveToEachTime(Adaptive):
    """Each sample is what a run that ended at its time would give: a copy makes the cut step."""

    @cached_property
    def _copy(self) -> Chain:
        means = self._simulation
        return Chain(self._system, [], self.bookmark, means.threads, means.pool, means.counts_moves)

    def _sample_within_step(self, target: float, out: Array) -> Batch:
        copy = replace(self.bookmark, frame=self.bookmark.frame.copy(), leg=0)
        self._copy.follow([int(self._random.integers(2**63))], copy)
        self._step(self._copy.begin_engine()[0], copy, target - copy.time, out, reads=False)
        return self._sample(copy, out)


def timed_chain(
    system: System,
    times: Array,
    is_transient: bool,
    bookmark: Bookmark,
    threads: int,
    pool: Executor,
    counts_moves: bool = False,
) -> TimedChain:
    """The chain that suits the system. It has no entropy until it is told to `follow`."""
    kind: type[TimedChain] = Unsplit if system.is_serial else WholeSteps
    if system.nstop:
        kind = AdaptiveToEachTime if is_transient else Adaptive
    chain = kind(system, [], bookmark, threads, pool, counts_moves)
    chain.times = times
    return chain
