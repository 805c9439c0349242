import os
from functools import partial
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger

from kmc_epr import KmcEprError
from kmc_epr.base.workers import collect_seldom
from kmc_epr.methods.registry import METHODS, solvers, surveyors
from kmc_epr.report.figures.catalogue import FORMATS
from kmc_epr.study.cost import advice_cost, presenting_cost
from kmc_epr.study.names import INVOCATION_FILE, SUMMARY_OF, VERDICTS_FILE
from kmc_epr.summary.ownership import check_studys_folder
from kmc_epr.workflow import steps
from kmc_epr.workflow.study import CLUSTER_VARIABLE, RUN_VARIABLE, Progress, begin_run, open_plan
from kmc_epr.workflow.workers import in_worker, shell_command


def without_traceback(function, *arguments):
    try:
        return function(*arguments)
    except KmcEprError as error:
        problem = str(error)
    raise WorkflowError(problem)


collect_seldom()
PLAN = without_traceback(open_plan, workflow, config)
RESULTS = f"results/{PLAN.loaded.study.name}"
FOLDER = Path(workflow.modifier.modify_path(RESULTS, "output"))  # with a module's prefix
STUDY = Progress(PLAN, FOLDER)
ENVIRONMENT = "../../environment.yml"
ON_CLUSTER = CLUSTER_VARIABLE in os.environ

if workflow.is_main_process:
    without_traceback(check_studys_folder, FOLDER, PLAN.loaded.path)
    for warning in STUDY.settings.warnings:
        logger.warning(f"WARNING: {warning}")


envvars:
    RUN_VARIABLE,


onstart:
    without_traceback(begin_run, PLAN, FOLDER, workflow.cores if workflow.local_exec else None)


wildcard_constraints:
    decomposition=r"[a-z]+",
    width=r"[\d.x]+",
    scheme=r"[\w-]+",
    step=r"[\d.e+-]+",
    step_key="dt|nstop",
    ranks=r"\d+",
    seed=r"-?\d+",
    point=r"[^/]+",
    digest=r"[0-9a-f]{12}",
    solver="|".join(method.name for method in solvers(METHODS)),
    surveyor="|".join(method.name for method in surveyors(METHODS)),
    round=r"\d+",
    figure=r"[^/]+",


def perform(task, log, conda_env):
    """Does a rule's work in a warm worker process, or else in the rule's conda environment."""
    if not conda_env:
        return without_traceback(in_worker, task, log[0])
    with shell_command(task, log[0]) as command:
        shell("{command}", conda_env=conda_env, conda_base_path=workflow.conda_base_path)


# The jobs that make a store. The plan knows each by the digest in its name.


def job_of(wildcards):
    return without_traceback(STUDY.job, wildcards.digest)


TO_COMPILE = iter([PLAN.surveyed_job()] if workflow.is_main_process else [])


def run_job(wildcards, threads, log, conda_env):
    # The first job compiles the surveys' kernels, or it would only wait for those of the chains.
    if surveyed := next(TO_COMPILE, None):
        perform(partial(steps.compile_surveyor, surveyed), log, conda_env)
    perform(partial(steps.run_job, job_of(wildcards), FOLDER, threads, ON_CLUSTER), log, conda_env)


def job_sources(wildcards):
    return [f"{RESULTS}/{store}" for store in job_of(wildcards).sources]


def job_threads(wildcards):
    return job_of(wildcards).cost.threads


def job_group(wildcards):
    """Short jobs share a submission, if a cluster's profile says how many should."""
    job, settings = job_of(wildcards), workflow.group_settings
    name = "short_surveys" if job.sources else "short_jobs"
    if job.cost.is_short and job.ranks == 1 and settings and name in settings.group_components:
        return name


def for_mpi(request):
    """Only Slurm is asked for ranks; others give a job's threads. Snakemake leaves out a None."""

    def resource(wildcards):
        ranks, executor = job_of(wildcards).ranks, workflow.executor_plugin
        if ranks > 1 and executor and executor.name.startswith("slurm"):
            return request(ranks)

    return resource


JOB_REQUESTS = {
    "mem_mb": lambda wildcards, attempt: job_of(wildcards).cost.mb_to_request(attempt),
    "runtime": lambda wildcards, attempt: job_of(wildcards).cost.minutes_to_request(attempt),
    # Slurm's executor runs a group's jobs one after another, so they must be requested so.
    "turns": lambda wildcards: 1 if job_group(wildcards) else None,
    # The executor then starts the job just once, and the job calls the study's launcher.
    "mpi": for_mpi(lambda ranks: "launcher"),
    "tasks": for_mpi(lambda ranks: ranks),
    "cpus_per_task": for_mpi(lambda ranks: 1),
}

# The rounds.


def stage_of(wildcards):
    """The study in a round, or else in the last. Snakemake waits for the decisions before that."""
    stages, is_over = STUDY.stages()
    wanted = int(wildcards.get("round", 0))
    if not (is_over or 0 < wanted <= len(stages)):
        checkpoints.decide.get(round=len(stages))
    return stages[min(wanted, len(stages)) - 1]  # a decision that is made again may end the study


def all_stores(wildcards):
    """The stores up to a round, and the decisions that led to them."""
    stage = stage_of(wildcards)
    decided = int(wildcards.get("round", 1 + len(STUDY.stages()[0]) * PLAN.has_rounds))
    files = [*(job.store for job in stage.jobs), *map(STUDY.decision, range(1, decided))]
    return [f"{RESULTS}/{file}" for file in files]


def end_round(wildcards, output, log, conda_env):
    perform(partial(steps.decide, stage_of(wildcards), FOLDER, output[0]), log, conda_env)
    if news := STUDY.news(wildcards.round):
        print(news, flush=True)


def study_cost():
    return presenting_cost([job.cost for job in STUDY.stages()[0][-1].jobs])


ADVICE = advice_cost(
    len(PLAN.points) // len(PLAN.steps), [job.cost for job in PLAN.first_stage.jobs]
)
STUDY_REQUESTS = {
    "mem_mb": lambda wildcards, attempt: study_cost().mb_to_request(attempt),
    "runtime": lambda wildcards, attempt: study_cost().minutes_to_request(attempt),
}

# The figures.


def figures():
    if not STUDY.figures:  # a program's columns are known only from its summary
        checkpoints.summary.get()
        STUDY.read_figures()
    return STUDY.figures


def figure_of(wildcards):
    figures()
    return without_traceback(STUDY.figure, wildcards.figure)


def all_figures(wildcards):
    return [f"{RESULTS}/figures/{f.name}.{suffix}" for f in figures() for suffix in FORMATS]


def figure_output(suffix):
    return report(
        f"{RESULTS}/figures/{{figure}}.{suffix}",
        caption="../report/figure.rst",
        category="Figures",
        labels={"figure": "{figure}", "format": suffix},
    )
