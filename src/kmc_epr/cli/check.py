"""`kmc-epr check`: validates a study, shows what it read, and predicts what it costs."""

import signal
import sys
import threading
from dataclasses import replace
from math import prod
from pathlib import Path

from kmc_epr.base.amounts import duration, size
from kmc_epr.base.machine import core_count
from kmc_epr.base.workers import die_at_ctrl_c
from kmc_epr.programs.loading import AnyPlan, plan_any
from kmc_epr.programs.readback import read_back_program
from kmc_epr.study.plan import Plan
from kmc_epr.study.readback import read_back
from kmc_epr.summary.any_study import (
    request_of,
    rounds_of,
    simulated,
    stage_at,
    with_measured_costs,
)
from kmc_epr.summary.forecast import Forecast, measured, rough_forecast

CHECKED = "Detailed balance holds on small patches; longer cycles are not checked."
ASSUMED = "The built-in rates derive from an energy, so their detailed balance needs no check."
COMPILING = "Trying the study out. The first time, that compiles its kernels, for up to a minute…"
QUIET_SECONDS = 6.0


def with_pilot(forecast: Forecast) -> Forecast:
    """Runs the pilot, and explains a long wait. Ctrl-C kills it, as the compiler would not heed."""
    at_ctrl_c = signal.getsignal(signal.SIGINT)
    die_at_ctrl_c()
    notice = threading.Timer(QUIET_SECONDS, print, [COMPILING], {"file": sys.stderr})
    notice.start()
    try:
        return measured(forecast)
    finally:
        notice.cancel()
        signal.signal(signal.SIGINT, at_ctrl_c)


def _time_line(forecast: Forecast) -> str:
    costs = [cost for _, cost in forecast.jobs]
    total = forecast.seconds_on(1)
    surveys = sum(cost.work_seconds for job, cost in simulated(forecast.jobs) if job.surveyor)
    work = sum(cost.work_seconds for cost in costs) - surveys
    parts = [f"{duration(work)} to simulate and measure"]
    parts += [f"up to {duration(surveys)} for boxes"] if surveys else []
    return (
        f"about {duration(total)} on one core: {', '.join(parts)}, and the rest to start jobs and "
        f"write the report; the longest job {duration(max(cost.seconds for cost in costs))}"
    )


def print_reading(plan: AnyPlan) -> None:
    lines = read_back(plan) if isinstance(plan, Plan) else read_back_program(plan)
    print(*lines, sep="\n", flush=True)


def rounds_line(plan: AnyPlan, forecast: Forecast, cores: int) -> str | None:
    if not (plan.loaded.study.run.max_chains and (rounds := rounds_of(plan, forecast.jobs))):
        return None
    jobs = stage_at(rounds, rounds.evenly(rounds.most), request_of(plan)).jobs
    most = replace(forecast, jobs=with_measured_costs(rounds, jobs))
    return (
        f"until the verdict is decided; at the ceiling, these steps take about "
        f"{duration(most.seconds_on(cores))} and {size(most.disk_mb)}"
    )


def check(study: Path, force: bool) -> None:
    print_reading(plan := plan_any(study, force=force))
    forecast = with_pilot(rough_forecast(plan))
    points = prod(map(len, plan.axes.values()))
    print(f"\njobs:   {len(forecast.jobs):,}, at {points:,} sweep point(s)")
    print(f"time:   {_time_line(forecast)}")
    if line := rounds_line(plan, forecast, 1):
        print(f"rounds: {line}")
    print(f"memory: about {size(forecast.job_mb)} for the largest job")
    print(f"disk:   about {size(forecast.disk_mb)}")
    if not isinstance(plan, Plan):
        print(f"That rests on model.seconds, {plan.loaded.study.model.seconds:g} s for one run.")
    elif not any(planned.facts.violation for planned in plan.points):
        print(CHECKED if plan.balance_was_checked else ASSUMED)
    for warning in plan.warnings():
        print(f"warning: {warning}")
    sys.stdout.flush()
    if not force:
        forecast.refuse_excess(core_count(), Path("results"), "--force")
    print(f"The study '{plan.loaded.study.name}' is valid.")
