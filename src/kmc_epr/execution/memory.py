"""`kmc_epr.simulate`: one job, with its traces kept in memory."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.workers import share_cores
from kmc_epr.execution.sampling import ChainState, join, sample_chain
from kmc_epr.execution.surveying_job import survey_point
from kmc_epr.methods.protocol import Samples
from kmc_epr.methods.registry import solvers
from kmc_epr.results import layout
from kmc_epr.results.findings import finding_values
from kmc_epr.simulator.frames import Ends
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study


class MemoryRecorder:
    def __init__(self) -> None:
        self.batches: list[Samples] = []

    def resume(self) -> None:
        return None

    def append(self, samples: Samples) -> None:
        self.batches.append(samples)

    def end_leg(self, state: ChainState) -> None:
        pass

    def finish(self, state: ChainState, final_states: Array) -> None:
        self.events, self.final_states = state.events, final_states


def simulate_study(source: Mapping[str, Any] | str | os.PathLike[str]) -> xr.Dataset:
    loaded = load_study(source)
    # The default of two schemes suits a sweep; one point takes the first.
    if "scheme" not in loaded.study.sweep.model_fields_set:
        loaded = load_study(source, {"sweep": {"scheme": "lie"}})
    plan = plan_study(loaded)
    swept = [name for name, values in plan.axes.items() if len(values) > 1]
    if len(loaded.study.sweep.seed) > 1:
        swept.append("seed")
    if swept:
        raise KmcEprError(
            f"simulate runs one point and one seed, but the study sweeps {', '.join(swept)}; "
            "give one value each, or use `kmc-epr run`"
        )
    job = plan.points[0].chains

    def run(chain: int, threads: int) -> MemoryRecorder:
        sample_chain(job, chain, threads, recorder := MemoryRecorder())
        return recorder

    recorders = share_cores(run, len(job.starts), loaded.study.run.threads)
    chains = [join(recorder.batches) for recorder in recorders]
    variables: dict[str, Any] = {
        trace.name: (layout.sample_dimensions(trace), np.stack([c[trace.name] for c in chains]))
        for trace in layout.traces(job)
    }
    final_states = np.stack([recorder.final_states for recorder in recorders])
    variables["final_state"] = (layout.state_dimensions(job), final_states)
    for solver in solvers(loaded.study.methods):
        solution = solver.solve(job.point.system(), job.starts[0].states(job.point))
        variables |= {f"{solver.name}_{name}": value for name, value in solution.items()}
    attributes: dict[str, str] = {}
    for own, _ in plan.points[0].jobs:
        if own.surveyor:
            findings = survey_point(own, Ends(final_states, job.steps * job.point.dt))
            named = {f"{own.surveyor.name}_{name}": found for name, found in findings.items()}
            variables |= finding_values(named)
            attributes |= {f"{name}_note": found.note for name, found in named.items()}
    events = sum(recorder.events for recorder in recorders)
    return xr.Dataset(
        variables, layout.coordinates(job), layout.attributes(job, events) | attributes
    )
