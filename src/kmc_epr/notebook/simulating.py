"""`kmc_epr.simulate`: one job, with its traces kept in memory."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.workers import share_cores
from kmc_epr.methods.protocol import Finding, Samples
from kmc_epr.run import layout
from kmc_epr.run.findings import finding_values
from kmc_epr.run.labels import labelled
from kmc_epr.run.sampling import join, sample_in_memory
from kmc_epr.run.solving_job import solve_point
from kmc_epr.run.surveying_job import survey_point
from kmc_epr.simulator.frames import Ends
from kmc_epr.study.jobs import Job
from kmc_epr.study.loading import load_study
from kmc_epr.study.names import BIAS
from kmc_epr.study.plan import Plan, plan_study
from kmc_epr.summary.datasets import teach_xarray_our_attributes
from kmc_epr.summary.forecast import guard


def _sample(job: Job, cores: int) -> xr.Dataset:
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


def _biases(plan: Plan, split: xr.Dataset) -> dict[str, Finding]:
    """Runs the serial reference, and returns the biases against it."""
    # These take a second to import, which a study without `bias` is spared.
    from kmc_epr.summary.comparison import summarise_setup
    from kmc_epr.summary.request import SummaryRequest
    from kmc_epr.summary.simulated import Simulator

    serial = _sample(plan.points[0].reference[0][0], plan.loaded.study.run.threads)
    by_job = {traces.attrs["job"]: traces.drop_vars("final_state") for traces in (split, serial)}

    def load(job: str) -> tuple[dict[str, Any], dict[str, Any]]:
        return {str(name): x.to_numpy() for name, x in by_job[job].variables.items()}, {}

    request = SummaryRequest.of(plan)
    request.points[0].solutions.clear()  # only the chains have run
    source = Simulator(request, load)
    rows = summarise_setup(source, source.outline.setups[0]).rows
    return {
        f"{BIAS}_{row.quantity}": Finding(row.estimate, row.note)
        for row in rows
        if row.method == BIAS
    }


def simulate_study(source: Mapping[str, Any] | str | os.PathLike[str], force: bool) -> xr.Dataset:
    loaded = load_study(source, force=force)
    # The default of two schemes suits a sweep; one point takes the first.
    if "scheme" not in loaded.study.sweep.model_fields_set:
        loaded = load_study(source, {"sweep": {"scheme": "lie"}}, force)
    plan = plan_study(loaded)
    swept = [name for name, values in plan.axes.items() if len(values) > 1]
    if len(loaded.study.sweep.seed) > 1:
        swept.append("seed")
    if swept:
        raise KmcEprError(
            f"simulate runs one point and one seed, but the study sweeps {', '.join(swept)}; "
            "give one value each, or use kmc_epr.sweep"
        )
    guard(plan, loaded.study.run.threads, None, "force=True")
    planned, job = plan.points[0], plan.points[0].chains
    traces = _sample(job, loaded.study.run.threads)
    findings = _biases(plan, traces) if planned.reference and not job.point.is_serial else {}
    for other, _ in planned.jobs:
        if solver := other.solver:
            traces.update({f"{solver.name}_{n}": value for n, value in solve_point(other).items()})
        if surveyor := other.surveyor:
            found = survey_point(other, Ends(traces["final_state"].to_numpy(), job.duration))
            findings |= {f"{surveyor.name}_{name}": finding for name, finding in found.items()}
    notes = {f"{name}_note": finding.note for name, finding in findings.items()}
    teach_xarray_our_attributes()
    return labelled(traces.assign(finding_values(findings)).assign_attrs(notes))
