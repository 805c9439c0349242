"""Runs a job of any kind into its store."""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.locks import locked
from kmc_epr.methods.protocol import Finding, Goal, OutOfReach, Role
from kmc_epr.methods.registry import surveyors, with_role
from kmc_epr.run import layout
from kmc_epr.run.chains import run_chains
from kmc_epr.run.ends import load_ends
from kmc_epr.run.layout import finding_attributes, finding_values
from kmc_epr.run.program_job import run_program_job
from kmc_epr.run.store import STAGING_FOLDER, link_store, staging_path, verify, write_store
from kmc_epr.simulator.frames import Ends, draw_frames, draw_run_frames
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.study.jobs import LatticeJob
from kmc_epr.study.plan import Job
from kmc_epr.study.programs.plan import ProgramJob
from kmc_epr.study.starts import mixed_law

SPARE = ".spare"


def solve_point(job: LatticeJob) -> dict[str, float]:
    assert job.solver
    if job.is_transient:
        return job.solver.follow(job.point.system(), *mixed_law(job.starts, job.point), job.steps)
    return job.solver.solve(job.point.system(), job.starts[0].states(job.point), observes=True)


def survey_point(job: LatticeJob, ends: Ends | None) -> dict[str, Finding]:
    """Surveys from where the chains ended. A transient needs no ends, as it is run afresh."""
    assert job.surveyor and job.survey
    system, goal = job.point.system(), job.survey.goal
    entropy = job.entropy(job.chain_count, system.rates.fingerprint)  # not that of its ends
    if job.is_transient:
        goal = replace(goal, quantities=("rer",))
        frames = draw_run_frames(
            system, lambda n, seed: job.start_of(n).states(job.point, seed), job.steps, entropy
        )
    else:
        assert ends
        frames = draw_frames(system, ends, goal.seconds, entropy)
    return job.surveyor.survey(system, frames, goal, entropy)


def compile_surveyor(job: LatticeJob) -> None:
    """Surveys the job's start for an instant, which puts the kernels for that in the cache."""
    system, surveyor = job.point.system(), surveyors(with_role(Role.TRUE_RATE))[0]
    frame = grid_for(system).pack(job.starts[0].states(job.point))
    with suppress(Exception):  # the job that meets the same fault will report it
        surveyor.survey(system, frame[None], Goal(accuracy=1.0, seconds=1e-3), [0])


def _solve(job: LatticeJob, store: Path) -> None:
    attributes = layout.attributes(job, events=0)
    try:
        values = solve_point(job)
    except OutOfReach as error:
        values, attributes["out_of_reach"] = {}, str(error)
    write_store(store, values, attributes)


def _survey(job: LatticeJob, results: Path) -> None:
    traces = [results / store for store in job.sources]
    findings = survey_point(job, load_ends(traces) if traces else None)
    values = {name: float(value) for name, value in finding_values(findings).items()}
    attributes = layout.attributes(job, events=0) | finding_attributes(findings)
    write_store(results / job.store, values, attributes)


def _is_sound(store: Path) -> bool:
    try:
        verify(store)
    except KmcEprError:
        return False
    return True


def _make_store(job: Job, results: Path, cores: int) -> None:
    match job:
        case ProgramJob():
            run_program_job(job, results / job.store)
        case LatticeJob() if job.solver:
            _solve(job, results / job.store)
        case LatticeJob() if job.surveyor:
            _survey(job, results)
        case LatticeJob():
            run_chains(job, results / job.store, cores)


def run_job(job: Job, results: Path, cores: int = 1, keeps_spare: bool = False) -> None:
    """Makes the job's store, unless it has a sound one or a spare of it.

    On a cluster, Snakemake deletes a finished store if another job of its group fails, or if it was
    itself killed meanwhile. So there a job `keeps_spare`, until the summary has been made.
    """
    store = results / job.store
    spare = staging_path(store).with_suffix(SPARE)
    # A job can outlive the Snakemake that was killed; its successor waits for it.
    with locked(spare.with_suffix(".lock")):
        if keeps_spare and _is_sound(spare):
            link_store(spare, store)
            return
        if not _is_sound(store):
            _make_store(job, results, cores)
        if keeps_spare:
            link_store(store, spare)


def remove_spares(results: Path) -> None:
    for spare in (results / STAGING_FOLDER).glob(f"*{SPARE}"):
        shutil.rmtree(spare)
