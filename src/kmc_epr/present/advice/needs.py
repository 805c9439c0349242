"""What the next round should add, so that the verdict on the bias is decided."""

import xarray as xr

from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.present.advice.bias import BiasOption, StepBias, by_step, rank_by_bias
from kmc_epr.present.advice.checks import Judgement
from kmc_epr.results.criteria import criterion_of
from kmc_epr.study.rounds import Needs


def _rules_out(step: StepBias, most_chains: int) -> bool:
    """Whether its bias keeps it from being advised, so that only a smaller step can be."""
    is_spent = step.chains >= most_chains
    return step.judgement == Judgement.BEYOND or step.is_near or (is_spent and step.is_biased)


def _is_stuck(step: StepBias, most_chains: int) -> bool:
    """Whether it can have no more chains, or they would tell nothing."""
    is_at_rest = step.flag == Status.UNOBSERVED and step.stopped == 1
    return step.chains >= most_chains or step.flag == NOT_EQUILIBRATED or is_at_rest


def _worth_more_chains(team: list[BiasOption], most_chains: int) -> list[StepBias]:
    """The undecided steps below the first that cannot be advised."""
    found = []
    for steps in by_step(team):
        doubtful = [step for step in steps if not step.is_safe]
        if any(_rules_out(s, most_chains) or _is_stuck(s, most_chains) for s in doubtful):
            break
        found += doubtful
    return found


def needs_of(summary: xr.Dataset) -> Needs:
    criterion = criterion_of(summary)
    most = criterion.sampling.seeds * (criterion.sampling.max_chains or 0)
    more, smaller = set[str](), set[str]()
    for ranking in rank_by_bias(summary, criterion):
        wanted = [step for team in ranking.teams for step in _worth_more_chains(team, most)]
        more |= {step.point for step in wanted}
        if wanted or ranking.options[0].chosen:
            continue
        for smallest in (by_step(team)[0] for team in ranking.teams):
            if any(_rules_out(step, most) for step in smallest):
                smaller |= {step.point for step in smallest}
    return Needs(more, smaller)
