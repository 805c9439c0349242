"""What the judge finds, as plain data. The fields of a step and of an option go into the JSON."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, Self

import pandas as pd

from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import END
from kmc_epr.study.point import Point
from kmc_epr.study.writing import round_down
from kmc_epr.verdict.setups import SpparksAdvice

# So many runs can miss what happens in 3 of as many, whatever its effect.
FEWEST_RUNS = 128
FEWEST_GRAINS = 100  # fewer meet their own images, and no longer grow as in a large box


class Judgement(StrEnum):
    PROVED = auto()  # a symmetry leaves no bias
    WITHIN = auto()
    BEYOND = auto()
    UNDECIDED = auto()  # an interval straddles the limit or cannot be trusted, or data are lacking


class Alarm(StrEnum):
    """What nobody publishes to 1%, but what spoils a run when it is large."""

    EVENTS = auto()
    CHANGE = auto()
    SCATTER = auto()
    STOPPED = auto()


@dataclass
class Covers:
    """What was studied, as far as that is known."""

    width: int | None  # the sectors' narrowest side, in unit cells
    time: float | None  # the last
    widths: tuple[int, ...]  # that sector's sides, along each axis that is cut

    @classmethod
    def of(cls, rows: pd.DataFrame, criterion: Criterion) -> Self:
        if program := criterion.program:
            time: float | None = round_down(rows[END].min(), 3)
            widths = program.widths
        else:
            points = rows["point"].unique() if "cell_width" in rows else ()
            partitions = (Point.from_json(point).partition for point in points)
            every = (tuple(own.narrowest[axis] for axis in own.cut_axes) for own in partitions)
            widths, time = min(filter(None, every), key=sorted, default=()), criterion.sampling.time
        return cls(min(widths, default=None), time, widths)


@dataclass
class Check:
    """One observable at one time."""

    observable: str
    time: float | None  # in a transient
    bias: float
    ci_low: float
    ci_high: float
    serial: float
    scatter: float
    limit: float  # in the observable's units


@dataclass
class AlarmCheck(Check):
    size: float  # the bias over the events or over the change, or the ratio of the scatters


@dataclass
class StepVerdict(Check):
    """A step's judgement, with the check that tells most against it."""

    point: str
    step: Any  # the value of dt or nstop, or the name of a folder of runs
    dt: float
    longest_dt: float
    synchronisations: float  # per unit time
    chains: int
    serial_chains: int
    seconds: float | None  # of one core, for one run of a program
    stopped: float  # the share of the runs that were absorbed or frozen, or ended early
    serial_stopped: float
    judgement: Judgement
    is_past_limit: bool  # that check is, and not only an alarm is raised
    flag: str  # why that check's interval cannot be trusted, if so
    is_solved: bool  # no runs were needed
    is_cut: bool  # the run is over in one step, which is cut to it
    not_judged: dict[str, list[float]]  # the times of each observable that have no data
    reference_lacks: bool  # all of those data
    with_data: dict[str, Any]  # a narrower `observable` or `during` that has them all, if any
    never_varied: list[str]
    alarms: list[Alarm]
    alarm_checks: dict[Alarm, AlarmCheck]
    not_asked: list[Check]  # other observables or times that are beyond, the worst first
    # Of an undecided check:
    is_blurred: bool = False  # most of its interval is not noise, so more runs will not narrow it
    is_near: bool = False  # too near the limit to be worth deciding
    is_biased: bool = False  # what keeps it undecided is a bias, and not noise alone
    more_samples: float | None = None  # the factor that would decide, if it can be told
    may_need_more: bool = False  # the factor is a least one

    @property
    def is_proved(self) -> bool:
        return self.judgement == Judgement.PROVED

    @property
    def is_safe(self) -> bool:
        return self.judgement in (Judgement.PROVED, Judgement.WITHIN)

    @property
    def runs(self) -> int:
        return min(self.chains, self.serial_chains)

    @property
    def has_few_runs(self) -> bool:
        """Whether it is within by so few that a rare event may have gone unseen."""
        return self.judgement == Judgement.WITHIN and not self.is_solved and self.runs < FEWEST_RUNS


def worst(steps: list[StepVerdict]) -> StepVerdict:
    """Of one step on several numbers of ranks, the finding that tells most against it."""

    def badness(step: StepVerdict) -> tuple[float, ...]:
        share = max(-step.ci_low, step.ci_high) / step.limit if step.limit else 0.0
        return step.judgement == Judgement.BEYOND, bool(step.not_judged), not step.is_safe, share

    return max(steps, key=badness)


@dataclass
class SetUpVerdict(SpparksAdvice):
    setup: dict[str, Any]
    ranks: list[int]  # the script's numbers of ranks that it stands for
    conflict: str
    keeps_stationary_law: bool
    steps: list[StepVerdict] = field(default_factory=list)
    chosen: StepVerdict | None = None
    synchronisations_per_time: float | None = None


Team = list[SetUpVerdict]  # they must share one step: a set-up on all numbers of ranks


def by_step(team: Team) -> list[list[StepVerdict]]:
    """For each step that all these set-ups have, in rising order, what each found."""
    found: dict[float, list[StepVerdict]] = {}
    for step in (step for option in team for step in option.steps):
        found.setdefault(step.step, []).append(step)
    return [found[step] for step in sorted(found) if len(found[step]) == len(team)]


@dataclass
class SystemVerdict:
    """The verdict on one physical system."""

    system: dict[str, Any]
    observables: list[str]
    during: tuple[float, float] | None
    step_key: str  # dt or nstop
    teams: list[Team]  # the best first; without advice, the most promising
    first_team: Team  # that of the study's first set-up, which is the user's present one
    advised: StepVerdict | None
    present: StepVerdict | None
    grains_left: float | None  # in a box that is smaller than the user's, if they are few
    covers: Covers

    @property
    def options(self) -> list[SetUpVerdict]:
        return [option for team in self.teams for option in team]

    @property
    def steps(self) -> list[StepVerdict]:
        """Those of the best team, in rising order."""
        return list(map(worst, by_step(self.teams[0])))
