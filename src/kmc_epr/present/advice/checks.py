"""Holds each bias, of each observable at each time, to its limit.

A step is within the limit if all its checks are. That claim is false only if some check is truly
beyond, and that check's own interval guards it, so their number needs no correction. "Beyond,
somewhere" does need one. Both allow for looking again after each round; see docs/verdict.md.
"""

from enum import StrEnum, auto

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.methods.observables import observables_named
from kmc_epr.results.tables import (
    SOLVED_SERIAL,
    bias_and_reference,
    curve_parts,
    curves_table,
    estimates_table,
    is_transient,
    measures_bias,
    solved_biases,
    split_only,
)
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import BIAS, CHAINS, END, REFERENCE_CHAINS
from kmc_epr.study.timing import fault_in_times

FAR = 2  # a flagged bias is beyond the limit if an interval so many times as wide still is
ROUNDING = 1e-12  # of a solved correlation, which is a difference and may be 0
SAME_TIME = 1e-9
# The columns that a check adds to the facts of its point. No parameter's name has a dot.
TIME, SIZE, HALF, SERIAL, DOUBT = "c.time", "c.bias", "c.half_width", "c.serial", "c.doubt"
FREEDOM, SERIAL_FREEDOM, IS_LAST = "c.freedom", "c.serial_freedom", "c.is_last"
IS_ASKED, SCATTER, LIMIT, JUDGEMENT = "c.is_asked", "c.scatter", "c.limit", "c.judgement"
# The ends of the interval of the bias's size, over the limit, as they are judged.
LEAST, MOST = "c.least", "c.most"
NOISE = "c.noise"  # what MOST would be with no bias


class Judgement(StrEnum):
    PROVED = auto()  # a symmetry leaves no bias
    WITHIN = auto()
    BEYOND = auto()
    UNDECIDED = auto()  # the interval straddles the limit, or cannot be trusted


def _half_width(rows: pd.DataFrame) -> Array:
    return (rows["ci_high"] - rows["value"]).to_numpy()


def _numbers(bias: pd.DataFrame, serial: pd.DataFrame) -> pd.DataFrame:
    """Puts each bias beside its serial value. The rows of both tables run in step."""
    of_serial = {SERIAL: serial["value"].to_numpy(), DOUBT: _half_width(serial)}
    return bias.assign(**{SIZE: bias["value"], HALF: _half_width(bias)}, **of_serial)


def _scatter(checks: pd.DataFrame, criterion: Criterion) -> pd.Series:
    """The standard deviation between single unsplit runs, in the user's own box."""
    error = checks[DOUBT] / special.stdtrit(checks[SERIAL_FREEDOM], 0.975)
    scatter = (error * np.sqrt(checks[REFERENCE_CHAINS])).where(np.isfinite(error))
    if criterion.script and criterion.script.sites:
        return scatter * np.sqrt(checks["sites"] / criterion.script.sites)
    return scatter


def _last_checks(summary: xr.Dataset, criterion: Criterion) -> pd.DataFrame:
    """Checks the stationary means, or a transient's end. A solved bias replaces a sampled one."""
    table, keys = split_only(estimates_table(summary)), [*summary.attrs["axes"], "quantity"]
    bias, serial = bias_and_reference(table)
    checks = _numbers(bias, serial)
    for column, rows in ((FREEDOM, bias), (SERIAL_FREEDOM, serial)):  # as in estimates/
        samples = rows["ess"].to_numpy()
        checks[column] = np.fmax(samples - 1 if is_transient(summary) else samples / 3, 1)
    checks[SCATTER] = _scatter(checks, criterion)
    is_proved, is_drifting = checks["status"] == Status.ZERO, serial["flag"] == NOT_EQUILIBRATED
    checks.loc[is_proved & is_drifting.to_numpy(), "flag"] = NOT_EQUILIBRATED

    solved = solved_biases(table, summary.attrs["axes"])
    is_rounding = (solved["quantity"] == "correlation") & (solved["value"].abs() < ROUNDING)
    exactly = {SIZE: solved["value"].mask(is_rounding, 0), SERIAL: solved[SOLVED_SERIAL]}
    solved = solved.assign(**exactly, **{HALF: 0.0, DOUBT: 0.0, FREEDOM: 1.0})
    solved = solved.merge(checks[[*keys, SCATTER, SERIAL_FREEDOM]], how="left")
    both = pd.concat([rows for rows in (checks, solved) if len(rows)] or [checks])
    checks = both.drop_duplicates(keys, keep="last")
    return checks.assign(**{IS_LAST: True, TIME: checks.get(END, np.nan)})


def _earlier_checks(summary: xr.Dataset, last: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    keys = [*summary.attrs["axes"], "quantity"]
    names = [name for name in names if name in summary["course.observable"]]
    _, serial, bias = curve_parts(curves_table(summary.sel({"course.observable": names}), "course"))
    places = [*keys, "curve.x"]
    checks = _numbers(bias, bias[places].merge(serial, how="left"))
    # Both processes start from one law, so time 0 needs no check.
    checks = checks[(checks["curve.x"] > 0) & (checks["curve.x"] < checks[END])]
    is_proved = (last["status"] == Status.ZERO).to_numpy()
    checks = checks.merge(last.loc[~is_proved, keys])
    freedom = {FREEDOM: checks[[CHAINS, REFERENCE_CHAINS]].min(axis=1) - 1}
    freedom[SERIAL_FREEDOM] = checks[REFERENCE_CHAINS] - 1
    checks = checks.assign(**{name: np.fmax(values, 1) for name, values in freedom.items()})
    is_constant = (checks[HALF] == 0) & (checks[SIZE] == 0)
    status = np.where(is_constant, Status.UNOBSERVED.value, Status.FINITE.value)
    return checks.assign(**{IS_LAST: False, TIME: checks["curve.x"]}, status=status, flag="")


def _is_during(checks: pd.DataFrame, during: list[float], points: list[str]) -> pd.Series:
    """A step's samples may miss the last of these times, so the next one after it counts too."""
    time, is_late = checks[TIME], checks[TIME] >= during[1] * (1 - SAME_TIME)
    last = time.where(is_late).groupby([checks[axis] for axis in points]).transform("min")
    return (time >= during[0] * (1 - SAME_TIME)) & ~(time > last)


def _judged(checks: pd.DataFrame, criterion: Criterion, at_once: pd.Series) -> pd.DataFrame:
    """The doubts about the serial value and the scatter count against either claim."""
    tail, limit = criterion.sampling.tail, criterion.limit
    size, serial = checks[SIZE].abs(), checks[SERIAL].abs()

    def widened(tails: float | pd.Series) -> pd.Series:
        usual = special.stdtrit(checks[FREEDOM], 0.975)
        return checks[HALF] * special.stdtrit(checks[FREEDOM], 1 - tails) / usual

    floor = (criterion.scatter * checks[SCATTER]).fillna(0)
    share = special.ndtri(0.975) / np.sqrt(2 * checks[SERIAL_FREEDOM].fillna(1))  # of a scatter
    lowest = np.fmax(limit.amount((serial - checks[DOUBT]).clip(lower=0)), floor * (1 - share))
    highest = np.fmax(limit.amount(serial + checks[DOUBT]), floor * (1 + share))
    is_flagged, is_unobserved = checks["flag"] != "", checks["status"] == Status.UNOBSERVED
    least = size - widened(tail / at_once) * np.where(is_flagged, FAR, 1)
    most = size + widened(tail)
    conditions = {  # the first that holds counts
        Judgement.PROVED: checks["status"] == Status.ZERO,
        Judgement.BEYOND: least > highest,
        Judgement.WITHIN: (most <= lowest) & ~is_flagged & ~is_unobserved,
    }
    judgement = np.select(list(conditions.values()), list(conditions), Judgement.UNDECIDED)
    amount = np.fmax(limit.amount(serial), floor)
    shares = {LEAST: least / amount, MOST: most / amount, NOISE: (most - size) / amount}
    return checks.assign(**{LIMIT: amount, JUDGEMENT: judgement}, **shares)


def checks_of(summary: xr.Dataset, criterion: Criterion) -> tuple[pd.DataFrame, list[str]]:
    """Returns the checks, with some that are not asked for; and the observables that are."""
    if (checks := _last_checks(summary, criterion)).empty:
        raise KmcEprError(
            f"these results have no bias; add `{BIAS}` to the study's methods, with a "
            "scheme other than serial, and run it again"
        )
    wanted, axes = criterion.observable or [summary.attrs["history"]], summary.attrs["axes"]
    names = observables_named(wanted, list(checks["quantity"].unique()))
    if during := criterion.during:
        end = checks[END].min() if is_transient(summary) else None
        if criterion.program:
            # Each set-up ends where its last row fell, and the verdict says where that is.
            end = checks[END].max()
            during = [during[0], max(during[0], min(during[1], end))]
        if fault := fault_in_times(during, end, is_sampled=measures_bias(summary)):
            raise KmcEprError(f"during: {fault}")
    if is_transient(summary) and measures_bias(summary):
        earlier = _earlier_checks(summary, checks, names)
        earlier[SCATTER] = _scatter(earlier, criterion)
        checks = pd.concat([checks, earlier]) if len(earlier) else checks
    checks = checks.reset_index(drop=True)
    is_then = _is_during(checks, during, [*axes, "quantity"]) if during else checks[IS_LAST]
    is_proved = checks["status"] == Status.ZERO  # at all times
    checks[IS_ASKED] = checks["quantity"].isin(names) & (is_then | is_proved)
    at_once = checks.groupby([*axes, IS_ASKED])[SIZE].transform("size")
    return _judged(checks, criterion, at_once), names
