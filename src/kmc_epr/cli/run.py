"""`kmc-epr run`: Snakemake on one study, with a bar and the verdict in place of its messages."""

import io
import logging
import multiprocessing
import signal
import sys
import threading
from argparse import ArgumentParser, Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, cast

from snakemake.cli import args_to_api, parse_args, parse_config
from snakemake.logging import logger as snakemakes_logger
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry
from snakemake_interface_logger_plugins.common import LogEvent
from tqdm import tqdm

from kmc_epr.base.bundled_files import WORKFLOW
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import free_disk_mb
from kmc_epr.base.workers import kill_family
from kmc_epr.cli.readback import read_back
from kmc_epr.report.settings import ReportSettings
from kmc_epr.study.cost import cores_that_fit
from kmc_epr.study.names import SO_FAR, SUMMARY_OF
from kmc_epr.study.plan import Plan
from kmc_epr.summary.ownership import check_studys_folder
from kmc_epr.workflow.study import (
    FORCE_KEY,
    STUDY_FILE_KEY,
    Progress,
    handed_over,
    holding,
    plan_from_config,
)
from kmc_epr.workflow.workers import error_in

RESUMES = "The same command resumes the run; finished work is kept."
PROFILES = WORKFLOW / "profiles"
CAUSES_SHOWN, LAST_LINES = 3, 12
# With any of these options, Snakemake runs no job, and what it prints is the point.
REPORTS = (
    *("dryrun", "lint", "list_rules", "list_target_rules", "print_compilation", "dag", "d3dag"),
    *("rulegraph", "filegraph", "summary", "detailed_summary", "archive", "containerize"),
    *("list_changes", "list_input_changes", "list_params_changes", "list_untracked"),
    *("list_conda_envs", "generate_unit_tests", "conda_create_envs_only", "report", "reporter"),
)
UPKEEP = (
    *("touch", "unlock", "cleanup_metadata", "cleanup_shadow", "conda_cleanup_envs"),
    *("container_cleanup_images", "delete_all_output", "delete_temp_output"),
)


def _parse(cores: str | None, users: list[str]) -> tuple[ArgumentParser, Namespace, dict[str, Any]]:
    """Returns Snakemake's parser, its options, and the keys that --config sets."""
    finder = ArgumentParser(add_help=False)
    finder.add_argument("--profile", action="append", default=[])
    found, others = finder.parse_known_args(users)
    words = ["--snakefile", WORKFLOW / "Snakefile", "--workflow-profile", PROFILES / "default"]
    for name in found.profile:  # `slurm` names a profile of ours
        is_ours = (PROFILES / name).is_dir() and not Path(name).exists()
        words += ["--profile", PROFILES / name if is_ours else name]
    if cores or not found.profile:
        words += ["--cores", cores or "all"]
    with redirect_stderr(printed := io.StringIO()):  # it would list all its options
        try:
            parser, options = parse_args([*map(str, words), "--nolock", *others])
            return parser, options, parse_config(options.config)
        except SystemExit as stop:
            if not stop.code:  # after --help
                raise
            problem = printed.getvalue().strip().rpartition("\n")[2]
        except Exception as error:
            problem = str(error)
    raise KmcEprError(f"Snakemake refuses its arguments: {problem}")


def _prepare(plan: Plan, options: Namespace, results: Path) -> None:
    """Says what is left to do, or refuses it. The options may get fewer cores."""
    executor = ExecutorPluginRegistry().get_plugin(options.executor or "local")
    cores = (options.cores or options.jobs or 1) if executor.common_settings.local_exec else None
    costs = [job.cost for job in plan.first_stage.missing_jobs(results)]
    print(*read_back(plan), sep="\n")
    plan.guard(results, cores, "--force")
    if cores and not plan.loaded.is_forced and (fitting := cores_that_fit(costs, cores)) < cores:
        print(f"Using {fitting} of the {cores} cores, so that the jobs fit in memory.")
        options.cores = fitting
    if costs:
        rounds = ", and more in rounds" if plan.loaded.study.run.max_chains else ""
        print(f"jobs:    {len(costs):,} of {len(plan.first_stage.jobs):,} to run{rounds}")
    if not all(cost.is_short for cost in costs):  # they are then worth knowing before the end
        for warning in plan.warnings():
            print(f"warning: {warning}")
    sys.stdout.flush()


class Watcher:
    """Follows the events that Snakemake logs, to move the bar and to print what is known."""

    def __init__(self, progress: Progress, has_bar: bool) -> None:
        self._progress, self._screen = progress, sys.stdout
        self._bar = tqdm(unit="job", leave=False, smoothing=0, disable=None if has_bar else True)
        self._advising: object = None  # that job's id
        self._rounds: dict[object, str] = {}  # their numbers, by the id of the job that ends each
        self.failed_logs: list[str] = []
        self.has_said = self.is_stopped = False

    def __call__(self, record: logging.LogRecord) -> bool:
        event = vars(record)
        match event.get("event"):
            case LogEvent.PROGRESS:
                self._bar.total = event["total"]
                self._bar.update(event["done"] - self._bar.n)
            case LogEvent.JOB_INFO if event["rule_name"] == "advise":
                self._advising = event["jobid"]
            case LogEvent.JOB_FINISHED if event["job_id"] == self._advising:
                self.say_verdict()
            case LogEvent.JOB_INFO if event["rule_name"] == "decide":
                self._rounds[event["jobid"]] = event["wildcards"]["round"]
            case LogEvent.JOB_FINISHED if event["job_id"] in self._rounds:
                self._say(self._progress.news(self._rounds.pop(event["job_id"])))
            case LogEvent.JOB_ERROR | LogEvent.GROUP_ERROR:
                jobs = event.get("job_error_info", [event])
                self.failed_logs += [str(log) for job in jobs for log in job["log"][:1]]
        return True

    def _say(self, news: str) -> None:
        if news and sys.stdout is not self._screen:  # or else the rule has printed it there
            self._bar.clear()
            print(news, file=self._screen, flush=True)

    def say_verdict(self) -> None:
        if not self.has_said and (verdict := self._progress.verdict()):
            self._bar.close()
            print(f"\n{verdict}", file=self._screen, flush=True)
            self.has_said = True

    def _stop(self, *_: object) -> None:
        """Snakemake would wait for its running jobs, and it swallows the interrupt."""
        self.is_stopped = True
        for worker in multiprocessing.active_children():
            kill_family(cast(int, worker.pid))
        raise KeyboardInterrupt

    @contextmanager
    def watching(self, log: Path | None) -> Iterator[None]:
        with ExitStack() as held:
            held.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, self._stop))
            snakemakes_logger.addFilter(self)
            held.callback(snakemakes_logger.removeFilter, self)
            held.enter_context(self._bar)
            if log:
                log.parent.mkdir(parents=True, exist_ok=True)
                file = held.enter_context(log.open("w", buffering=1, encoding="utf-8"))
                held.enter_context(redirect_stdout(file))
                held.enter_context(redirect_stderr(file))
            yield


def _failure(job_logs: list[Path], log: Path | None, results: Path) -> KmcEprError:
    """Says why a run failed: in its jobs' own words, or else in Snakemake's."""
    by_cause: dict[str, list[Path]] = {}
    for job_log in sorted(set(job_logs)):
        if cause := error_in(job_log):
            by_cause.setdefault(cause, []).append(job_log)
    lines = []
    for cause, (first, *others) in list(by_cause.items())[:CAUSES_SHOWN]:
        more = f" and {len(others)} more" if others else ""
        lines += [f"the job {first.stem}{more} failed: {cause}", f"Its log is {first}"]
    if not lines and free_disk_mb(results) < 1:  # nothing could be logged
        lines = ["the disk is full. Free some space."]
    elif not lines and log:
        with log.open(encoding="utf-8", errors="replace") as file:
            last = [
                f"  {line.rstrip()[:300]}" for line in deque(filter(str.strip, file), LAST_LINES)
            ]
        lines = ["Snakemake failed. Its last lines are:", *last]
    where = f"Snakemake's log is {log}" if log else "Snakemake's messages are above."
    return KmcEprError("\n".join([*lines, where, RESUMES]))


def _report_so_far(plan: Plan, results: Path) -> None:
    if (results / f"{SUMMARY_OF}{plan.stamp}{SO_FAR}").exists():
        from kmc_epr.report.writing import write_report

        print("Writing the report on the finished rounds; Ctrl-C skips that.", file=sys.stderr)
        print(f"\n{write_report(results, ReportSettings.of(plan))}")
        print(f"\nThe report so far is {results / 'report.html'}")


def _run_jobs(plan: Plan, parser: ArgumentParser, options: Namespace, verbose: bool) -> None:
    directory = Path(options.directory or "")
    results = directory / "results" / plan.loaded.study.name
    check_studys_folder(results, plan.loaded.path)
    log = None if verbose else results / "logs" / "snakemake.log"
    with holding(plan, directory):
        _prepare(plan, options, results)
        watcher = Watcher(Progress(plan, results.absolute()), has_bar=not verbose)
        with watcher.watching(log):
            succeeded = args_to_api(options, parser)
        if watcher.is_stopped:
            print(f"\nStopped. {RESUMES}", file=sys.stderr)
            _report_so_far(plan, results)
            raise KeyboardInterrupt
    if not succeeded:
        raise _failure([directory / name for name in watcher.failed_logs], log, results)
    watcher.say_verdict()
    has_page = watcher.has_said and (results / "report.html").exists()
    print(
        f"\nThe report is {results / 'report.html'}"
        if has_page
        else f"\nThe results are in {results}"
    )


def run(
    study: Path, cores: str | None, force: bool, verbose: bool, snakemake_arguments: list[str]
) -> None:
    snakemakes_logger.propagate = False  # or our own handler would repeat its lines
    parser, options, overrides = _parse(cores, snakemake_arguments)
    if options.configfile:
        raise KmcEprError("--configfile: name the study after `run`, and change keys by --config")
    config = {STUDY_FILE_KEY: str(study.absolute()), FORCE_KEY: force} | overrides
    handed_over[:] = [plan := plan_from_config(config, [], {})]
    only_reports = any(getattr(options, name) for name in REPORTS) and not options.report_after_run
    if only_reports or any(getattr(options, name) for name in UPKEEP):
        with nullcontext() if only_reports else holding(plan, Path(options.directory or "")):
            sys.exit(not args_to_api(options, parser))
    try:
        _run_jobs(plan, parser, options, verbose or options.verbose)
    finally:  # Snakemake's scheduler leaves timers, for which the exit would wait a second
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.cancel()
