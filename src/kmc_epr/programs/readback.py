"""Says in a few lines what a study of a program will run, so that it is seen before it is run."""

import shlex

from kmc_epr.programs.jobs import ProgramJob
from kmc_epr.programs.plan import ProgramPlan
from kmc_epr.programs.spparks import sector_command
from kmc_epr.study.readback import labelled, listed


def _how(job: ProgramJob) -> list[str]:
    launch = job.launch(job.chains.start)
    lines = [shlex.join(job.program.command(launch))]
    if word := job.program.sector_word:
        changes = f"`seed {launch.seed}` and `{sector_command(word, launch.splitting)}`"
        lines.append(f"on a copy of the script with {changes}")
    return lines


def read_back_program(plan: ProgramPlan) -> list[str]:
    study, jobs = plan.loaded.study, [job for job, _ in plan.jobs()]
    runs = f"{study.run.chains:,} for each of {len(study.sweep.seed):,} seed(s) at each point"
    runs += f", and in rounds up to {study.run.max_chains:,}" if study.run.max_chains else ""
    axes = plan.axes
    files = [file.name for file in plan.programs[0][1].inputs if file.is_copied]
    return labelled(
        {
            "command:": _how(next(job for job in jobs[::-1] if not job.is_reference)),
            "against:": _how(next(job for job in jobs if job.is_reference)),
            "files:": [f"{listed(files)}, beside each run"] if files else [],
            "sweep:": ["; ".join(f"{axis} = {listed(values)}" for axis, values in axes.items())],
            "runs:": [runs],
        }
    )
