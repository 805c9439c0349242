"""The steps that SPPARKS really makes: it cuts them to each run, and rounds a sweep's attempts."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import ceil, floor, prod
from statistics import fmean
from typing import NamedTuple

import numpy as np

from kmc_epr.formats.script.commands import Command
from kmc_epr.lattice.partition import Partition

TOLERANCE = 0.01  # the share by which a study's times and rates may differ from SPPARKS's
# A sweep's attempts in a sector are a fixed number, and ours a Poisson number. That changed the
# energy of an Ising quench by 20% with 1 site in a sector, by 2% with 4, and by nothing with 9.
FEWEST_SWEPT_SITES = 8
CLOCK_RESOLUTION = 1e-12  # a smaller share of the clock's time is lost to rounding


class RunCommand(NamedTuple):
    command: Command
    reset: float | None  # the time that `reset_time` has set since the last run
    is_upto: bool

    def length(self, clock: float) -> float:
        return self.command.number(0) - (clock if self.is_upto else 0)


class Span(NamedTuple):
    """The time that a run is given, and that which it takes in whole steps."""

    command: Command
    given: float
    taken: float


def in_whole_steps(time: float, dt: float) -> float:
    """Rounds a time up to a multiple of the step."""
    return dt * float(np.ceil(time / dt * (1 - 1e-12)))


def _clock_after(clock: float, end: float, dt: float) -> float:
    """SPPARKS adds up its steps, so ten of 0.1 fall short of 1. Among many, one more is nothing."""
    step = min(dt, end - clock)
    if end - clock > step / TOLERANCE:
        return clock + in_whole_steps(end - clock, step)
    while clock < end:
        clock += step
    return clock


def spans(runs: Sequence[RunCommand], dt: float) -> Iterator[Span]:
    """A fixed step overshoots a run's end, and the next run begins there."""
    clock = 0.0
    for run in runs:
        clock = clock if run.reset is None else run.reset
        if (given := run.length(clock)) > CLOCK_RESOLUTION * clock:
            start, clock = clock, _clock_after(clock, clock + given, dt)
            yield Span(run.command, given, clock - start)


def too_short(runs: Sequence[RunCommand], dt: float, is_swept: bool) -> Command | None:
    """Finds a run that is shorter than the step, unless such runs hardly count."""
    every = list(spans(runs, dt))
    short = [span for span in every if span.given < dt * (1 - TOLERANCE)]
    # A solver cuts its step to such a run. A sweep cuts only its clock.
    time = sum(dt if is_swept else span.given for span in short)
    return short[0].command if time > TOLERANCE * sum(span.taken for span in every) else None


def sector_sizes(partition: Partition) -> Sequence[int]:
    """Lists the numbers of sites that SPPARKS's sectors can have, in ascending order."""
    lattice = partition.lattice
    widths = [
        {floor(side / count), ceil(side / count)}
        for side, count in zip(lattice.shape, partition.cells, strict=True)
    ]
    sizes = sorted({prod(sides) * lattice.basis for sides in product(*widths)})
    if lattice.basis == 1:
        return sizes
    # Its cuts through unit cells give sizes in between, of which a sample shows the rounding.
    return range(sizes[0], sizes[-1] + 1, 1 + (sizes[-1] - sizes[0]) // 1000)


class Rounded(NamedTuple):
    """The sweeps in a step, once each sector's attempts are rounded down."""

    fewest: float
    mean: float
    most: float

    @classmethod
    def of(cls, partition: Partition, sweeps: float) -> "Rounded":
        sweeps = min(sweeps, 1e100)  # so that its attempts stay finite
        made = [floor(sweeps * size) / size for size in sector_sizes(partition)]
        return cls(min(made), fmean(made), max(made))

    @property
    def is_fair(self) -> bool:
        """Whether all sectors move, and at nearly one speed."""
        return self.fewest > 0 and self.most - self.fewest <= 2 * TOLERANCE * self.most
