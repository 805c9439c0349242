import json
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger
from snakemake.settings.types import DeploymentMethod

from kmc_epr import KmcEprError, __version__
from kmc_epr.base.garbage import collect_seldom
from kmc_epr.cli.decisions import Decisions
from kmc_epr.cli.frozen_study import MARKER
from kmc_epr.cli.workflow import begin_round, begin_run, export_interpreter, open_study
from kmc_epr.run.run_folder import RUN_VARIABLE
from kmc_epr.report.figures.catalogue import FORMATS
from kmc_epr.report.outcome import OUTCOME_FILE
from kmc_epr.summary.ownership import check_studys_folder
from kmc_epr.study.cost import batch_cost

CLUSTER_WORKERS = 8  # the most for a batch of short jobs


def without_traceback(function, *arguments):
    try:
        return function(*arguments)
    except KmcEprError as error:
        problem = str(error)
    raise WorkflowError(problem)


def marker_of(batch):
    return f"{RESULTS}/{MARKER.format(batch=batch)}"


def study_now():
    """The study with all that its rounds have added so far."""
    for study in DECISIONS.catch_up():
        if workflow.is_main_process:
            begin_round(study, FOLDER)
    return DECISIONS.studies[-1]


collect_seldom()
# There is no plan where the study was frozen before: in a job, or under `kmc-epr run`.
STUDY, PLAN = without_traceback(open_study, workflow, config)
RESULTS, FIGURES, PLACE = STUDY.results, STUDY.figures, len(workflow.rules)
# A workflow that imports this one may give its paths a prefix.
FOLDER = Path(workflow.modifier.modify_path(RESULTS, "output"))
if PLAN:
    without_traceback(check_studys_folder, FOLDER, PLAN.loaded.path)
DECISIONS = Decisions(STUDY, FOLDER)
export_interpreter(DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method)

if workflow.is_main_process:
    STUDY.update_markers(FOLDER)
if PLAN and workflow.is_main_process:
    for warning in STUDY.settings.warnings:
        logger.warning(f"WARNING: {warning}")


envvars:
    RUN_VARIABLE,


onstart:
    if PLAN:
        without_traceback(
            begin_run, STUDY, PLAN, workflow.cores if workflow.local_exec else None
        )


wildcard_constraints:
    batch=r"[\w.+-]+",
    round=r"\d+",


def round_markers(wildcards):
    study_now()
    return [marker_of(name) for name in DECISIONS.studies[int(wildcards.round)].batches]


def all_markers(wildcards):
    """Until the last round is decided, this has Snakemake wait for the next decision."""
    study = study_now()
    if not DECISIONS.is_over:
        checkpoints.decide.get(round=DECISIONS.round)
    return [marker_of(name) for name in study.batches]


def batch_of(wildcards):
    return study_now().batches[wildcards.batch]


def batch_sources(wildcards):
    return [marker_of(name) for name in batch_of(wildcards).sources]


def batch_threads(wildcards):
    """Snakemake cuts this down to --cores, which a cluster's profile need not set."""
    threads = [cost.threads for cost in batch_of(wildcards).costs]
    if workflow.is_main_process and workflow.local_exec:
        return sum(threads)
    if batch_tasks(wildcards):
        return 1  # for each rank
    return max(min(len(threads), CLUSTER_WORKERS), *threads)


def batch_tasks(wildcards):
    """Snakemake leaves out a resource that is None, as it must be for a job without MPI."""
    ranks = batch_of(wildcards).ranks
    return ranks if ranks > 1 else None


def batch_launcher(wildcards):
    """This has the executor start the job just once. The job then calls the study's launcher."""
    return "launcher" if batch_tasks(wildcards) else None


def batch_mb(wildcards, threads, attempt):
    return batch_cost(batch_of(wildcards).costs, threads).mb_to_request(attempt)


def batch_minutes(wildcards, threads, attempt):
    return batch_cost(batch_of(wildcards).costs, threads).minutes_to_request(attempt)


def study_mb(wildcards, attempt):
    return study_now().summary_cost.mb_to_request(attempt)


def study_minutes(wildcards, attempt):
    return study_now().summary_cost.minutes_to_request(attempt)


def report_mb(wildcards, attempt):
    return max(study_mb(wildcards, attempt), STUDY.advice_cost.mb_to_request(attempt))


def report_minutes(wildcards, attempt):
    return study_minutes(wildcards, attempt) + STUDY.advice_cost.minutes_to_request(attempt)


def figure_output(figure, suffix):
    return report(
        f"{RESULTS}/figures/{figure.name}.{suffix}",
        caption=f"../report/{figure.caption_file}",
        category="Figures",
        labels={"figure": figure.name, "format": suffix},
    )
