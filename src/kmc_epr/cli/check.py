"""`kmc-epr check`: validates a study, shows what it read, and says roughly what it costs."""

import sys
from pathlib import Path

from kmc_epr.base.amounts import duration, size
from kmc_epr.base.machine import core_count
from kmc_epr.cli.readback import basis_of_check, read_back
from kmc_epr.methods.observables.own import OwnFunctions
from kmc_epr.study.cost import Cost
from kmc_epr.study.lattice_plan import LatticePlan
from kmc_epr.study.plan import Plan
from kmc_epr.study.planning import plan_study
from kmc_epr.study.programs.plan import ProgramPlan


def _time(costs: list[Cost], is_lower_bound: bool) -> str:
    least, most = sum(c.least_seconds for c in costs), sum(c.seconds for c in costs)
    if is_lower_bound:
        return f"over {duration(most)} on one core, perhaps by far"
    if most < 10 * max(least, 10):
        return f"roughly {duration(most)} on one core"
    return f"{duration(least)} to {duration(most)} on one core, by how fast the model moves"


def _try_observables(plan: Plan) -> None:
    """Calls the user's functions on the first start, so that a fault in them shows at once."""
    if isinstance(plan, LatticePlan) and plan.extras.functions:
        job = plan.points[0].chains
        states = job.starts[0].states(job.point)[None]
        OwnFunctions(plan.extras).of_states(job.point.lattice, states, "at time 0")


def check(study: Path, force: bool) -> None:
    print(*read_back(plan := plan_study(study, force=force)), sep="\n")
    costs = [job.cost for job in plan.first_stage.jobs]
    run, is_program = plan.loaded.study.run, isinstance(plan, ProgramPlan)
    is_lower_bound = is_program and plan.loaded.study.model.lower_bounds
    print(f"\njobs:   {len(costs):,}, at {len(plan.points):,} sweep point(s)")
    methods = "" if is_program else ", and more for the methods"
    print(f"time:   {_time(costs, is_lower_bound)}{methods}")
    if run.core_minutes and run.max_chains:
        print(f"rounds: until the verdict is decided, within {run.core_minutes:g} core-minutes")
    elif run.max_chains:
        most = [job.cost for job in plan.stage(plan.evenly(plan.most_chains)).jobs]
        disk, time = size(sum(cost.disk_mb for cost in most)), _time(most, is_lower_bound)
        print(f"rounds: until the verdict is decided; at the ceiling, {disk} and {time}")
    memory = size(max(cost.memory_mb for cost in costs))
    print(f"memory: {'over' if is_lower_bound else 'about'} {memory} for the largest job")
    print(f"disk:   about {size(sum(cost.disk_mb for cost in costs))}")
    for line in [*basis_of_check(plan), *(f"warning: {line}" for line in plan.warnings())]:
        print(line)
    sys.stdout.flush()
    plan.guard(Path("results", plan.loaded.study.name), core_count(), "--force")
    _try_observables(plan)
    print(f"The study '{plan.loaded.study.name}' is valid.")
