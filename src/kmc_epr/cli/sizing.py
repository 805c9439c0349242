"""Chooses how much of a script is studied, so that the budget buys enough runs for a verdict.

The bias depends on the sectors' width and not on their number, and narrower ones overstate it. So
in order of preference a study has the whole box, one rank's subdomain, narrower sectors, and a
shorter run. The user's program and our simulator differ only in how they make a trial.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from math import floor, inf, log10
from typing import NamedTuple

from kmc_epr.base.amounts import MINUTE
from kmc_epr.base.arrays import Array
from kmc_epr.base.machine import memory_mb
from kmc_epr.formats.script import reductions
from kmc_epr.formats.script.box import Layout
from kmc_epr.formats.script.stepping import Stepping
from kmc_epr.formats.script.walk import Script
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.study.budget import PLANNED_SHARE
from kmc_epr.study.writing import tidy
from kmc_epr.verdict.record import FEWEST_GRAINS, FEWEST_RUNS

CORE_MINUTES = 20
RUNS = 4 * FEWEST_RUNS  # that a budget should buy: of the reference and three steps
WIDTHS = [round(16 * 2 ** (n / 2)) for n in range(24)]  # to which sectors may be narrowed
FEWEST_STEPS = 10  # in a shortened run; the last is cut to its end, which lessens the error
GRAINS = 200_000  # that a set-up's runs must end with in all, to show their size within 1%
MOST_DECADES = 6  # by which a run is shortened
NO_SAVING = 1.5  # times the cheapest run: most of that is the set-up and the output
WORTH_A_TRIAL = 2  # times what is affordable: a forecast is high, as it scales the set-up too


class Request(NamedTuple):
    """The options of `init --from`."""

    ranks: list[int] | None
    is_whole: bool
    core_minutes: float

    @property
    def affordable_seconds(self) -> float:
        """Those of one run."""
        return PLANNED_SHARE * self.core_minutes * MINUTE / RUNS


class Extent(NamedTuple):
    """A part of the script. What is None stays as the script has it."""

    box: Layout | None  # the stand-in
    width: int | None  # to which that is narrowed
    time: float | None
    work: float  # unit cells × time

    @property
    def end(self) -> float:
        return self.time or inf

    @property
    def is_cut_down(self) -> bool:
        """Whether it covers less than the user's sectors for the user's time."""
        return bool(self.width or self.time)


class Trial(NamedTuple):
    seconds: float  # of one run: a mean over the reference, the present step and the next down
    steps: float = inf  # at the present step
    grains: float = inf  # at its end
    is_lower_bound: bool = False

    @property
    def seconds_for_enough_grains(self) -> float:
        """What a run would take in a box so large that the fewest runs hold enough grains."""
        return self.seconds * GRAINS / (FEWEST_RUNS * self.grains)


def trial_memory_mb() -> float:
    return memory_mb() / 2


def grains_at_end(grains: Array) -> float:
    """Clusters that are few from the start are no grains."""
    return max(float(grains[-1]), 1) if grains[0] >= FEWEST_GRAINS else inf


def _shorter_times(duration: float) -> list[float]:
    top = floor(log10(duration))
    times = product(range(top, top - MOST_DECADES, -1), (5, 3, 2, 1))
    return [time for power, digit in times if (time := tidy(digit * 10.0**power)) < 0.8 * duration]


def extents_of(
    script: Script, stepping: Stepping, whole: Layout | None, request: Request, can_run_whole: bool
) -> list[Extent]:
    """Lists the choices, the best first. The last is the cheapest."""
    widths: dict[Layout | None, int | None] = {None: None} if can_run_whole else {}
    if whole and not (request.is_whole or reductions.why_no_stand_in(script)):
        for width in (None, *WIDTHS[::-1]):
            if (box := whole.subdomain(width)) != whole:
                widths.setdefault(box, width)
    times: list[float | None] = [None]
    if stepping.duration and reductions.can_be_shortened(script, stepping):
        times += _shorter_times(stepping.duration)
    size, duration = whole.size if whole else 1, stepping.duration or 1
    return [
        Extent(box, width, time, (box.size if box else size) * (time or duration))
        for time, (box, width) in product(times, widths.items())
    ]


def _cheapest_that_tells(extents: list[Extent], trial: Callable[[Extent], Trial]) -> Extent:
    """The smallest box for the shortest time that has enough steps."""
    *shortened, whole_run = [extent for extent in extents[::-1] if extent.box == extents[-1].box]
    least_work = 0.0
    for extent in shortened:
        if extent.work < least_work:
            continue
        if (found := trial(extent)).is_lower_bound:  # nothing tells how short a run may be
            break
        if not found.steps < FEWEST_STEPS:
            return extent
        least_work = extent.work * FEWEST_STEPS / max(found.steps, 1)
    return whole_run


def best_affordable(
    extents: list[Extent], request: Request, trial: Callable[[Extent], Trial]
) -> Extent:
    """Climbs from cheap trials to dear ones, so that none takes long or much memory.

    Where the budget decides the extent, that ends while enough grains are left for a verdict.
    """
    best = largest = _cheapest_that_tells(extents, trial := cache(trial))
    affordable = max(request.affordable_seconds, NO_SAVING * trial(best).seconds)
    better = extents[: extents.index(best)]
    while better and not trial(best).is_lower_bound:
        pace = trial(largest).seconds / largest.work
        hopeful = (extent for extent in better if pace * extent.work <= WORTH_A_TRIAL * affordable)
        if not (tried := next(hopeful, None)):
            break
        found, largest = trial(tried), max(largest, tried, key=lambda extent: extent.work)
        lacks_grains = found.seconds_for_enough_grains > affordable and tried.time != best.time
        if lacks_grains and tried.is_cut_down:  # a grain costs as much in any other box
            better = [e for e in better if not e.is_cut_down or e.end < tried.end]
        elif found.seconds > affordable or found.is_lower_bound:
            better = [extent for extent in better if extent.work < tried.work]
        else:
            best, better = tried, better[: better.index(tried)]
    return best


def remarks_on(extent: Extent, script: Script, duration: float, is_too_dear: bool) -> Iterator[str]:
    if extent.box:
        narrowed = (
            f", with sectors narrowed to {extent.width} for the budget" if extent.width else ""
        )
        box = shape_label(extent.box.shape)
        yield f"One rank's subdomain stands in for the box: {box} on one rank{narrowed}."
    if extent.time:
        yield f"For the budget, runs end at time {extent.time:g} of {duration:g}."
    if not extent.box and (extent.time or is_too_dear):
        if why := reductions.why_no_stand_in(script):
            yield f"No smaller box can stand in: {why}."
        yield (
            "The whole run needs a larger --core-minutes, and perhaps a cluster; `kmc-epr seams` "
            "needs only its dump."
        )
