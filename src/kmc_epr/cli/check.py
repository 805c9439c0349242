"""`kmc-epr check`: validates a study, shows what it read, and predicts what it costs."""

import signal
import sys
import threading
from dataclasses import replace
from pathlib import Path

from kmc_epr.base.amounts import duration, size
from kmc_epr.base.machine import core_count
from kmc_epr.base.workers import die_at_ctrl_c
from kmc_epr.execution.forecast import Forecast, measured, rough_forecast
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import Plan, plan_study
from kmc_epr.study.planned_point import jobs_of
from kmc_epr.study.readback import read_back
from kmc_epr.study.rounds import Rounds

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
    surveys = sum(cost.work_seconds for job, cost in forecast.jobs if job.surveyor)
    work = sum(cost.work_seconds for cost in costs) - surveys
    parts = [f"{duration(work)} to simulate and measure"]
    parts += [f"up to {duration(surveys)} for boxes"] if surveys else []
    return (
        f"about {duration(total)} on one core: {', '.join(parts)}, and the rest to start jobs and "
        f"write the report; the longest job {duration(max(cost.seconds for cost in costs))}"
    )


def rounds_line(plan: Plan, forecast: Forecast, cores: int) -> str | None:
    if not (rounds := Rounds.of(plan, forecast.jobs)):
        return None
    jobs = jobs_of(rounds.planned(rounds.evenly(rounds.most)))
    most = replace(forecast, jobs=[(job, rounds.better_cost(job, cost)) for job, cost in jobs])
    return (
        f"until the verdict is decided; at the ceiling, these steps take about "
        f"{duration(most.seconds_on(cores))} and {size(most.disk_mb)}"
    )


def check(study: Path, force: bool) -> None:
    plan = plan_study(load_study(study, force=force))
    print(*read_back(plan), sep="\n", flush=True)
    forecast = with_pilot(rough_forecast(plan))
    print(f"\njobs:   {len(forecast.jobs):,}, at {len(plan.points):,} sweep point(s)")
    print(f"time:   {_time_line(forecast)}")
    if line := rounds_line(plan, forecast, 1):
        print(f"rounds: {line}")
    print(f"memory: about {size(forecast.job_mb)} for the largest job")
    print(f"disk:   about {size(forecast.disk_mb)}")
    if not any(planned.facts.violation for planned in plan.points):
        print(CHECKED if plan.balance_was_checked else ASSUMED)
    for warning in plan.warnings():
        print(f"warning: {warning}")
    sys.stdout.flush()
    if not force:
        forecast.refuse_excess(core_count(), Path("results"), "--force")
    print(f"The study '{plan.loaded.study.name}' is valid.")
