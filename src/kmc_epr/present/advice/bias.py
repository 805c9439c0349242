"""The largest studied step whose bias is shown to be within the limit, as are all smaller ones."""

from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.methods.observables import is_headline
from kmc_epr.present.advice import checks as c
from kmc_epr.present.advice.checks import Judgement, checks_of
from kmc_epr.present.advice.setups import ranks_of, setups_by_system
from kmc_epr.present.advice.shrunken_box import grains_left
from kmc_epr.present.advice.spparks import SpparksAdvice
from kmc_epr.programs.program import Splitting
from kmc_epr.programs.spparks import sector_command
from kmc_epr.results.tables import STEP, groups, step_axis
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import (
    CHAINS,
    LONGEST_STEP,
    RANKS,
    REFERENCE_CHAINS,
    REFERENCE_STOPPED,
    STOPPED,
)
from kmc_epr.study.point import Point

# A run can be expected to decide, four times in five, if the limit is so many of its half-widths
# from the bias.
DECISIVE_WIDTHS = 1.65
CLOSEST = 0.25  # as a share of the limit: a bias nearer to it than this is not worth deciding
SHARP = 0.3  # a half-width, likewise
OTHER_PHASE, FEWEST_STOPPED = 0.5, 4  # a difference in the share of stopped chains, of so many


@dataclass
class Excess:
    """Where a transient's bias is most clearly beyond the limit, at a time that is not judged."""

    time: float
    bias: float
    serial: float
    observable: str


@dataclass
class StepBias:
    """A step's judgement, with the numbers of the check that tells most. They go into the JSON."""

    point: str
    step: Any  # the value of dt or nstop, or the name of a folder of runs
    dt: float
    longest_dt: float
    synchronisations: float  # per unit time
    observable: str
    time: float | None  # in a transient
    bias: float
    ci_low: float
    ci_high: float
    serial: float
    scatter: float
    limit: float  # in the observable's units
    chains: int
    serial_chains: int
    stopped: float  # the share of the chains that ended absorbed or frozen
    serial_stopped: float
    judgement: Judgement
    flag: str  # why the interval cannot be trusted, if so
    is_cut: bool  # the run is over in one step, which is cut to it
    is_blurred: bool = False  # most of its interval is not noise, so more runs will not narrow it
    is_near: bool = False  # too near the limit to be worth deciding
    is_biased: bool = False  # what keeps it undecided is a bias, and not noise alone
    more_samples: float | None = None  # the factor that would decide, if it can be told
    may_need_more: bool = False  # the factor is a least one
    earlier: Excess | None = None
    judged_until: float | None = None  # the last time that is judged
    within_until: float | None = None  # every sample time up to this is shown to be within
    within_throughout: bool = False  # and so are all later ones, the end included
    # Other observables whose bias is beyond the same percentage, with that bias as a share.
    others_beyond: dict[str, float] = field(default_factory=dict)
    never_varied: list[str] = field(default_factory=list)  # and so are not judged

    @property
    def is_proved(self) -> bool:
        return self.judgement == Judgement.PROVED

    @property
    def is_safe(self) -> bool:
        return self.judgement in (Judgement.PROVED, Judgement.WITHIN)

    @property
    def changes_phase(self) -> bool:
        is_sampled = min(self.chains, self.serial_chains) >= FEWEST_STOPPED
        return is_sampled and abs(self.stopped - self.serial_stopped) > OTHER_PHASE


@dataclass
class BiasOption(SpparksAdvice):
    setup: dict[str, Any]
    ranks: list[int]  # the script's numbers of ranks that it stands for
    conflict: str
    keeps_stationary_law: bool
    steps: list[StepBias] = field(default_factory=list)
    chosen: StepBias | None = None
    synchronisations_per_time: float | None = None


@dataclass
class BiasRanking:
    """The options for one physical system, best first."""

    system: dict[str, Any]
    observables: list[str]
    step_key: str  # dt or nstop
    teams: list[list[BiasOption]]  # each must share one step: a set-up on all numbers of ranks
    present: list[BiasOption]  # the team of the study's first set-up
    grains_left: float | None  # in a box that is smaller than the user's

    @property
    def options(self) -> list[BiasOption]:
        return [option for team in self.teams for option in team]


def by_step(team: list[BiasOption]) -> list[list[StepBias]]:
    """For each step that all these options have, in rising order, what each found."""
    found: dict[float, list[StepBias]] = {}
    for step in (step for option in team for step in option.steps):
        found.setdefault(step.step, []).append(step)
    return [found[step] for step in sorted(found) if len(found[step]) == len(team)]


def _most_telling(asked: pd.DataFrame) -> pd.Series:
    """The check that is furthest beyond the limit, or else furthest from being within it."""
    for judgement, column in (
        (Judgement.BEYOND, c.LEAST),
        (Judgement.UNDECIDED, c.MOST),
        (Judgement.WITHIN, c.MOST),
    ):
        if len(rows := asked[asked[c.JUDGEMENT] == judgement]):
            return rows.iloc[np.argmax(rows[column].fillna(-1))]
    return asked.iloc[np.argmax(asked[c.HALF])]  # what is conserved has no noise


def _weigh_undecided(found: StepBias, asked: pd.DataFrame) -> None:
    """Notes how near the limit it is, and the samples that would decide."""
    size, half_width = (asked[name].abs() / asked[c.LIMIT] for name in (c.SIZE, c.HALF))
    error = half_width / 2
    # To stop early errs on the safe side, so a fairly good estimate is taken at its word.
    seems_near = size - error.where(half_width > SHARP, 0) > 1 - CLOSEST
    found.is_near = seems_near.any() and (size + error).max() < 1 + CLOSEST
    found.is_biased = bool(((size - half_width > CLOSEST) & (asked[c.NOISE] < 1)).any())
    half_width = found.ci_high - found.bias
    if isfinite(half_width) and found.limit and found.flag != NOT_EQUILIBRATED:
        # If the bias is as measured, or 0 where that may be.
        size = 0.0 if found.ci_low <= 0 <= found.ci_high else abs(found.bias)
        gap = max(abs(found.limit - size), CLOSEST * found.limit)
        found.may_need_more = not size or gap == CLOSEST * found.limit
        found.more_samples = max((DECISIVE_WIDTHS * half_width / gap) ** 2, 2)


def _look_around(found: StepBias, checks: pd.DataFrame, names: list[str], by_share: bool) -> None:
    """Notes what the times and observables that are not asked for show."""
    is_named, is_beyond = checks["quantity"].isin(names), checks[c.JUDGEMENT] == Judgement.BEYOND
    for _, other in checks[~is_named & is_beyond & by_share].iterrows():
        if is_headline(other["quantity"]) and other[c.SERIAL]:
            found.others_beyond[other["quantity"]] = other[c.SIZE] / abs(other[c.SERIAL])
    if len(excess := checks[is_named & is_beyond & ~checks[c.IS_ASKED]]):
        worst = _most_telling(excess)
        found.earlier = Excess(worst[c.TIME], worst[c.SIZE], worst[c.SERIAL], worst["quantity"])
    is_safe = checks[c.JUDGEMENT].isin([Judgement.WITHIN, Judgement.PROVED])
    so_far = is_safe[is_named].groupby(checks[c.TIME]).all().cummin()
    found.within_throughout = len(so_far) > 1 and bool(so_far.all())
    if (earlier := so_far.iloc[:-1]).any():
        found.within_until = float(earlier.index[earlier][-1])


def _step_bias(checks: pd.DataFrame, names: list[str], criterion: Criterion) -> StepBias:
    asked = checks[checks[c.IS_ASKED]]
    is_constant = (asked["status"] == Status.UNOBSERVED) & (asked[c.SIZE] == 0)
    has_evidence = (~is_constant & (asked["status"] != Status.ZERO)).any()
    judged = asked[~is_constant] if has_evidence else asked
    row = _most_telling(judged)
    time, dt = None if np.isnan(row[c.TIME]) else row[c.TIME], row["dt"]
    found = StepBias(
        point=row["point"],
        step=row[STEP] if isinstance(row[STEP], str) else float(row[STEP]),
        dt=dt,
        longest_dt=np.fmax(row[LONGEST_STEP], dt),
        synchronisations=row["synchronisations_per_step"] / dt,
        observable=row["quantity"],
        time=time,
        bias=row[c.SIZE],
        ci_low=row[c.SIZE] - row[c.HALF],
        ci_high=row[c.SIZE] + row[c.HALF],
        serial=row[c.SERIAL],
        scatter=row[c.SCATTER],
        limit=row[c.LIMIT],
        chains=int(row[CHAINS]),
        serial_chains=int(row[REFERENCE_CHAINS]),
        stopped=row[STOPPED],
        serial_stopped=row[REFERENCE_STOPPED],
        judgement=Judgement(row[c.JUDGEMENT]),
        flag=Status.UNOBSERVED.value if row["status"] == Status.UNOBSERVED else row["flag"],
        is_cut=bool(isfinite(row[LONGEST_STEP]) and dt >= checks[c.TIME].max()),
        judged_until=time and asked[c.TIME].max(),
        never_varied=sorted(set(asked["quantity"]) - set(judged["quantity"])),
    )
    if found.changes_phase and not found.is_proved:
        found.judgement = Judgement.BEYOND
    if found.judgement == Judgement.UNDECIDED:
        _weigh_undecided(found, judged)
    _look_around(found, checks, names, criterion.limit.is_relative)
    return found


def _option(
    setup: dict[str, Any], rows: pd.DataFrame, names: list[str], criterion: Criterion
) -> BiasOption:
    first, at_steps = rows.iloc[0], groups(rows.sort_values(STEP, kind="stable"), [STEP])
    return BiasOption(
        setup,
        [setup[RANKS]] if RANKS in setup else ranks_of(rows, criterion),
        first["conflict"],
        bool(rows["keeps_stationary_law"].all()),
        [_step_bias(checks, names, criterion) for _, checks in at_steps],
    )


def _mark_blurred(option: BiasOption, summary: xr.Dataset) -> None:
    """Notes where the noise of the two means is the lesser part of the bias's interval."""
    for step in (step for step in option.steps if step.judgement == Judgement.UNDECIDED):
        here = summary["point"].to_numpy() == step.point
        (course,) = summary["course.value"].sel({"course.observable": step.observable}).values[here]
        then = np.nanargmin(abs(summary["course.x"].values[here] - step.time))
        value, _, high = course[..., then].T
        split, serial, bias = high - value
        step.is_blurred = bool(0 < 2 * np.hypot(split, serial) < bias < inf)


def _choose(team: list[BiasOption]) -> None:
    """To take the largest of several passing steps would be to try several times."""
    chosen = None
    for steps in by_step(team):
        if not all(step.is_safe for step in steps):
            break
        chosen = steps
    for option, step in zip(team, chosen or (), strict=False):
        option.chosen = step
        option.synchronisations_per_time = step.synchronisations


def _add_command(option: BiasOption, rows: pd.DataFrame, key: str, criterion: Criterion) -> None:
    """Says what SPPARKS should run, where the points or the program tell."""
    if not (step := option.chosen):
        return
    if "largest_rate" in rows:
        option.advise_spparks(Point.from_json(step.point), step.step, rows["largest_rate"].iloc[0])
    elif criterion.program and (word := criterion.program.sector_word):
        option.spparks = sector_command(word, Splitting(1, key, step.step))


def _rank(team: list[BiasOption]) -> tuple[float, ...]:
    option = team[0]
    if not option.chosen:
        return (inf, bool(option.conflict))
    is_free = option.chosen.is_proved and option.keeps_stationary_law
    return (bool(option.conflict), not is_free, np.nan_to_num(option.chosen.synchronisations))


def rank_by_bias(summary: xr.Dataset, criterion: Criterion) -> list[BiasRanking]:
    (checks, names), rankings = checks_of(summary, criterion), []
    checks = checks[checks.groupby(summary.attrs["axes"])[c.IS_ASKED].transform("any")]
    for system, setups in setups_by_system(summary, checks):
        teams: dict[object, list[BiasOption]] = {}
        for number, (setup, rows) in enumerate(setups):
            option = _option(setup, rows, names, criterion)
            if criterion.program:
                _mark_blurred(option, summary)
            but_for_ranks = tuple(setup[key] for key in setup if key not in ("width", RANKS))
            teams.setdefault(but_for_ranks if option.ranks else number, []).append(option)
        rows = setups[0][1]
        for team in teams.values():
            _choose(team)
            for option in team:
                _add_command(option, rows, step_axis(summary), criterion)
        ranked, first = sorted(teams.values(), key=_rank), next(iter(teams.values()))
        grains = grains_left(rows, criterion)
        rankings.append(BiasRanking(system, names, step_axis(summary), ranked, first, grains))
    return rankings
