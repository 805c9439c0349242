"""`kmc-epr check`: validates a study and predicts what it costs."""

from pathlib import Path

from kmc_epr.study.cost import COMPILE_SECONDS
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study

CHECKED = "Detailed balance holds on small patches; longer cycles are not checked."
ASSUMED = "The built-in rates derive from an energy, so their detailed balance needs no check."


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.0f} s"


def check(study: Path) -> None:
    plan = plan_study(load_study(study))
    costs = [cost for _, cost in plan.jobs()]
    seconds = [cost.seconds for cost in costs]
    total = sum(seconds) + plan.summary_cost.seconds + plan.advice_cost.seconds
    print(f"The study '{plan.loaded.study.name}' is valid.")
    print(f"jobs:   {len(costs):,}, at {len(plan.points):,} sweep point(s)")
    print(
        f"time:   about {_duration(total)} on one core, the longest job "
        f"{_duration(max(seconds))}; {_duration(COMPILE_SECONDS)} more to compile, once"
    )
    print(f"memory: about {max(cost.memory_mb for cost in costs):,.0f} MB for the largest job")
    print(
        f"disk:   about {sum(cost.disk_mb for cost in costs) + plan.summary_cost.disk_mb:,.0f} MB"
    )
    if not any(planned.facts.violation for planned in plan.points):
        print(CHECKED if plan.balance_was_checked else ASSUMED)
    for warning in plan.warnings():
        print(f"warning: {warning}")
