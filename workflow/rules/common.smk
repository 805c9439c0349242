import gc
import json

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger
from snakemake.settings.types import DeploymentMethod

from kmc_epr import KmcEprError, __version__
from kmc_epr.cli.workflow import begin_run, export_interpreter, open_study
from kmc_epr.execution.run_folder import RUN_VARIABLE
from kmc_epr.methods.registry import METHODS, solvers, surveyors
from kmc_epr.present.figures.catalogue import FORMATS
from kmc_epr.present.report.outcome import OUTCOME_FILE


def without_traceback(function, *arguments):
    try:
        return function(*arguments)
    except KmcEprError as error:
        problem = str(error)
    raise WorkflowError(problem)


# Planning makes many objects and little garbage.
gc.set_threshold(100_000)
# There is no plan where the study was frozen before: in a job, or under `kmc-epr run`.
STUDY, PLAN = without_traceback(open_study, workflow, config)
RESULTS, JOBS, FIGURES = STUDY.results, STUDY.jobs, STUDY.figures
STORES = [f"{RESULTS}/{job.store}" for job in JOBS.values()]
export_interpreter(DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method)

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
    job=r"[\w.+-]+",
    solver="|".join(solver.name for solver in solvers(METHODS)),
    surveyor="|".join(surveyor.name for surveyor in surveyors(METHODS)),


def job_description(wildcards):
    return JOBS[wildcards.job].description


def job_sources(wildcards):
    return [f"{RESULTS}/{JOBS[name].store}" for name in JOBS[wildcards.job].sources]


def job_threads(wildcards):
    return JOBS[wildcards.job].cost.threads


def job_group(wildcards):
    return "short" if JOBS[wildcards.job].cost.is_short else None


def survey_group(wildcards):
    return "survey" if JOBS[wildcards.job].cost.is_short else None


def job_mb(wildcards, attempt):
    return JOBS[wildcards.job].cost.mb_to_request(attempt)


def job_minutes(wildcards, attempt):
    return JOBS[wildcards.job].cost.minutes_to_request(attempt)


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
