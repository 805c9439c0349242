"""`kmc-epr run`: the workflow on one study, into ./results."""

import json
import os
import shutil
import sys
from contextlib import closing, nullcontext
from pathlib import Path

from snakemake.cli import main as snakemake_main

from kmc_epr.base.amounts import MINUTE, duration
from kmc_epr.cli.check import print_reading, rounds_line, with_pilot
from kmc_epr.cli.decisions import Decisions
from kmc_epr.cli.frozen_study import FrozenStudy
from kmc_epr.cli.run.arguments import Request, read_request
from kmc_epr.cli.run.failures import failure
from kmc_epr.cli.run.gauge import Gauge
from kmc_epr.cli.run.queues import Submissions
from kmc_epr.cli.run.snakemake_process import ends_within, running_snakemake
from kmc_epr.cli.warm_up import warming_up
from kmc_epr.cli.workflow import (
    FORCE_KEY,
    FROZEN_KEY,
    STATE,
    STUDY_FILE_KEY,
    freeze_study,
    plan_from_config,
    study_lock,
)
from kmc_epr.programs.loading import AnyPlan
from kmc_epr.report.outcome import Outcome
from kmc_epr.run.status import STATUS_FOLDER
from kmc_epr.summary.any_study import simulated
from kmc_epr.summary.forecast import Forecast, rough_forecast
from kmc_epr.summary.ownership import check_studys_folder

RESUMES = "The same command resumes the run; finished work is kept."
LONG_RUN = 5 * MINUTE  # its warnings are worth knowing before it ends


def _config_file(path: Path, config: dict[str, object]) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(config))
    return path


def _prepare(plan: AnyPlan, request: Request, results: Path) -> tuple[Forecast, Request]:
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
    if forecast.jobs and (line := rounds_line(plan, forecast, request.workers)):
        print(f"rounds:  {line}")
    if seconds > LONG_RUN:
        for warning in plan.warnings():
            print(f"warning: {warning}")
    return forecast, request


def _say_outcome(results: Path, stamp: str, gauge: Gauge) -> bool:
    """Prints the verdict, if it is known."""
    if outcome := Outcome.load(results, stamp):
        gauge.close()
        print(f"\n{outcome.text()}", flush=True)
    return outcome is not None


def _run_watched(plan: AnyPlan, request: Request, results: Path) -> None:
    name, state = plan.loaded.study.name, (request.directory / STATE).absolute()
    folder = state / f"{name}.run"
    submissions = Submissions(state / f"{name}.queue")
    try:
        submissions.wait_for_earlier(plan.loaded.is_forced)
        forecast, request = _prepare(plan, request, results)
        study = FrozenStudy.of(plan, forecast.jobs)
        shutil.rmtree(folder, ignore_errors=True)
        freeze_study(folder, study, plan)
        (folder / STATUS_FOLDER).mkdir()
        config = _config_file(folder / "config.json", {FROZEN_KEY: str(folder)})
        request = submissions.track(request)
        log = None if request.is_verbose else results / "logs" / "snakemake.log"
        gauge = Gauge(forecast, folder, request.workers, is_shown=not request.is_verbose)
        decisions, said = Decisions(study, results), False
        with closing(gauge), running_snakemake(request, config, log) as snakemake:
            while not ends_within(snakemake, gauge.pause):
                if decisions.catch_up():
                    missing = [
                        (j, c) for j, c in decisions.added if not (results / j.store).exists()
                    ]
                    gauge.begin_round(decisions.round, missing)
                gauge.update()
                # Before its job has begun, the outcome would be that of an earlier run.
                if not said and gauge.has_reached_report:
                    said = _say_outcome(results, study.stamp, gauge)
    except KeyboardInterrupt:
        submissions.cancel()
        print(f"\nStopped. {RESUMES}", file=sys.stderr)
        raise
    if snakemake.returncode:
        raise failure(folder, request.directory, log, RESUMES)
    submissions.forget()
    shutil.rmtree(folder, ignore_errors=True)
    said = said or _say_outcome(results, study.stamp, gauge)
    if said and (page := results / "report.html").exists():
        print(f"\nThe report is {page}")
    else:
        print(f"\nThe results are in {results}")


def run(
    study: Path, cores: str | None, force: bool, verbose: bool, snakemake_arguments: list[str]
) -> None:
    request = read_request(cores, verbose, snakemake_arguments)
    config = {STUDY_FILE_KEY: str(study.absolute()), FORCE_KEY: force}
    plan = plan_from_config(config | request.overrides, [], {})
    name = plan.loaded.study.name
    # Script jobs must find this interpreter even if its environment is not activated.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    if request.is_watched:
        results = request.directory / "results" / name
        check_studys_folder(results, plan.loaded.path)
        jobs = [job for job, _ in simulated(rough_forecast(plan, results).jobs)]
        has_spare_core = (request.local_cores or 0) > 1
        with study_lock(name, request.directory):
            print_reading(plan)
            with warming_up(jobs) if has_spare_core else nullcontext():
                _run_watched(plan, request, results)
        return
    pointer = _config_file((request.directory / STATE / f"{name}.json").absolute(), config)
    lock = study_lock(name, request.directory) if request.is_upkeep else nullcontext()
    with lock:
        snakemake_main(request.command_line(pointer))
