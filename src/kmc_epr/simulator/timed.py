"""Chains that are sampled at given times: of whole steps, unsplit, or under SPPARKS's rule."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from math import inf

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.chain import Batch, Bookmark, Chain
from kmc_epr.simulator.engine import Engine
from kmc_epr.simulator.propensity import Readings, largest_mean_of_all, new_readings
from kmc_epr.simulator.steps import READER, Rule, StepClock
from kmc_epr.simulator.system import System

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
        counts = engine.run_step(stop - bookmark.time, out)
        moves, bookmark.time = bookmark.add(counts), stop
        return Batch(out[None], moves) if stop == target else None


class Adaptive(TimedChain):
    """Each step lasts nstop over the largest mean propensity that the step before it met.

    The last step is cut to the run's end. A sample is the end of the first step to reach its time.
    """

    cuts_steps = False  # at each sample too

    @cached_property
    def _readings(self) -> Readings:
        return new_readings(self._system, self._simulation.grid)

    @cached_property
    def _copy(self) -> Chain:
        means = self._simulation
        return Chain(self._system, [], self.bookmark, means.threads, means.pool, means.counts_moves)

    def begin_engine(self) -> tuple[Engine, float]:
        self._random = np.random.default_rng(self._seed_of_leg(1))
        self._reader = np.zeros(1, READER)
        return super().begin_engine()

    def first_step_length(self) -> float:
        bookmark, nstop = self.bookmark, self._system.nstop
        if nstop and not bookmark.step_length:
            largest = largest_mean_of_all(self._readings, bookmark.frame)
            bookmark.step_length = nstop / largest if largest else float(self.times[-1])
        return bookmark.step_length

    def _rule(self, target: float, deadline: float) -> Rule:
        assert self._system.nstop
        end = float(self.times[-1])
        return Rule(
            nstop=float(self._system.nstop),
            readings=self._readings,
            reader=self._reader,
            end=end,
            latest_start=min(target * (1 - SAME_TIME), deadline),
            latest_end=target * (1 + SAME_TIME) if self.cuts_steps and target < end else inf,
            # If the lattice has frozen, so long a step may need another engine.
            longest=LONG_STEP * (deadline - self._leg_began),
        )

    @staticmethod
    def _sample(bookmark: Bookmark, out: Array) -> Batch:
        out[:] = bookmark.frame
        steps = np.array([[bookmark.step_length, bookmark.steps_taken]])
        return Batch(out[None], np.array([bookmark.moves], np.int64), steps)

    def _sample_after_cut_step(self, target: float, out: Array) -> Batch:
        copy = replace(self.bookmark, frame=self.bookmark.frame.copy(), leg=0)
        self._copy.follow([int(self._random.integers(2**63))], copy)
        copy.add(self._copy.begin_engine()[0].run_step(target - copy.time, out))
        copy.steps_taken += (target - copy.time) / copy.step_length
        return self._sample(copy, out)

    def _approach(self, engine: Engine, target: float, deadline: float, out: Array) -> Batch | None:
        bookmark, rule = self.bookmark, self._rule(target, deadline)
        self.first_step_length()
        while bookmark.time < target * (1 - SAME_TIME):
            is_long = bookmark.step_length > rule.longest
            if bookmark.time >= deadline or (is_long and bookmark.time > self._leg_began):
                return None
            if bookmark.time + bookmark.step_length > rule.latest_end:
                return self._sample_after_cut_step(target, out)
            clock = StepClock(bookmark.time, bookmark.step_length, bookmark.steps_taken)
            counts, clock = engine.follow_rule(rule, clock)
            bookmark.add(counts)
            bookmark.time, bookmark.step_length, bookmark.steps_taken = clock
        return self._sample(bookmark, out)


class AdaptiveToEachTime(Adaptive):
    """Each sample is what a run that ended at its time would give: a copy makes the cut step."""

    cuts_steps = True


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
