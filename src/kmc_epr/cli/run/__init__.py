"""`kmc-epr run`: the workflow on one study, into ./results."""

import json
import os
import shutil
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from snakemake.cli import main as snakemake_main

from kmc_epr.base.amounts import MINUTE, duration
from kmc_epr.cli.check import with_pilot
from kmc_epr.cli.frozen_study import FrozenStudy
from kmc_epr.cli.run.arguments import Request, read_request
from kmc_epr.cli.run.failures import failure
from kmc_epr.cli.run.gauge import Gauge
from kmc_epr.cli.run.queues import Submissions
from kmc_epr.cli.run.snakemake_process import Snakemake
from kmc_epr.cli.workflow import (
    FORCE_KEY,
    FROZEN_KEY,
    STATE,
    STUDY_FILE_KEY,
    freeze_study,
    study_from_config,
    study_lock,
)
from kmc_epr.execution.forecast import Forecast, rough_forecast
from kmc_epr.execution.status import STATUS_FOLDER
from kmc_epr.execution.warm_up import warming_up
from kmc_epr.present.report.outcome import Outcome
from kmc_epr.present.report.settings import ReportSettings
from kmc_epr.results.spares import restore_from_spare
from kmc_epr.study.plan import Plan, plan_study
from kmc_epr.study.readback import read_back

RESUMES = "The same command resumes the run; finished work is kept."
LONG_RUN = 5 * MINUTE  # its warnings are worth knowing before it ends


def _config_file(path: Path, config: dict[str, object]) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(config))
    return path


def _put_back_finished(plan: Plan, results: Path) -> None:
    for job, _ in plan.jobs():
        if not (results / job.store).exists():
            restore_from_spare(results / job.store)


def _prepare(plan: Plan, request: Request, results: Path) -> tuple[Forecast, Request]:
    """Says what is left to do, or refuses it. The request may get fewer cores."""
    forecast = with_pilot(rough_forecast(plan, results))
    if not plan.loaded.is_forced:
        forecast.refuse_excess(request.local_cores, results, "--force")
        cores = request.local_cores
        if cores and (fitting := forecast.cores_that_fit(cores)) < cores:
            print(f"Using {fitting} of the {cores} cores, so that the jobs fit in memory.")
            request = request.on_cores(fitting)
    count, seconds = sum(1 for _ in plan.jobs()), forecast.seconds_on(request.workers)
    if forecast.jobs:
        where = f"on {request.local_cores} core(s)" if request.local_cores else "besides queueing"
        print(
            f"jobs:    {len(forecast.jobs):,} of {count:,} to run, in about {duration(seconds)} "
            f"{where}"
        )
    if seconds > LONG_RUN:
        print(*(f"warning: {warning}\n" for warning in plan.warnings()), sep="", end="")
    return forecast, request


def _warming_up(plan: Plan, request: Request, results: Path) -> AbstractContextManager[None]:
    """If there is a core for it, and a survey or the report's advice is likely to need it."""
    jobs = [job for job, _ in rough_forecast(plan, results).jobs]
    chains = [job for job in jobs if job.runs_chains and not job.point.is_serial]
    is_needed = any(job.surveyor for job in jobs) or (
        ReportSettings.of(plan).judges_rates
        and not any(job.solver or job.is_transient for job in jobs)
    )
    is_due = chains and is_needed and (request.local_cores or 0) > 1
    return warming_up(chains[0]) if is_due else nullcontext()


def _run_watched(plan: Plan, request: Request, results: Path) -> None:
    name, state = plan.loaded.study.name, (request.directory / STATE).absolute()
    folder, submissions = state / f"{name}.run", Submissions(state / f"{name}.queue")
    try:
        submissions.wait_for_earlier(plan.loaded.is_forced)
        _put_back_finished(plan, results)
        forecast, request = _prepare(plan, request, results)
        study = FrozenStudy.of(plan, forecast.jobs)
        shutil.rmtree(folder, ignore_errors=True)
        freeze_study(folder, study, plan)
        (folder / STATUS_FOLDER).mkdir()
        config = _config_file(folder / "config.json", {FROZEN_KEY: str(folder)})
        request = submissions.track(request)
        log = None if request.is_verbose else results / "logs" / "snakemake.log"
        gauge = Gauge(forecast, folder, request.workers, is_shown=not request.is_verbose)
        with gauge, Snakemake(request, config, log) as snakemake:
            while not snakemake.ends_within(gauge.pause):
                gauge.update()
    except KeyboardInterrupt:
        submissions.cancel()
        print(f"\nStopped. {RESUMES}", file=sys.stderr)
        raise
    if not snakemake.succeeded:
        _put_back_finished(plan, results)
        raise failure(folder, request.directory, log, RESUMES)
    submissions.forget()
    shutil.rmtree(folder, ignore_errors=True)
    outcome = Outcome.load(results, study.stamp)
    print(f"\n{outcome.text(results)}" if outcome else f"\nThe results are in {results}")


def run(
    study: Path, cores: str | None, force: bool, verbose: bool, snakemake_arguments: list[str]
) -> None:
    request = read_request(cores, verbose, snakemake_arguments)
    config = {STUDY_FILE_KEY: str(study.absolute()), FORCE_KEY: force}
    plan = plan_study(study_from_config(config | request.overrides, [], {}))
    name = plan.loaded.study.name
    # Script jobs must find this interpreter even if its environment is not activated.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    if request.is_watched:
        results = request.directory / "results" / name
        with study_lock(name, request.directory):
            print(*read_back(plan), sep="\n", flush=True)
            with _warming_up(plan, request, results):
                _run_watched(plan, request, results)
        return
    pointer = _config_file((request.directory / STATE / f"{name}.json").absolute(), config)
    lock = study_lock(name, request.directory) if request.is_upkeep else nullcontext()
    with lock:
        snakemake_main(request.command_line(pointer))
