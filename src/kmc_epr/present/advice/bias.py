"""The largest studied step whose bias in one observable is shown to be within a limit."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from math import inf, isfinite
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.estimates.limit import Limit
from kmc_epr.methods.observables import is_headline, observable_named
from kmc_epr.present.advice.ranking import setups_by_system
from kmc_epr.present.advice.spparks import SpparksAdvice
from kmc_epr.results.tables import (
    STEP,
    bias_and_reference,
    curve_parts,
    curves_table,
    estimates_table,
    groups,
    is_compared,
    is_transient,
    step_axis,
)
from kmc_epr.study.names import BIAS, CHAINS, END
from kmc_epr.study.point import Point

# A run can be expected to decide, four times in five, if the limit is so many of its half-widths
# from the bias.
DECISIVE_WIDTHS = 1.65
CLOSEST = 0.25  # as a share of the limit: a bias nearer to it than this may never be decided


class Judgement(StrEnum):
    PROVED = auto()  # a symmetry leaves no bias
    WITHIN = auto()
    BEYOND = auto()
    UNDECIDED = auto()  # the interval straddles the limit, or cannot be trusted


@dataclass
class Excess:
    """Where a transient's bias is most clearly beyond the limit, before its end."""

    time: float
    bias: float
    serial: float


@dataclass
class StepBias:
    step: float  # the value of dt or nstop
    dt: float
    time: float | None  # the end of a transient
    bias: float
    ci_low: float
    ci_high: float
    serial: float
    chains: int
    judgement: Judgement
    flag: str  # why the interval cannot be trusted, if so
    more_samples: float | None = None  # the factor that would decide, if it can be told
    may_need_more: bool = False  # the factor is a least one
    earlier: Excess | None = None
    within_until: float | None = None  # every sample time up to this is shown to be within
    within_throughout: bool = False  # and so are all later ones, the end included
    # Other observables whose bias is beyond the same percentage, with that bias as a share.
    others_beyond: dict[str, float] = field(default_factory=dict)

    @property
    def is_proved(self) -> bool:
        return self.judgement == Judgement.PROVED


@dataclass
class BiasOption(SpparksAdvice):
    setup: dict[str, Any]
    conflict: str
    keeps_stationary_law: bool
    steps: list[StepBias] = field(default_factory=list)
    chosen: StepBias | None = None
    synchronisations_per_time: float | None = None


@dataclass
class BiasRanking:
    """The options for one physical system, best first."""

    system: dict[str, Any]
    observable: str
    step_key: str  # dt or nstop
    options: list[BiasOption]
    first: BiasOption  # the study's first set-up


def _judge(bias: dict[str, Any], serial: dict[str, Any], limit: Limit) -> Judgement:
    """Judges a bias; the doubt about the serial value counts against either claim."""
    if bias["status"] == Status.ZERO:
        return Judgement.PROVED
    if bias["flag"]:
        return Judgement.UNDECIDED
    doubt = serial["ci_high"] - serial["value"]
    half_width = bias["ci_high"] - bias["value"]
    if abs(bias["value"]) + half_width <= limit.amount(max(abs(serial["value"]) - doubt, 0)):
        return Judgement.WITHIN
    if abs(bias["value"]) - half_width > limit.amount(abs(serial["value"]) + doubt):
        return Judgement.BEYOND
    return Judgement.UNDECIDED


def _step_bias(bias: dict[str, Any], serial: dict[str, Any], limit: Limit) -> StepBias:
    flag = Status.UNOBSERVED.value if bias["status"] == Status.UNOBSERVED else bias["flag"]
    found = StepBias(
        bias[STEP], bias["dt"], bias.get(END), bias["value"], bias["ci_low"], bias["ci_high"],
        serial["value"], bias[CHAINS], _judge(bias, serial, limit), flag,
    )  # fmt: skip
    if found.is_proved and serial["flag"] == NOT_EQUILIBRATED:
        found.flag = NOT_EQUILIBRATED
    if found.judgement == Judgement.UNDECIDED and flag != NOT_EQUILIBRATED:
        _count_samples(found, limit.amount(found.serial))
    return found


def _count_samples(found: StepBias, amount: float) -> None:
    """Notes the samples that would decide, if the bias is as measured, or 0 where that may be."""
    half_width = found.ci_high - found.bias
    if not (isfinite(half_width) and amount):
        return
    size = 0.0 if found.ci_low <= 0 <= found.ci_high else abs(found.bias)
    gap = max(abs(amount - size), CLOSEST * amount)
    found.may_need_more = not size or gap == CLOSEST * amount
    found.more_samples = max((DECISIVE_WIDTHS * half_width / gap) ** 2, 2)


def _read_course(found: StepBias, course: pd.DataFrame, limit: Limit) -> None:
    """Notes what a transient shows before its end."""
    course = course.drop_duplicates(["curve.part", "curve.x"]).set_index("curve.x")
    _, serial, bias = curve_parts(course)
    # Both processes start from one law, and the extra early samples are there for the RER.
    times, interval = bias.index, np.diff(bias.index, prepend=0).max()
    if (bias := bias[(times >= interval * (1 - 1e-9)) & (times < times.max())]).empty:
        return
    size, half_width = bias["value"].abs(), bias["ci_high"] - bias["value"]
    amount = serial["value"][bias.index].map(limit.amount)
    is_within = ((size + half_width <= amount) & (half_width > 0)).cummin()
    found.within_throughout = bool(is_within.all()) and found.judgement == Judgement.WITHIN
    if is_within.any():
        found.within_until = float(is_within.index[is_within][-1])
    # One time out of many may stray by chance, so here the intervals hold at all times at once.
    at_once, at_one = special.stdtrit(found.chains - 1, [1 - 0.025 / len(bias), 0.975])
    least = ((size - half_width * at_once / at_one) / amount)[half_width > 0]
    if (least > 1).any():
        time = least.idxmax()
        found.earlier = Excess(time, bias["value"][time], serial["value"][time])


def _largest_shown(steps: list[StepBias], limit: Limit) -> StepBias | None:
    """The last safe step before one seems beyond the limit: a bias can change its sign later."""
    chosen = None
    for step in steps:
        if step.judgement in (Judgement.PROVED, Judgement.WITHIN):
            chosen = step
        elif abs(step.bias) > limit.amount(step.serial):
            break
    return chosen


def _by_quantity(rows: pd.DataFrame) -> dict[str, dict[str, Any]]:
    return {row["quantity"]: row for row in rows.to_dict("records")}


def _option(
    setup: dict[str, Any], rows: pd.DataFrame, name: str, course: pd.DataFrame | None, limit: Limit
) -> BiasOption:
    """Judges the observable `name`, from the rows of all of a set-up's observables."""
    first = rows.iloc[0]
    option = BiasOption(setup, first["conflict"], bool(first["keeps_stationary_law"]))
    for _, at_step in groups(rows, [STEP]):
        biases, serials = map(_by_quantity, bias_and_reference(at_step))
        option.steps.append(found := _step_bias(biases[name], serials[name], limit))
        if course is not None and not found.flag and not found.is_proved:
            _read_course(found, course[course["point"] == biases[name]["point"]], limit)
        for other in filter(is_headline, biases if limit.is_relative else ()):
            is_beyond = _judge(biases[other], serials[other], limit) == Judgement.BEYOND
            if is_beyond and other != name and serials[other]["value"]:
                found.others_beyond[other] = biases[other]["value"] / abs(serials[other]["value"])
    if chosen := _largest_shown(option.steps, limit):
        option.chosen = chosen
        option.synchronisations_per_time = float(first["synchronisations_per_step"] / chosen.dt)
        if "largest_rate" in first:  # only our simulator's points say what SPPARKS would run
            point = Point.from_json(first["point"])
            option.advise_spparks(point, chosen.step, first["largest_rate"])
    return option


def _rank(option: BiasOption) -> tuple[float, ...]:
    if not option.chosen:
        return (inf, bool(option.conflict))
    cost = np.nan_to_num(option.synchronisations_per_time or inf, nan=inf)
    return (bool(option.conflict), not option.chosen.is_proved, cost)


def rank_by_bias(summary: xr.Dataset, observable: str, limit: Limit) -> list[BiasRanking]:
    table = estimates_table(summary)
    if not (measured := list(bias_and_reference(table)[0]["quantity"].unique())):
        raise KmcEprError(
            f"these results have no bias; add `{BIAS}` to the study's methods, with a "
            "scheme other than serial, and run it again"
        )
    name, course = observable_named(observable, measured), None
    if is_transient(summary):
        course = curves_table(summary.sel({"course.observable": [name]}), "course")
    table = table[is_compared(table)]
    table = table[table["point"].isin(table.loc[table["quantity"] == name, "point"])]
    rankings = []
    for system, setups in setups_by_system(summary, table):
        options = [_option(setup, rows, name, course, limit) for setup, rows in setups]
        ranked = sorted(options, key=_rank)
        rankings.append(BiasRanking(system, name, step_axis(summary), ranked, first=options[0]))
    return rankings
