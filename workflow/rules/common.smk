import gc
import json
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger
from snakemake.settings.types import DeploymentMethod

from kmc_epr import KmcEprError, __version__
from kmc_epr.cli.frozen_study import MARKER
from kmc_epr.cli.workflow import begin_run, export_interpreter, open_study
from kmc_epr.execution.run_folder import RUN_VARIABLE
from kmc_epr.present.figures.catalogue import FORMATS
from kmc_epr.present.report.outcome import OUTCOME_FILE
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


# Planning makes many objects and little garbage.
gc.set_threshold(100_000)
# There is no plan where the study was frozen before: in a job, or under `kmc-epr run`.
STUDY, PLAN = without_traceback(open_study, workflow, config)
RESULTS, BATCHES, FIGURES = STUDY.results, STUDY.batches, STUDY.figures
MARKERS = [marker_of(name) for name in BATCHES]
export_interpreter(DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method)

if workflow.is_main_process:
    # A workflow that imports this one may give its paths a prefix.
    STUDY.update_markers(Path(workflow.modifier.modify_path(RESULTS, "output")))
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


def batch_sources(wildcards):
    return [marker_of(name) for name in BATCHES[wildcards.batch].sources]


def batch_threads(wildcards):
    """Snakemake cuts this down to --cores, which a cluster's profile need not set."""
    threads = [cost.threads for cost in BATCHES[wildcards.batch].costs]
    if workflow.is_main_process and workflow.local_exec:
        return sum(threads)
    return max(min(len(threads), CLUSTER_WORKERS), *threads)


def batch_mb(wildcards, threads, attempt):
    return batch_cost(BATCHES[wildcards.batch].costs, threads).mb_to_request(attempt)


def batch_minutes(wildcards, threads, attempt):
    return batch_cost(BATCHES[wildcards.batch].costs, threads).minutes_to_request(attempt)


def study_mb(wildcards, attempt):
    return STUDY.summary_cost.mb_to_request(attempt)


def study_minutes(wildcards, attempt):
    return STUDY.summary_cost.minutes_to_request(attempt)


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
