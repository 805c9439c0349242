"""What the next round should add, so that the verdict on the bias is decided."""

from collections.abc import Sequence
from math import inf
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.study.criterion import Objection
from kmc_epr.study.plan import Needs, Stage
from kmc_epr.summary.datasets import criterion_of
from kmc_epr.summary.output import summary_of
from kmc_epr.summary.program_summary import ProgramStores
from kmc_epr.verdict.judge import judge
from kmc_epr.verdict.record import Judgement, StepVerdict, SystemVerdict, Team, by_step

REMAINING = 0.5  # of the smallest step's bias: more than a far smaller step can leave


def _rules_out(step: StepVerdict, most_chains: int) -> bool:
    """Whether it cannot be advised, although a smaller step may be."""
    is_spent = step.chains >= most_chains and step.is_biased
    overshoots = step.reference_lacks and "during" in step.with_data
    return step.judgement == Judgement.BEYOND or step.is_near or is_spent or overshoots


def _is_stuck(step: StepVerdict, most_chains: int) -> bool:
    """Whether it can have no more chains, or they would tell nothing."""
    is_at_rest = step.flag == Status.UNOBSERVED and step.stopped == 1
    is_in_vain = step.not_judged or (step.is_blurred and step.ci_high - step.bias > step.limit)
    return (
        step.chains >= most_chains
        or step.flag == NOT_EQUILIBRATED
        or is_at_rest
        or bool(is_in_vain)
    )


def _worth_more_chains(team: Team, most_chains: int, urgent: float) -> list[StepVerdict]:
    """Below the first step that cannot be advised: those undecided, or within by few runs.

    Steps above the `urgent` one wait until the others are decided.
    """
    found: list[StepVerdict] = []
    for steps in by_step(team):
        if found and steps[0].step > urgent:
            break
        doubtful = [step for step in steps if not step.is_safe]
        if any(_rules_out(s, most_chains) or _is_stuck(s, most_chains) for s in doubtful):
            break
        found += doubtful + [s for s in steps if s.has_few_runs and s.chains < most_chains]
    return found


def _needs(verdicts: list[SystemVerdict], summary: xr.Dataset) -> Needs:
    sampling = (criterion := criterion_of(summary)).sampling
    urgent = (sampling.core_minutes and criterion.current_step) or inf
    most, more, smaller = sampling.seeds * (sampling.max_chains or 0), set[str](), set[str]()
    for verdict in verdicts:
        wanted = [step for team in verdict.teams for step in _worth_more_chains(team, most, urgent)]
        more |= {step.point for step in wanted}
        if wanted or verdict.advised:
            continue
        for smallest in (by_step(team)[0] for team in verdict.teams):
            if any(_rules_out(step, most) for step in smallest):
                smaller |= {step.point for step in smallest}
    return Needs(more, smaller)


def needs_of(summary: xr.Dataset) -> Needs:
    return _needs(judge(summary, criterion_of(summary)), summary)


def _smallest_steps(verdicts: list[SystemVerdict]) -> list[StepVerdict]:
    """For each physical system: its smallest step on its fewest ranks."""
    return [verdict.first_team[0].steps[0] for verdict in verdicts]


def _unreconciled(probes: list[StepVerdict], doubting: list[StepVerdict]) -> Objection:
    """How the unsplit runs differ from those of a tiny step, if no step closes the gap."""

    def size(step: StepVerdict) -> float:
        return abs(step.bias) / step.limit if step.limit else inf

    least = REMAINING * min(map(size, doubting), default=inf)
    for probe in probes:
        if probe.judgement == Judgement.BEYOND and size(probe) >= least:
            short = probe.serial + probe.bias
            return {"observable": probe.observable, "unsplit": probe.serial, "short": short}
    return None


class Known(NamedTuple):
    """What a round has shown. There is no summary while the reference is at fault or untested."""

    needs: Needs
    summary: xr.Dataset | None = None
    verdicts: Sequence[SystemVerdict] = ()


def _of_program(stores: ProgramStores, has_probes: bool) -> Known:
    """The reference comes first, since an application can lose its physics without sectors."""
    if objection := stores.objection():
        return Known(Needs((), (), objection=objection))
    summary = stores.summary()
    verdicts = judge(summary, criterion_of(summary))
    doubting = [step for step in _smallest_steps(verdicts) if step.judgement == Judgement.BEYOND]
    if doubting and has_probes:
        if (probes := stores.summary_of_probes()) is None:
            return Known(Needs((), (), other_probe=True))
        found = _smallest_steps(judge(probes, criterion_of(probes)))
        if objection := _unreconciled(found, doubting):
            return Known(Needs((), (), objection=objection))
    points = [step.point for step in doubting]
    needs = _needs(verdicts, summary)._replace(doubting=points, overshoot=stores.overshoot())
    return Known(needs, summary, verdicts)


def known_after(stage: Stage, results: Path) -> Known:
    if stage.criterion.program:
        return _of_program(ProgramStores(stage, results), bool(stage.probes))
    verdicts = judge(summary := summary_of(stage, results), criterion_of(summary))
    return Known(_needs(verdicts, summary), summary, verdicts)
