"""`kmc_epr.simulate`: one job, with its traces kept in memory."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.workers import share_cores
from kmc_epr.execution.forecast import guard
from kmc_epr.execution.sampling import join, sample_in_memory
from kmc_epr.execution.solving_job import solve_point
from kmc_epr.execution.surveying_job import survey_point
from kmc_epr.methods.protocol import Finding, Samples
from kmc_epr.results import layout
from kmc_epr.results.findings import finding_values
from kmc_epr.results.netcdf import teach_xarray_our_attributes
from kmc_epr.simulator.frames import Ends
from kmc_epr.study.jobs import Job
from kmc_epr.study.loading import load_study
from kmc_epr.study.names import BIAS
from kmc_epr.study.plan import Plan, plan_study


def _sample(job: Job, cores: int) -> tuple[Samples, int]:
    chains, parts = range(job.chain_count), min(job.chain_count, cores)

    def run(part: int, threads: int) -> tuple[Samples, int]:
        share = chains[len(chains) * part // parts : len(chains) * (part + 1) // parts]
        return sample_in_memory(job, threads, share)

    samples, events = zip(*share_cores(run, parts, cores), strict=True)
    return join(list(samples)), sum(events)


def _as_stored(job: Job, samples: Samples) -> Samples:
    coordinates = {name: values for name, (_, values) in layout.coordinates(job).items()}
    return coordinates | {trace.name: samples[trace.name] for trace in layout.traces(job)}


def _biases(plan: Plan, samples: Samples) -> dict[str, Finding]:
    """The biases against a serial reference, which is run for this."""
    # These take a second to import, which a study without `bias` is spared.
    from kmc_epr.results.comparison import summarise_setup
    from kmc_epr.results.request import SummaryRequest
    from kmc_epr.results.simulated import Simulator

    split, serial = plan.points[0].chains, plan.points[0].reference[0][0]
    traces = {split.name: _as_stored(split, samples)}
    traces[serial.name] = _as_stored(serial, _sample(serial, plan.loaded.study.run.threads)[0])
    request = SummaryRequest.of(plan)
    only_chains = request.points[0].model_copy(update={"solutions": {}})
    source = Simulator(
        request.model_copy(update={"points": [only_chains]}), lambda job: (traces[job], {})
    )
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
    samples, events = _sample(job, loaded.study.run.threads)
    variables: dict[str, Any] = {
        trace.name: (layout.sample_dimensions(trace), samples[trace.name])
        for trace in layout.traces(job)
    }
    variables["final_state"] = (layout.state_dimensions(job), samples["final_state"])
    findings = _biases(plan, samples) if planned.reference and not job.point.is_serial else {}
    for other, _ in planned.jobs:
        if solver := other.solver:
            variables |= {f"{solver.name}_{n}": value for n, value in solve_point(other).items()}
        if surveyor := other.surveyor:
            found = survey_point(other, Ends(samples["final_state"], job.duration))
            findings |= {f"{surveyor.name}_{name}": finding for name, finding in found.items()}
    notes = {f"{name}_note": finding.note for name, finding in findings.items()}
    teach_xarray_our_attributes()
    return xr.Dataset(
        variables | finding_values(findings),
        layout.coordinates(job),
        layout.attributes(job, events) | notes,
    )
