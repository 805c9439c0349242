"""From the checks to the largest studied step that is shown to be safe, as are all smaller ones."""

from math import inf, isfinite
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NO_DATA, NOT_EQUILIBRATED, Status
from kmc_epr.formats.run_table import CLUSTERS
from kmc_epr.formats.script.stepping import read_sector
from kmc_epr.methods.observables import ENERGY, is_headline
from kmc_epr.study import names
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.point import Point
from kmc_epr.study.programs.program import Splitting
from kmc_epr.study.programs.spparks import sector_command
from kmc_epr.summary.tables import STEP, points_table, step_axis
from kmc_epr.verdict.checks import Question, checks_of
from kmc_epr.verdict.record import (
    FEWEST_GRAINS,
    Alarm,
    AlarmCheck,
    Check,
    Covers,
    Judgement,
    SetUpVerdict,
    StepVerdict,
    SystemVerdict,
    Team,
    by_step,
    worst,
)
from kmc_epr.verdict.setups import ranks_of, setups_by_system

Checks = SimpleNamespace  # those of one step: each variable of checks.py, flat over its checks

# A run can be expected to decide, four times in five, if the limit is so many of its half-widths
# from the bias.
DECISIVE_WIDTHS = 1.65
CLOSEST = 0.25  # as a share of the limit: a bias nearer to it than this is not worth deciding
SHARP = 0.3  # a half-width, likewise
OTHER_PHASE = 0.5  # so many fewer of the runs stop than unsplit ones


def _largest(values: Array, among: Array) -> int:
    return int(np.flatnonzero(among)[np.argmax(np.nan_to_num(values[among], nan=-inf))])


def _check(checks: Checks, at: int) -> Check:
    bias, half_width = float(checks.bias[at]), float(checks.half_width[at])
    time = None if np.isnan(checks.time[at]) else float(checks.time[at])
    others = (float(values[at]) for values in (checks.serial, checks.scatter, checks.limit))
    return Check(checks.observable[at], time, bias, bias - half_width, bias + half_width, *others)


def _most_telling(checks: Checks, among: Array) -> int:
    """The check that is furthest beyond the limit, or else furthest from being within it."""
    for judgement, size in (
        (Judgement.BEYOND, checks.least),
        (Judgement.UNDECIDED, checks.most),
        (Judgement.WITHIN, checks.most),
    ):
        if (those := among & (checks.judgement == judgement)).any():
            return _largest(size / checks.limit, those)
    return _largest(checks.half_width, among)  # what is conserved has no noise


def _alarm_checks(checks: Checks) -> dict[Alarm, AlarmCheck]:
    sizes = {
        Alarm.EVENTS: lambda: checks.bias / abs(checks.serial),
        Alarm.CHANGE: lambda: abs(checks.bias) / checks.change,
        Alarm.SCATTER: lambda: np.sqrt(checks.variance / checks.serial_variance),
    }
    found = {}
    for alarm, size in sizes.items():
        if (excess := getattr(checks, f"{alarm}_alarm", np.zeros(1)) > 1).any():
            at = _largest(getattr(checks, f"{alarm}_alarm"), excess)
            found[alarm] = AlarmCheck(**vars(_check(checks, at)), size=float(size()[at]))
    return found


def _stops_otherwise(facts: dict[str, Any], criterion: Criterion) -> bool:
    """By Fisher's exact test: whether more runs stop than unsplit ones do, or far fewer freeze."""
    runs, unsplit = facts[names.CHAINS], facts[names.REFERENCE_CHAINS]
    share, unsplit_share = facts[names.STOPPED], facts[names.REFERENCE_STOPPED]
    if unsplit_share - share > OTHER_PHASE and not criterion.program:
        runs, share, unsplit, unsplit_share = unsplit, unsplit_share, runs, share
    if not (share > unsplit_share and runs and unsplit):
        return False

    from scipy import stats  # that takes a while, and is seldom needed

    stopped, of_unsplit = round(share * runs), round(unsplit_share * unsplit)
    table = [[stopped, runs - stopped], [of_unsplit, unsplit - of_unsplit]]
    return stats.fisher_exact(table, "greater").pvalue < 2 * criterion.sampling.tail


def _with_data(checks: Checks, lacking: Array) -> dict[str, Any]:
    """The nearest question that has all its data."""
    asked = checks.is_asked
    whole = [
        n for n in dict.fromkeys(checks.observable[asked]) if n not in checks.observable[lacking]
    ]
    if whole:
        return {"observable": whole}
    times, lost = checks.time[asked], checks.time[lacking]
    times = max(times[times < lost.min()], times[times > lost.max()], key=len)
    return {"during": [float(times.min()), float(times.max())]} if len(times) else {}


def _not_asked(checks: Checks, question: Question, criterion: Criterion) -> list[Check]:
    """The worst of each observable that is beyond where the question does not look."""
    is_beyond = (checks.judgement == Judgement.BEYOND) & ~checks.is_asked
    found = []
    for name in dict.fromkeys(checks.observable[is_beyond]):
        those = is_beyond & (checks.observable == name)
        if name not in question.observables:  # an amount is in other units
            is_alike = criterion.limit.is_relative and is_headline(name)
            those &= checks.is_during & (checks.serial != 0)
            those &= is_alike and name not in question.set_aside
        found += [_check(checks, _most_telling(checks, those))] if those.any() else []
    return sorted(found, key=lambda finding: -abs(finding.bias) / (finding.limit or inf))


def _weigh_undecided(step: StepVerdict, checks: Checks, judged: Array, shown: int) -> None:
    """Notes how near the limit it is, and the samples that would decide."""
    size, half_width, most = (
        abs(values[judged]) / checks.limit[judged]
        for values in (checks.bias, checks.half_width, checks.most)
    )
    error = half_width / 2
    # To stop early errs on the safe side, so a fairly good estimate is taken at its word.
    seems_near = size - np.where(half_width > SHARP, error, 0) > 1 - CLOSEST
    step.is_near = bool(seems_near.any() and np.nanmax(size + error) < 1 + CLOSEST)
    step.is_biased = bool(((size - half_width > CLOSEST) & (most - size < 1)).any())
    half_width = step.ci_high - step.bias
    if hasattr(checks, "margin"):  # there is a course
        step.is_blurred = bool(2 * checks.margin[shown] > half_width)
    if isfinite(half_width) and step.limit and step.flag != NOT_EQUILIBRATED:
        # If the bias is as measured, or 0 where that may be.
        size = 0.0 if step.ci_low <= 0 <= step.ci_high else abs(step.bias)
        gap = max(abs(step.limit - size), CLOSEST * step.limit)
        step.may_need_more = not size or gap == CLOSEST * step.limit
        step.more_samples = max((DECISIVE_WIDTHS * half_width / gap) ** 2, 2)


def _step_verdict(
    checks: Checks, facts: dict[str, Any], question: Question, criterion: Criterion
) -> StepVerdict:
    lacking = checks.is_asked & (checks.flag == NO_DATA)
    judged = checks.is_asked & ~lacking
    # What never varied agrees in all its digits, but is no evidence that anything else does.
    varied = judged & ~checks.is_constant
    never_varied = set(checks.observable[judged]) - set(checks.observable[varied])
    if (varied & (checks.status != Status.ZERO)).any():
        judged = varied
    else:
        never_varied = set()
    shown = _most_telling(checks, judged if judged.any() else lacking)

    alarm_checks = _alarm_checks(checks)
    alarms, judgement = [*alarm_checks], Judgement(checks.judgement[shown])
    is_free = judgement == Judgement.PROVED
    alarms += [Alarm.STOPPED] if not is_free and _stops_otherwise(facts, criterion) else []
    is_open = judgement == Judgement.UNDECIDED and judged.any()
    if alarms or (lacking.any() and judgement != Judgement.BEYOND):
        judgement = Judgement.BEYOND if alarms else Judgement.UNDECIDED
    dt, longest, costs = facts["dt"], facts[names.LONGEST_STEP], criterion.costs
    is_unobserved = checks.status[shown] == Status.UNOBSERVED
    step = StepVerdict(
        **vars(_check(checks, shown)),
        point=facts["point"],
        step=facts[STEP] if isinstance(facts[STEP], str) else float(facts[STEP]),
        dt=dt,
        longest_dt=np.fmax(longest, dt),
        synchronisations=np.divide(facts["synchronisations_per_step"], dt),
        chains=int(facts[names.CHAINS]),
        serial_chains=int(facts[names.REFERENCE_CHAINS]),
        seconds=costs.by_point.get(facts["point"]) if criterion.program and costs else None,
        stopped=facts[names.STOPPED],
        serial_stopped=facts[names.REFERENCE_STOPPED],
        judgement=judgement,
        is_past_limit=bool(checks.judgement[shown] == Judgement.BEYOND),
        flag=Status.UNOBSERVED.value if is_unobserved else checks.flag[shown],
        is_solved=bool((checks.is_solved[checks.is_asked] == 1).all()),
        is_cut=bool(isfinite(longest) and dt >= facts.get(names.END, inf)),
        not_judged={
            name: checks.time[lacking & (checks.observable == name)].tolist()
            for name in dict.fromkeys(checks.observable[lacking])
        },
        reference_lacks=bool(lacking.any() and np.isnan(checks.serial[lacking]).all()),
        with_data=_with_data(checks, lacking) if lacking.any() else {},
        never_varied=sorted(never_varied),
        alarms=alarms,
        alarm_checks=alarm_checks,
        not_asked=_not_asked(checks, question, criterion),
    )
    if is_open and not alarms:
        _weigh_undecided(step, checks, judged, shown)
    return step


def _choose(team: Team, rows: pd.DataFrame, key: str, criterion: Criterion) -> None:
    """To take the largest of several passing steps would be to try several times."""
    chosen: list[StepVerdict] = []
    for steps in by_step(team):
        if not all(step.is_safe for step in steps):
            break
        chosen = steps
    for option, step in zip(team, chosen, strict=False):
        option.chosen, option.synchronisations_per_time = step, step.synchronisations
        if "largest_rate" in rows:
            point = Point.from_json(step.point)
            option.advise_spparks(point, step.step, rows["largest_rate"].iloc[0])
        elif criterion.program and (word := criterion.program.sector_word):
            option.spparks = sector_command(word, Splitting(1, key, step.step))


def _rank(team: Team) -> tuple[float, ...]:
    if not (step := team[0].chosen):
        step = worst(by_step(team)[0])
        is_lost = step.judgement == Judgement.BEYOND
        return (inf, is_lost, np.nan_to_num(step.more_samples or abs(step.bias), nan=inf))
    is_free = step.is_proved and team[0].keeps_stationary_law
    return (bool(team[0].conflict), not is_free, np.nan_to_num(step.synchronisations))


def _of_folders(teams: list[Team], commands: dict[str, str]) -> StepVerdict | None:
    """Where the logs show the steps: the largest that is within, as are all smaller ones."""
    steps = [team[0].steps[0] for team in teams]
    known = [read_sector(commands[s.step].split()[1:]) for s in steps if commands[s.step]]
    sizes = [size for _, size in filter(None, known)]
    if len(sizes) < len(steps) or len({key for key, _ in filter(None, known)}) > 1:
        return None
    failing = [size for size, step in zip(sizes, steps, strict=True) if not step.is_safe]
    safe = [pair for pair in zip(sizes, steps, strict=True) if all(pair[0] < f for f in failing)]
    return max(safe, key=lambda pair: pair[0])[1] if safe else None


def _grains_left(checks: Checks, point: str, criterion: Criterion) -> float | None:
    """The number in the unsplit runs at their end, if it is so few that the box limits them."""
    if not (criterion.script and criterion.script.sites):
        return None
    exists = (checks.status != "") & np.isfinite(checks.serial)
    last = dict(zip(checks.observable[exists], checks.serial[exists], strict=True))
    if criterion.program:
        count = last.get(CLUSTERS, inf)
    elif "grain_size" in last:
        count = Point.from_json(point).lattice.sites / last["grain_size"]
    else:
        # A line of bonds meets a wall once in so many. Heat adds walls, and so domains.
        lattice = Point.from_json(point).lattice
        width = lattice.unit_cell.coordination / max(last[ENERGY], 1e-9)
        count = lattice.sites / width**lattice.dimension
    return max(count, 1.0) if count < FEWEST_GRAINS else None


@np.errstate(divide="ignore", invalid="ignore")
def judge(summary: xr.Dataset, criterion: Criterion) -> list[SystemVerdict]:
    """The verdict on each physical system of a summary."""
    (laid_out, question), key = checks_of(summary, criterion), step_axis(summary)
    every = laid_out.assign(name=laid_out["observable"].broadcast_like(laid_out["bias"]))
    flat = {name: every[name].to_numpy().reshape(every.sizes["point"], -1) for name in every}
    flat["observable"] = flat.pop("name")

    def checks_at(point: int) -> Checks:
        return Checks(**{str(name): values[point] for name, values in flat.items()})

    verdicts, points = [], points_table(summary)[flat["is_asked"].any(axis=1)]
    for system, setups in setups_by_system(summary, points):
        teams: dict[object, Team] = {}
        for number, (setup, rows) in enumerate(setups):
            ranks = ranks_of(rows, criterion)
            if names.RANKS in setup:  # a program's stand-in box may serve several
                ranks = sorted(criterion.script.ranks if criterion.script else ())
                ranks = ranks or [setup[names.RANKS]]
            keeps_law = bool(rows["keeps_stationary_law"].all())
            option = SetUpVerdict(setup, ranks, rows["conflict"].iloc[0], keeps_law)
            for at, facts in rows.sort_values(STEP, kind="stable").to_dict("index").items():
                option.steps.append(_step_verdict(checks_at(at), facts, question, criterion))
            but_for_ranks = tuple(setup[k] for k in setup if k not in ("width", names.RANKS))
            teams.setdefault(but_for_ranks if ranks else number, []).append(option)
        rows, first = setups[0][1], next(iter(teams.values()))
        for team in teams.values():
            _choose(team, rows, key, criterion)
        ranked = sorted(teams.values(), key=_rank)
        chosen = [option.chosen for option in ranked[0] if option.chosen]
        advised = worst(chosen) if chosen else None
        if criterion.program and criterion.program.folders:
            advised = _of_folders(ranked, criterion.program.folders)
        steps = map(worst, by_step(first))
        present = next((step for step in steps if step.step == criterion.current_step), None)
        grains = _grains_left(checks_at(rows.index[0]), rows["point"].iloc[0], criterion)
        asked = (question.observables, question.during, key)
        covers = Covers.of(pd.concat(own for _, own in setups), criterion)
        verdicts.append(
            SystemVerdict(system, *asked, ranked, first, advised, present, grains, covers)
        )
    return verdicts
