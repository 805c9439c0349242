"""What the next round should add, so that the verdict on the bias is decided."""

from math import inf
from pathlib import Path

import xarray as xr

from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.present.advice.bias import BiasOption, StepBias, by_step, rank_by_bias
from kmc_epr.present.advice.checks import Judgement
from kmc_epr.present.advice.wording import two_digits
from kmc_epr.programs.plan import ProgramRequest
from kmc_epr.results.any_study import AnyRequest
from kmc_epr.results.criteria import criterion_of
from kmc_epr.results.output import summary_of
from kmc_epr.results.program_summary import ProgramStores
from kmc_epr.study.rounds import Needs

REMAINING = 0.5  # of the smallest step's bias: more than a far smaller step can leave


def _rules_out(step: StepBias, most_chains: int) -> bool:
    """Whether its bias keeps it from being advised, so that only a smaller step can be."""
    is_spent = step.chains >= most_chains
    return step.judgement == Judgement.BEYOND or step.is_near or (is_spent and step.is_biased)


def _is_stuck(step: StepBias, most_chains: int) -> bool:
    """Whether it can have no more chains, or they would tell nothing."""
    is_at_rest = step.flag == Status.UNOBSERVED and step.stopped == 1
    is_in_vain = step.is_blurred and step.ci_high - step.bias > step.limit
    return step.chains >= most_chains or step.flag == NOT_EQUILIBRATED or is_at_rest or is_in_vain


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


def _smallest_steps(summary: xr.Dataset) -> list[StepBias]:
    """For each physical system: its smallest step on its fewest ranks."""
    rankings = rank_by_bias(summary, criterion_of(summary))
    return [ranking.present[0].steps[0] for ranking in rankings]


def _unreconciled(probes: list[StepBias], doubting: list[StepBias]) -> str:
    """Says how the unsplit runs differ from those of a tiny step, if no step closes the gap."""

    def size(step: StepBias) -> float:
        return abs(step.bias) / step.limit if step.limit else inf

    least = REMAINING * min(map(size, doubting), default=inf)
    for probe in probes:
        if probe.judgement == Judgement.BEYOND and size(probe) >= least:
            without, tiny = (two_digits(x) for x in (probe.serial, probe.serial + probe.bias))
            if without == tiny:
                without, tiny = f"{probe.serial:.4g}", f"{probe.serial + probe.bias:.4g}"
            return (
                f"`sector no` seems to change the physics: {probe.observable} is {without} with "
                f"it, and {tiny} at the smallest steps"
            )
    return ""


def _needs_of_program(stores: ProgramStores) -> Needs:
    """The reference comes first, since an application can lose its physics without sectors."""
    if refusal := stores.reference_refusal():
        return Needs((), (), other_reference=f"the program refuses the unsplit run ({refusal})")
    summary = stores.summary()
    doubting = [step for step in _smallest_steps(summary) if step.judgement == Judgement.BEYOND]
    probes = stores.summary_of_probes() if doubting else None
    if probes is not None and (fault := _unreconciled(_smallest_steps(probes), doubting)):
        return Needs((), (), other_reference=fault)
    return needs_of(summary)._replace(doubting=[step.point for step in doubting])


def needs_after(request: AnyRequest, stores: list[Path]) -> Needs:
    """What a round's results still need."""
    if isinstance(request, ProgramRequest):
        return _needs_of_program(ProgramStores(request, stores))
    return needs_of(summary_of(request, stores))
