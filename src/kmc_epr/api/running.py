"""`kmc_epr.sweep` and `kmc_epr.simulate`: the workflow's plan and jobs, without Snakemake."""

import atexit
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from tqdm import tqdm

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import core_count
from kmc_epr.base.workers import share_cores
from kmc_epr.methods.protocol import Finding, Samples
from kmc_epr.report.rounds import end_round
from kmc_epr.run import layout
from kmc_epr.run.jobs import run_job, solve_point, survey_point
from kmc_epr.run.layout import finding_values
from kmc_epr.run.sampling import join, sample_in_memory
from kmc_epr.simulator.frames import Ends
from kmc_epr.study.cost import cores_that_fit
from kmc_epr.study.jobs import LatticeJob
from kmc_epr.study.lattice_plan import LatticePlan, plan_lattice
from kmc_epr.study.loading import load_study
from kmc_epr.study.names import BIAS
from kmc_epr.study.plan import Job
from kmc_epr.study.planning import plan_study
from kmc_epr.summary.comparison import summarise_setup
from kmc_epr.summary.datasets import for_users, load_dataset
from kmc_epr.summary.output import write_summary
from kmc_epr.summary.ownership import check_studys_folder
from kmc_epr.summary.simulated import Simulator
from kmc_epr.summary.tables import convergence_warnings, estimates_table

log = logging.getLogger(__name__)

StudySource = Mapping[str, Any] | str | os.PathLike[str]


class Bar(tqdm):
    """Plain text, which needs no widgets in a notebook."""

    monitor_interval = 0  # a worker could be forked while tqdm's own thread holds a lock


def _scratch_folder() -> Path:
    """A folder that lasts as long as the program, since the advice goes on from the traces."""
    folder = tempfile.mkdtemp(prefix="kmc-epr-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _run_jobs(jobs: list[Job], results: Path, cores: int, bar: Bar) -> None:
    """Runs the longest first, so that the workers end at one time."""
    jobs = sorted(jobs, key=lambda job: -job.cost.seconds)
    share_cores(lambda n, threads: run_job(jobs[n], results, threads), len(jobs), cores, bar.update)


def sweep_study(
    source: StudySource, cores: int | None, folder: str | os.PathLike[str] | None, force: bool
) -> xr.Dataset:
    if cores is not None and cores < 1:
        raise KmcEprError(f"cores: {cores} is not allowed; it must be 1 or more")
    plan, cores = plan_study(source, force=force), cores or core_count()
    stage, results = plan.first_stage, Path(folder) if folder else _scratch_folder()
    check_studys_folder(results, plan.loaded.path, has_report=False)
    plan.guard(results, cores, "force=True")
    if not force:
        cores = cores_that_fit([job.cost for job in stage.missing_jobs(results)], cores)
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    with Bar(total=0, unit="job", smoothing=0, disable=False if is_notebook else None) as bar:
        while True:
            bar.total += len(jobs := stage.missing_jobs(results))
            _run_jobs([job for job in jobs if not job.sources], results, cores, bar)
            _run_jobs([job for job in jobs if job.sources], results, cores, bar)
            later, news = end_round(stage, results) if plan.has_rounds else (None, "")
            if not later:
                break
            if news and not bar.disable:
                bar.write(news, file=sys.stderr)
            stage = plan.stage(later)
    write_summary(stage, results)
    summary = load_dataset(results)
    for warning in [*plan.warnings(), *convergence_warnings(summary, estimates_table(summary))]:
        log.warning(warning)
    return summary


def _sample(job: LatticeJob, cores: int) -> xr.Dataset:
    """Runs the chains, and returns what their store would hold."""
    chains, parts = range(job.chain_count), min(job.chain_count, cores)

    def run(part: int, threads: int) -> tuple[Samples, int]:
        share = chains[len(chains) * part // parts : len(chains) * (part + 1) // parts]
        return sample_in_memory(job, threads, share)

    shares, events = zip(*share_cores(run, parts, cores), strict=True)
    samples = join(list(shares))
    dimensions = {trace.name: layout.sample_dimensions(trace) for trace in layout.traces(job)}
    dimensions |= layout.lattice_dimensions(job)
    variables = {name: (axes, samples[name]) for name, axes in dimensions.items()}
    return xr.Dataset(variables, layout.coordinates(job), layout.attributes(job, sum(events)))


def _biases(plan: LatticePlan, split: xr.Dataset) -> dict[str, Finding]:
    """Runs the serial reference, and returns the biases against it."""
    planned = replace(plan.points[0], jobs=[plan.points[0].chains])  # no other job has run
    serial = _sample(planned.reference[0], plan.loaded.study.run.threads)

    def load(job: LatticeJob) -> tuple[dict[str, Any], dict[str, Any]]:
        traces = (serial if job.point.is_serial else split).drop_vars("final_state")
        return {str(name): x.to_numpy() for name, x in traces.variables.items()}, {}

    source = Simulator(replace(plan.first_stage, points=[planned]), load)
    return {
        f"{BIAS}_{row.quantity}": Finding(row.estimate, row.note)
        for row in summarise_setup(source, source.outline.setups[0]).rows
        if row.method == BIAS
    }


def simulate_study(source: StudySource, force: bool) -> xr.Dataset:
    loaded = load_study(source, force=force)
    # The default of two schemes suits a sweep; one point takes the first.
    if "scheme" not in loaded.study.sweep.model_fields_set:
        loaded = load_study(source, {"sweep": {"scheme": "lie"}}, force)
    plan, cores = plan_lattice(loaded), loaded.study.run.threads
    axes = plan.axes | {"seed": [*loaded.study.sweep.seed]}
    if swept := [name for name, values in axes.items() if len(values) > 1]:
        raise KmcEprError(
            f"simulate runs one point and one seed, but the study sweeps {', '.join(swept)}; "
            "give one value each, or use kmc_epr.sweep"
        )
    plan.guard(None, cores, "force=True")
    planned, job = plan.points[0], plan.points[0].chains
    traces = _sample(job, cores)
    findings = _biases(plan, traces) if planned.reference and not job.point.is_serial else {}
    for other in planned.jobs:
        if solver := other.solver:
            traces.update({f"{solver.name}_{n}": value for n, value in solve_point(other).items()})
        if surveyor := other.surveyor:
            found = survey_point(other, Ends(traces["final_state"].to_numpy(), job.duration))
            findings |= {f"{surveyor.name}_{name}": finding for name, finding in found.items()}
    notes = {f"{name}_note": finding.note for name, finding in findings.items()}
    return for_users(traces.assign(finding_values(findings)).assign_attrs(notes))
