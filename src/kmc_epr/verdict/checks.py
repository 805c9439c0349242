"""Lays out every check, by set-up, observable and time, and holds each to its limit and alarms.

A step is within the limit if all its checks are. That claim is false only if some check is truly
beyond, and that check's own interval guards it, so their number needs no correction. "Beyond,
somewhere" and the alarms do need one. All allow for looking again after each round.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import special

from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import NO_DATA, NOT_EQUILIBRATED, Status
from kmc_epr.formats.run_table import EVENTS
from kmc_epr.methods.observables import ALL, BIAS_PREFIX, EXPONENT, observables_named, proper_names
from kmc_epr.methods.registry import METHODS, solvers
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import BIAS, CHAINS, END, REFERENCE, REFERENCE_CHAINS
from kmc_epr.study.timing import fault_in_times
from kmc_epr.study.writing import round_down
from kmc_epr.summary.datasets import criterion_of
from kmc_epr.summary.matching import NEARLY, SAME_TIME
from kmc_epr.summary.tables import is_transient, measures_bias, unnamed_moves
from kmc_epr.verdict.record import Alarm, Judgement

DIMENSIONS = ("point", "observable", "sample")
FIRST_SHARE = 0.1  # of the run: by default it is judged from there on
FAR = 2  # a flagged bias is beyond the limit if an interval so many times as wide still is
ROUNDING = 1e-12  # of a solved correlation, which is a difference and may be 0
ALARM_SHARE = 0.1  # of the events, or of what a quantity changes by in the run
ALARM_SCATTER = 2  # times the unsplit runs', or its inverse
UNSEEN_BIAS = 0.2  # as a share of the scatter: it shows only in the mean of some 100 runs
FEWEST_FREEDOM = 15  # to tell the doubt about a variance
CLEAR_CHANGE = 3  # times its half-width


def _counts_of_events(summary: xr.Dataset, names: list[str]) -> list[str]:
    """The observable that counts all events, if there is one, and then its parts."""
    if len(moves := summary.attrs.get("moves", ())) != 1:
        return [name for name in names if name.casefold() == EVENTS.casefold()][:1]
    # A user's one function may well serve moves whose rates are results in their own right.
    has_parts = summary.attrs["model"] != "custom"
    return [n for n in names if n == moves[0] or (has_parts and n.startswith(f"{moves[0]}_"))]


def _times(summary: xr.Dataset, criterion: Criterion) -> tuple[float, float] | None:
    end = float(summary[END].min()) if is_transient(summary) else None
    if during := criterion.during:
        fault = fault_in_times(during, end, is_sampled=measures_bias(summary))
        if fault and not criterion.program:  # of a program, the verdict names what has no data
            raise KmcEprError(f"during: {fault}")
        return during[0], during[1]
    if end is None or not measures_bias(summary):  # a solver gives only the last time
        return None if end is None else (end, end)
    end, times = criterion.sampling.time or end, summary["course.x"]
    serial = summary["course.value"].sel({"curve.part": REFERENCE, "curve.bound": "value"})
    # A set-up may run on far past its reference, and a table may have no row for time 0.
    first, last = float(times.min()), float(np.fmin(end, times.where(serial.notnull()).max()))
    start = first if first > last / 2 else min(first, 0)
    return (end if first == end else start + round_down(FIRST_SHARE * (last - start), 2)), end


class Question(NamedTuple):
    """What a verdict is asked, spelt out: which observables, and at which times."""

    observables: list[str]
    during: tuple[float, float] | None  # None for stationary means
    events: str | None  # the count that is held only to its alarm
    set_aside: list[str]  # what `all` leaves out, and is not asked for by name

    @classmethod
    def of(cls, summary: xr.Dataset, criterion: Criterion, varies: xr.DataArray) -> Self:
        """`varies` tells for each observable whether any run has shown something of its bias."""
        names = varies["observable"].to_numpy().tolist()
        words = proper_names(criterion.observable or [ALL], names, unnamed_moves(summary))
        counts = _counts_of_events(summary, names)
        of_program = criterion.program.set_aside if criterion.program else []
        aside = [name for name in (*counts, *of_program) if name not in words]
        asked = [name for name in observables_named(words, names) if name not in aside]
        if ALL in words and not np.any(varies.sel(observable=asked)):
            asked += [name for name in counts[:1] if name not in asked]  # there is no other
        if not asked:
            raise KmcEprError(f"name the observable to judge: {', '.join(names)}")
        fitted = criterion_of(summary).during
        if EXPONENT in asked and not criterion.program and criterion.during != fitted:
            raise KmcEprError(
                f"during: {EXPONENT} was fitted over other times; set report.during in the study, "
                "and run that again, which keeps its runs"
            )
        events = next((name for name in counts[:1] if name not in asked), None)
        return cls(asked, _times(summary, criterion), events, [n for n in aside if n not in asked])


def _by_point(summary: xr.Dataset, values: xr.DataArray, *dimensions: str) -> xr.DataArray:
    """Joins the sweep's axes into one, in C order, and renames the others."""
    array = values.transpose(*(axes := summary.attrs["axes"]), ...).to_numpy()
    array = array if array.dtype.kind in "fiub" else array.astype(object)
    return xr.DataArray(array.reshape(-1, *array.shape[len(axes) :]), dims=("point", *dimensions))


def _fact(summary: xr.Dataset, name: str) -> xr.DataArray:
    absent = xr.full_like(summary["point"], np.nan, float)
    return _by_point(summary, summary.get(name, absent))


def _estimates(summary: xr.Dataset, method: str, names: list[str]) -> xr.Dataset:
    columns = summary[["value", "ci_high", "ess", "flag", "status"]].reset_coords(drop=True)
    rows = columns.reindex(
        {"method": [method], "quantity": names}, fill_value={"flag": "", "status": ""}
    )
    found = {
        name: _by_point(summary, rows[name].isel({"method": 0}), "observable") for name in rows
    }
    return xr.Dataset(found).assign(half_width=found["ci_high"] - found["value"])


def _observables(summary: xr.Dataset) -> list[str]:
    """Those that have a bias, sampled or solved."""
    has_rows = (summary["status"] != "").any(summary.attrs["axes"]).to_pandas()
    names = [*has_rows.columns[has_rows.loc[BIAS]]] if measures_bias(summary) else []
    for solver in (solver.name for solver in solvers(METHODS) if solver.name in has_rows.index):
        solved = has_rows.columns[has_rows.loc[solver]]
        names += [n.removeprefix(BIAS_PREFIX) for n in solved if n.startswith(BIAS_PREFIX)]
    if not names:
        raise KmcEprError(
            f"these results have no bias; add `{BIAS}` to the study's methods, with a "
            "scheme other than serial, and run it again"
        )
    return list(dict.fromkeys(names))


def _last_checks(summary: xr.Dataset, names: list[str]) -> xr.Dataset:
    """The stationary means, or a transient's end. A solved bias replaces a sampled one."""
    bias, serial = _estimates(summary, BIAS, names), _estimates(summary, REFERENCE, names)
    freedom, serial_freedom = (  # as in estimates/
        np.fmax(own["ess"] - 1 if is_transient(summary) else own["ess"] / 3, 1)
        for own in (bias, serial)
    )
    is_drifting = (bias["status"] == Status.ZERO) & (serial["flag"] == NOT_EQUILIBRATED)
    checks = bias[["half_width", "status"]].assign(
        bias=bias["value"],
        is_solved=0,
        flag=bias["flag"].where(~is_drifting, NOT_EQUILIBRATED),
        serial=serial["value"],
        doubt=serial["half_width"],
        freedom=freedom,
        serial_freedom=serial_freedom,
        serial_error=serial["half_width"] / special.stdtrit(serial_freedom, 0.975),
    )
    for solver in solvers(METHODS):
        solved = _estimates(summary, solver.name, [BIAS_PREFIX + name for name in names])
        is_correlation = xr.DataArray(np.array(names) == "correlation", dims="observable")
        value = solved["value"].where(~(is_correlation & (abs(solved["value"]) < ROUNDING)), 0)
        serial_value = _estimates(summary, solver.name, names)["value"] - solved["value"]
        exactly = checks.assign(flag=solved["flag"], status=solved["status"], is_solved=1)
        exactly = exactly.assign(bias=value, serial=serial_value, half_width=0, doubt=0, freedom=1)
        checks = checks.where(solved["status"] == "", exactly)
    return checks.assign(time=_fact(summary, END))


def _course_checks(summary: xr.Dataset, names: list[str]) -> xr.Dataset:
    """A transient at each of its times."""

    def curve(variable: str, part: str, bound: str = "value") -> xr.DataArray:
        place = {"course.observable": names, "curve.part": part, "curve.bound": bound}
        return _by_point(summary, summary[variable].sel(place), *DIMENSIONS[1:])

    def half_width(variable: str, part: str) -> xr.DataArray:
        return curve(variable, part, "ci_high") - curve(variable, part)

    def of_bias(values: xr.DataArray) -> xr.DataArray:
        return _by_point(summary, values.sel({"course.observable": names}), *DIMENSIONS[1:])

    flag = of_bias(summary["course.flag"])
    chains, serial_chains = _fact(summary, CHAINS), _fact(summary, REFERENCE_CHAINS)
    checks = xr.Dataset(
        {
            "time": _by_point(summary, summary["course.x"], "sample"),
            "bias": curve("course.value", BIAS),
            "half_width": half_width("course.value", BIAS),
            "flag": flag,
            "serial": curve("course.value", REFERENCE),
            "doubt": half_width("course.value", REFERENCE),
            "freedom": np.fmax(np.minimum(chains, serial_chains) - 1, 1),
            "serial_freedom": np.fmax(serial_chains - 1, 1),
            "margin": of_bias(summary["course.margin"]) if "course.margin" in summary else 0.0,
            "variance": curve("course.variance", "split"),
            "variance_doubt": half_width("course.variance", "split"),
            "serial_variance": curve("course.variance", REFERENCE),
            "serial_variance_doubt": half_width("course.variance", REFERENCE),
        }
    )
    is_constant = (checks["half_width"] == 0) & (checks["bias"] == 0)
    status = xr.where(is_constant, Status.UNOBSERVED.value, Status.FINITE.value).astype(object)
    # Both processes start from one law, and a rate or an overlap has no value at first.
    exists = (checks["bias"].notnull() | (flag == NO_DATA)) & (checks["time"] != 0)
    error = checks["doubt"] / special.stdtrit(checks["serial_freedom"], 0.975)
    return checks.assign(status=status.where(exists, ""), serial_error=error, is_solved=0)


def _laid_out(summary: xr.Dataset) -> xr.Dataset:
    """A check that does not exist has no `status`."""
    names = _observables(summary)
    last = _last_checks(summary, names)
    if is_transient(summary) and measures_bias(summary):
        checks = _course_checks(summary, names)
        is_end = checks["time"] == last["time"]
        checks["status"] = checks["status"].where(last["status"] != Status.ZERO, "")  # at all times
        checks = checks.assign({n: checks[n].where(~is_end, last[n]) for n in last if n != "time"})
    else:
        checks = last.expand_dims("sample")
    checks = xr.broadcast(checks)[0].transpose(*DIMENSIONS)
    return checks.assign_coords(observable=np.array(names, object))


def _is_during(checks: xr.Dataset, question: Question, criterion: Criterion) -> xr.DataArray:
    """By default all counts up to a run's own end, however far its steps overshoot."""
    exists, time = checks["status"] != "", checks["time"]
    if not question.during:
        return exists
    first, last = question.during
    if not criterion.during:
        return exists & (time >= first - SAME_TIME * abs(first))
    # A step's samples may miss the last time asked for, so the next one after it counts too.
    until = time.where(exists & (time >= last * (1 - SAME_TIME))).min("sample")
    return exists & (time >= first * (1 - SAME_TIME)) & ~(time > until)


def _with_end(checks: xr.Dataset, during: list[float]) -> xr.Dataset:
    """Adds a check without data where a program's runs end before the last time asked for."""
    first, last = checks["time"].min("sample"), checks["time"].max("sample")
    is_short = (last < during[1] - NEARLY * (last - first)) & (checks["status"] != "").any("sample")
    end = checks.isel(sample=[0]).where(False)
    status = xr.where(is_short, Status.UNDEFINED.value, "").astype(object)
    end = end.assign(time=during[1], flag=xr.full_like(status, NO_DATA), status=status)
    return xr.concat([checks, xr.broadcast(end)[0].transpose(*DIMENSIONS)], "sample")


def _alarms(checks: xr.Dataset, question: Question, criterion: Criterion) -> dict[str, Any]:
    """How far each check is shown to be past each alarm's threshold: it is raised above 1."""
    least, is_asked = checks["least"], checks["is_asked"]
    of_events = least / (ALARM_SHARE * (abs(checks["serial"]) + checks["doubt"]))
    is_events = checks["observable"].isin([question.events]) & checks["is_during"]
    if "variance" not in checks:  # there is no course
        return {f"{Alarm.EVENTS}_alarm": of_events.where(is_events)}

    change, doubt = checks["change"], 2 * checks["doubt"].max("sample")
    floor = max(criterion.scatter, UNSEEN_BIAS) * checks["scatter"]
    of_change = least / np.fmax(ALARM_SHARE * (change + doubt), floor)

    def excess(larger: str, smaller: str) -> xr.DataArray:
        gap = checks[larger] - ALARM_SCATTER**2 * checks[smaller]
        doubts = checks[f"{larger}_doubt"], ALARM_SCATTER**2 * checks[f"{smaller}_doubt"]
        return gap / (checks["widening"] * np.hypot(*doubts))

    wider, narrower = excess("variance", "serial_variance"), excess("serial_variance", "variance")
    # Runs that split evenly between two values deviate all alike, and seem to leave no doubt.
    is_trusted = is_asked & (checks["freedom"] >= FEWEST_FREEDOM) & (checks["flag"] == "")
    return {
        f"{Alarm.EVENTS}_alarm": of_events.where(is_events),
        f"{Alarm.CHANGE}_alarm": of_change.where(is_asked & (change > CLEAR_CHANGE * doubt)),
        f"{Alarm.SCATTER}_alarm": wider.where(wider > narrower, narrower).where(is_trusted),
    }


def _judged(checks: xr.Dataset, criterion: Criterion) -> xr.Dataset:
    """The doubts about the serial value and the scatter count against either claim."""
    tail, limit = criterion.sampling.tail, criterion.limit
    size, serial, status = abs(checks["bias"]), abs(checks["serial"]), checks["status"]

    def widening(tails: float | xr.DataArray) -> xr.DataArray:
        usual = special.stdtrit(checks["freedom"], 0.975)
        return special.stdtrit(checks["freedom"], 1 - tails) / usual

    asked, others = (x.sum(DIMENSIONS[1:]) for x in (checks["is_asked"], status != ""))
    at_once = widening(tail / xr.where(checks["is_asked"], asked, others).clip(min=1))
    floor = (criterion.scatter * checks["scatter"]).fillna(0)
    share = special.ndtri(0.975) / np.sqrt(2 * checks["serial_freedom"])  # of a scatter
    lowest = np.fmax(limit.amount((serial - checks["doubt"]).clip(min=0)), floor * (1 - share))
    highest = np.fmax(limit.amount(serial + checks["doubt"]), floor * (1 + share))
    is_flagged = checks["flag"] != ""
    # The ends of the interval of the bias's size, as they are judged.
    least = size - at_once * checks["half_width"] * xr.where(is_flagged, FAR, 1)
    most = size + widening(tail) * checks["half_width"]
    conditions = {  # the first that holds counts
        Judgement.PROVED: status == Status.ZERO,
        Judgement.BEYOND: least > highest,
        Judgement.WITHIN: (most <= lowest) & ~is_flagged & (status != Status.UNOBSERVED),
    }
    truths = [truth.transpose(*DIMENSIONS).to_numpy() for truth in conditions.values()]
    judgement = np.select(truths, list(conditions), Judgement.UNDECIDED)
    return checks.assign(
        limit=np.fmax(limit.amount(serial), floor),
        least=least.where(status != Status.ZERO),
        most=most,
        widening=at_once,
        judgement=(DIMENSIONS, judgement),
    )


def _scatter(checks: xr.Dataset, summary: xr.Dataset, criterion: Criterion) -> xr.DataArray:
    """The standard deviation between single unsplit runs, in the user's own box."""
    runs, error = _fact(summary, REFERENCE_CHAINS), checks["serial_error"]
    if criterion.program:
        runs = runs * criterion.program.box_share
    elif criterion.script and criterion.script.sites:
        runs = runs * _fact(summary, "sites") / criterion.script.sites
    return error.where(np.isfinite(error)) * runs**0.5


@np.errstate(divide="ignore", invalid="ignore")
def checks_of(summary: xr.Dataset, criterion: Criterion) -> tuple[xr.Dataset, Question]:
    """All checks over DIMENSIONS, with some that are not asked for. `point` is in C order."""
    criterion.check_limit()
    checks = _laid_out(summary)
    if criterion.program and criterion.during:
        checks = _with_end(checks, criterion.during)
    status, serial = checks["status"], checks["serial"]
    checks["is_constant"] = (status == Status.UNOBSERVED) & (checks["bias"] == 0)
    varies = ((status != "") & ~checks["is_constant"]).any(["point", "sample"])
    question = Question.of(summary, criterion, varies)
    checks["is_during"] = _is_during(checks, question, criterion) | (status == Status.ZERO)
    checks["is_asked"] = checks["is_during"] & checks["observable"].isin(question.observables)
    checks["scatter"] = _scatter(checks, summary, criterion)
    checks["change"] = serial.max("sample") - serial.min("sample")
    checks = _judged(checks, criterion)
    checks = checks.assign(_alarms(checks, question, criterion))
    return xr.broadcast(checks)[0].transpose(*DIMENSIONS), question
