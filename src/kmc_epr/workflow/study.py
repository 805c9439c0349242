"""The study behind a run of Snakemake: its plan, and how far its results have come.

A job in another process reads the Snakefile again. It gets the plan from a pickle, so that the user
may edit the study meanwhile; and finds that by the environment, since a parameter would rerun it.
"""

import atexit
import json
import os
import pickle
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from kmc_epr.base.bundled_files import EXAMPLES
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.locks import Busy, locked
from kmc_epr.report.figures.catalogue import Figure, planned_figures
from kmc_epr.report.settings import ReportSettings
from kmc_epr.study.loading import program_kind
from kmc_epr.study.names import CURVE_KINDS, VERDICTS_FILE
from kmc_epr.study.plan import Job, Plan, Round, Stage
from kmc_epr.study.planning import plan_study

STUDY_FILE_KEY, FORCE_KEY = "study_file", "force"  # in Snakemake's config, beside a study's keys
RUN_VARIABLE, CLUSTER_VARIABLE = "KMC_EPR_RUN", "KMC_EPR_ON_CLUSTER"
STATE = Path(".snakemake", "kmc-epr-studies")
THIS_RUN = uuid.uuid4().hex

handed_over: list[Plan] = []  # by `kmc-epr run`, which has planned and guarded the study itself
until_exit = ExitStack()
atexit.register(until_exit.close)


def _without(config: Mapping[str, Any], unwanted: str) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key != unwanted}


def plan_from_config(
    config: Mapping[str, Any], config_files: Sequence[Path], overrides: Mapping[str, Any]
) -> Plan:
    """`config_files` and `overrides` are --configfile and --config, if they made `config`."""
    force = str(config.get(FORCE_KEY)).lower() in ("true", "yes", "1")
    config, overrides = _without(config, FORCE_KEY), _without(overrides, FORCE_KEY)
    if STUDY_FILE_KEY in config:
        return plan_study(config[STUDY_FILE_KEY], _without(config, STUDY_FILE_KEY), force)
    if len(config_files) == 1:
        # Read again, since Snakemake's parser hides repeated keys and decimal commas.
        return plan_study(config_files[0], overrides, force)
    if config_files or {"model", "lattice", "sweep"} <= config.keys() or program_kind(config):
        return plan_study(config, force=force)
    return plan_study(EXAMPLES / "paper.yaml", config, force)


def open_plan(workflow: Any, config: Mapping[str, Any]) -> Plan:
    place = len(workflow.rules)  # tells apart the studies of a workflow that imports several
    if not workflow.is_main_process:
        if workflow.remote_exec:  # a group's jobs are processes within this one
            os.environ[CLUSTER_VARIABLE] = "1"
        for frozen in STATE.glob(f"*/{os.environ.get(RUN_VARIABLE)}-{place}.pickle"):
            return pickle.loads(frozen.read_bytes())
        raise KmcEprError("the run that started this job has ended; run the study again")
    # As a module, this workflow gets its config from its parent, not from the command line.
    given = workflow.config_settings
    files = given.configfiles if config == given.overwrite_config else []
    plan = handed_over[0] if handed_over else plan_from_config(config, list(files), given.config)
    os.environ[RUN_VARIABLE] = THIS_RUN
    if not workflow.output_settings.dryrun:
        frozen = (STATE / plan.loaded.study.name / f"{THIS_RUN}-{place}.pickle").absolute()
        frozen.parent.mkdir(parents=True, exist_ok=True)
        frozen.write_bytes(pickle.dumps(plan))
        until_exit.callback(frozen.unlink, missing_ok=True)
    return plan


@contextmanager
def holding(plan: Plan, directory: Path) -> Iterator[None]:
    """Keeps other runs of the study out. Unlike Snakemake's lock, this does not survive a kill."""
    name = plan.loaded.study.name
    with ExitStack() as held:
        try:
            held.enter_context(locked(directory / STATE / f"{name}.lock", wait=False))
        except Busy as busy:
            raise KmcEprError(f"the study '{name}' is already running here: {busy}") from None
        # What a killed run has left in a queue then ends before it touches any result.
        for frozen in (directory / STATE / name).glob("*.pickle"):
            if not frozen.name.startswith(THIS_RUN):
                frozen.unlink(missing_ok=True)
        yield


def begin_run(plan: Plan, results: Path, cores: int | None) -> None:
    """Locks and guards a run of plain `snakemake`. No `cores` stands for a cluster."""
    if handed_over:
        return
    until_exit.enter_context(holding(plan, Path()))
    plan.guard(results, cores, f"--config {FORCE_KEY}=true")


class Progress:
    def __init__(self, plan: Plan, results: Path) -> None:
        self._plan, self._results = plan, results
        self._jobs: dict[str, Job] = {}  # by the hash that ends each name
        self._stage = cache(lambda decision: plan.stage(Round(*json.loads(decision))))
        self.settings = ReportSettings.of(plan)
        self.figures = planned_figures(plan)
        drawn = {figure.kind for figure in self.figures} or {"course"}  # each curve has a figure
        curves = (file for _, file in CURVE_KINDS.values() if Path(file).stem in drawn)
        self.curve_files = ["profile.csv", *curves]

    def decision(self, number: int | str) -> str:
        """The file that ends a round, with the next `Round` or null, and a line of news.

        Its name holds the plan's stamp, so one that a killed run has left still holds.
        """
        return f".rounds/{self._plan.stamp}-{number}.json"

    def stages(self) -> tuple[list[Stage], bool]:
        """The study in each round that has begun, and whether the last is known to end it."""
        stages = [self._plan.first_stage]
        while self._plan.has_rounds:
            if not (path := self._results / self.decision(len(stages))).exists():
                return stages, False
            if not (decided := json.loads(path.read_bytes())["round"]):
                break
            stages.append(self._stage(json.dumps(decided)))
        return stages, True

    def news(self, number: int | str) -> str:
        """What was known after this round, unless the next had nothing left to run."""
        return json.loads((self._results / self.decision(number)).read_bytes())["news"]

    def job(self, digest: str) -> Job:
        if digest not in self._jobs:
            jobs = (job for stage in self.stages()[0] for job in stage.jobs)
            self._jobs |= {job.name.rpartition("-")[2]: job for job in jobs}
        if digest not in self._jobs:
            raise KmcEprError(f"the study has no job whose name ends in {digest}")
        return self._jobs[digest]

    def read_figures(self) -> None:
        """Takes the figures from the summary, for a plan that cannot tell them."""
        from kmc_epr.report.writing import figures_in

        self.figures = figures_in(self._results)

    def figure(self, name: str) -> Figure:
        for figure in self.figures:
            if figure.name == name:
                return figure
        raise KmcEprError(f"the study has no figure '{name}'")

    def verdict(self) -> str:
        """The saved verdict and its warnings, or nothing if they are not of this plan."""
        if not (path := self._results / VERDICTS_FILE).exists():
            return ""
        saved = json.loads(path.read_bytes())
        return saved["text"] if saved["stamp"] == self.settings.stamp else ""
