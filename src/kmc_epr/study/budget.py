"""Cuts a round down to what is left of run.core_minutes, by the times of the runs so far."""

from kmc_epr.base.amounts import MINUTE
from kmc_epr.base.errors import KmcEprError
from kmc_epr.study.criterion import Costs
from kmc_epr.study.plan import Round, Stage

PLANNED_SHARE = 0.8  # of a budget; the rest is for runs that take longer than those before them
UNTIMED = 10  # times as long as any other, a smaller step is taken to run until it has been timed
PARTS_OF_A_ROUND = (1, 0.75, 0.5, 0.25)


def _forecast(stage: Stage, later: Stage, costs: Costs) -> float:
    """The seconds of the jobs that the later stage adds."""
    added, untimed = dict[str, float](), UNTIMED * max(costs.by_point.values())
    for point in (*later.points, *later.probes):
        each = costs.by_point.get(point.name, untimed)
        added |= {job.store: job.runs * each or job.cost.seconds for job in point.jobs}
        for job in point.reference:  # one that takes the place of another has not been timed
            is_timed = costs.reference and later.round.reference == stage.round.reference
            added[job.store] = job.runs * costs.reference if is_timed else job.cost.seconds
    return sum(added[store] for store in added.keys() - {job.store for job in stage.jobs})


def _part(now: Round, wanted: Round, share: float, first: int) -> Round:
    """A set-up begins with the `first` number of chains, which times it, and then doubles."""

    def grown(before: int, after: int) -> int:
        return min(after, before + int(share * (min(after, max(2 * before, first)) - before)))

    chains, probes = list(map(grown, now.chains, wanted.chains)), grown(now.probes, wanted.probes)
    return wanted._replace(chains=chains, probes=probes, is_spent=share < 1)


def within_budget(stage: Stage, wanted: Round) -> Round | None:
    """The wanted round, or else a last one with as much of it as fits. `stage` has its costs."""
    plan, now, costs = stage.plan, stage.round, stage.criterion.costs
    if not (costs and (minutes := stage.criterion.sampling.core_minutes)):
        return wanted
    left, first = PLANNED_SHARE * minutes * MINUTE - costs.spent, plan.loaded.study.run.chains
    if wanted.reference != now.reference:  # without it there is no verdict at all
        if _forecast(stage, plan.stage(wanted), costs) > minutes * MINUTE - costs.spent:
            raise KmcEprError(
                "run.core_minutes: the reference does not serve, and what is left does not reach "
                "for another; raise it"
            )
        return wanted._replace(is_spent=False)
    if now.is_spent:
        return None
    for share in PARTS_OF_A_ROUND:
        if _forecast(stage, plan.stage(part := _part(now, wanted, share, first)), costs) <= left:
            return part
    return now._replace(is_spent=True)
