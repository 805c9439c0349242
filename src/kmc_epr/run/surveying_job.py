"""A workflow job in which a surveyor measures one point, from where its chains ended."""

from dataclasses import replace
from pathlib import Path

from kmc_epr.methods.protocol import Finding
from kmc_epr.run import layout
from kmc_epr.run.ends import load_ends
from kmc_epr.run.findings import finding_attributes, finding_values
from kmc_epr.run.store import write_store
from kmc_epr.simulator.frames import Ends, draw_frames, draw_run_frames
from kmc_epr.study.jobs import Job
from kmc_epr.study.names import TRACES_FOLDER


def survey_point(job: Job, ends: Ends | None) -> dict[str, Finding]:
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


def run_surveying_job(job: Job, path: Path, cores: int) -> None:
    assert job.survey
    traces = [path.parent.parent / TRACES_FOLDER / f"{name}.zarr" for name in job.survey.sources]
    findings = survey_point(job, load_ends(traces) if traces else None)
    values = {name: float(value) for name, value in finding_values(findings).items()}
    write_store(path, values, layout.attributes(job, events=0) | finding_attributes(findings))
