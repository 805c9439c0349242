import gc
import json

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger

from kmc_epr import KmcEprError, __version__
from kmc_epr.present.figures.catalogue import FORMATS, list_figures
from kmc_epr.methods.registry import METHODS, solvers, surveyors
from kmc_epr.study.plan import plan_study
from kmc_epr.cli.workflow import export_interpreter, study_from_config
from kmc_epr.present.report.settings import ReportSettings
from kmc_epr.results.request import SummaryRequest


def plan_from_config():
    # As a module, this workflow gets its config from its parent, not from the command line.
    from_command_line = config == workflow.config_settings.overwrite_config
    files = workflow.config_settings.configfiles if from_command_line else []
    try:
        return plan_study(study_from_config(config, list(files), workflow.config_settings.config))
    except KmcEprError as error:
        problem = str(error)
    raise WorkflowError(problem)


# Planning makes many objects and little garbage.
gc.set_threshold(100_000)
PLAN = plan_from_config()
STUDY = PLAN.loaded.study
RESULTS = f"results/{STUDY.name}"
JOBS = {job.name: job for job, _ in PLAN.jobs()}
COSTS = {job.name: cost for job, cost in PLAN.jobs()}
STORES = [f"{RESULTS}/{job.store}" for job in JOBS.values()]
FIGURES = list_figures(PLAN)
export_interpreter()

if workflow.is_main_process:
    for warning in PLAN.warnings():
        logger.warning(f"WARNING: {warning}")


wildcard_constraints:
    job=r"[\w.+-]+",
    solver="|".join(solver.name for solver in solvers(METHODS)),
    surveyor="|".join(surveyor.name for surveyor in surveyors(METHODS)),


def job_description(wildcards):
    return JOBS[wildcards.job].to_json()


def job_sources(wildcards):
    return [f"{RESULTS}/{JOBS[name].store}" for name in JOBS[wildcards.job].survey.sources]


def job_threads(wildcards):
    return COSTS[wildcards.job].threads


def job_group(wildcards):
    return "short" if COSTS[wildcards.job].is_short else None


def survey_group(wildcards):
    return "survey" if COSTS[wildcards.job].is_short else None


def job_mb(wildcards, attempt):
    return COSTS[wildcards.job].mb_to_request(attempt)


def job_minutes(wildcards, attempt):
    return COSTS[wildcards.job].minutes_to_request(attempt)


def study_mb(wildcards, attempt):
    return PLAN.summary_cost.mb_to_request(attempt)


def study_minutes(wildcards, attempt):
    return PLAN.summary_cost.minutes_to_request(attempt)


def report_mb(wildcards, attempt):
    return max(study_mb(wildcards, attempt), PLAN.advice_cost.mb_to_request(attempt))


def report_minutes(wildcards, attempt):
    return study_minutes(wildcards, attempt) + PLAN.advice_cost.minutes_to_request(attempt)


def figure_output(figure, suffix):
    return report(
        f"{RESULTS}/figures/{figure.name}.{suffix}",
        caption=f"../report/{figure.caption_file}",
        category="Figures",
        labels={"figure": figure.name, "format": suffix},
    )
