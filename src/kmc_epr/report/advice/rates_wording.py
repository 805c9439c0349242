"""Puts a ranking by the entropy rates into sentences and a table."""

from typing import Any

from kmc_epr.report.advice.wording import (
    CELLS_CONFLICT,
    NOT_COVERED,
    Ending,
    Verdict,
    as_in_command,
    setup_name,
    spparks_notes,
    spparks_setting,
    two_digits,
)
from kmc_epr.study.criterion import Criterion
from kmc_epr.summary.tables import describe
from kmc_epr.verdict.rates.ranking import PROVED, Option, Ranking, SiteRate
from kmc_epr.verdict.rates.search import Cap

FULL_NAMES = {"epr": "entropy production rate", "rer": "relative entropy rate"}
PAST_THE_PEAK = (
    "A longer step lowers that rate but not the bias, since the stationary law is not kept.",
    "To go further, measure that with `methods: [bias]`.",
)


def _limit(criterion: Criterion) -> str:
    size, is_per_event = criterion.rate_limit
    if not is_per_event:
        return f"the tolerance of {size:g}"
    return f"{size:g}, as for rates that are {100 * (2 * size) ** 0.5:.2g}% off"


def _in_limits_unit(rate: float, ranking: Ranking, criterion: Criterion) -> str:
    return two_digits(rate and rate * criterion.rate_limit.size / ranking.tolerance)


def _amount(rate: SiteRate, ranking: Ranking, criterion: Criterion) -> str:
    bound = "" if rate.ci_low == rate.ci_high else "at most "
    size = _in_limits_unit(rate.ci_high, ranking, criterion)
    return f"{bound}{size} {criterion.rate_limit.unit}"


def _evidence(ranking: Ranking, criterion: Criterion) -> list[str]:
    best = ranking.options[0]
    assert best.error
    if best.basis == PROVED:
        return ["No site affects another, so the splitting is exact."]
    name, amount = best.quantity.upper(), _amount(best.peak or best.error, ranking, criterion)
    subject = f"Its true {name} there" if best.confirmed else f"The leading term of its {name}"
    if best.peak:
        subject = f"Even at its peak, at Δt = {best.peak.dt:g}, its {name}"
    lines = [f"{subject} is {amount}: within {_limit(criterion)}."]
    if best.capped_by == Cap.PEAK:
        lines += PAST_THE_PEAK
    if not best.confirmed:
        lines.append("No true rate could confirm that, so Δt stays where this term holds.")
    elif best.capped_by == Cap.EVIDENCE:
        lines.append("A larger Δt may do, but none could be confirmed.")
    return lines


def _caveats(best: Option) -> list[str]:
    lines = [] if best.parallel else [CELLS_CONFLICT]
    if best.stopped:
        lines.append(
            "But some of its chains stopped moving: they are absorbed, poisoned or frozen."
        )
    if best.flags:
        lines.append(f"But its run is {' and '.join(best.flags)}: raise run.time.")
    return lines


def _choice(ranking: Ranking, criterion: Criterion) -> list[str]:
    best = ranking.options[0]
    assert best.dt and best.synchronisations_per_time
    setup, evidence = setup_name(best.setup), _evidence(ranking, criterion)
    reason = [f"The RER decides, since {best.reason}."] if best.reason else []
    if best.basis == PROVED:
        answer = f"Run {setup} at any Δt that resolves the times you study."
        return [answer, *evidence, *_caveats(best)]
    if best.capped_by == Cap.NOTHING:
        answer = f"Run {setup} at up to Δt = {best.dt:g}, the largest that was checked."
        exact = f"Stationary averages at one time are exact at any Δt. {NOT_COVERED}"
        return [answer, exact, *evidence, *_caveats(best), *reason]
    step = as_in_command(f"Δt = {best.dt:g}", best.spparks)
    lines = [f"Run {setup} at {step}.", *evidence, *_caveats(best)]
    lines.append(
        f"It synchronises {two_digits(best.synchronisations_per_time)} times per unit time."
    )
    if best.keeps_stationary_law:
        lines.append(
            "Stationary averages at one time are exact at any Δt; time correlations and transients "
            "are not."
        )
    return lines + reason


def _no_choice(ranking: Ranking, criterion: Criterion) -> tuple[list[str], Ending]:
    obstacles = list(dict.fromkeys(option.obstacle for option in ranking.options))
    others = [f"For other set-ups, {obstacle}." for obstacle in obstacles[1:]]
    if not (mend := ranking.options[0].mend):
        return [f"No set-up can be recommended: {obstacles[0]}.", *others], Ending()
    ending = Ending("To go on:", [criterion.invocation.going_on(**mend)])
    return [f"Undecided: {obstacles[0]}.", *others], ending


def _methods(ranking: Ranking, criterion: Criterion) -> str:
    best = ranking.options[0]
    of_system = f" at {describe(ranking.system)}" if ranking.system else ""
    if not (best.dt and best.error):
        return f"No step could be shown to be safe{of_system}: {best.obstacle}."
    setup = f"{setup_name(best.setup)}{of_system}"
    if best.basis == PROVED:
        return f"For {setup} the splitting is exact, since no site affects another."
    name = FULL_NAMES[best.quantity]
    name = f"the {name}" if best.confirmed else f"the leading term of the {name}"
    where = "at its peak" if best.peak else f"at Δt = {best.dt:g}"
    amount = _amount(best.peak or best.error, ranking, criterion)
    return f"For {setup}, {name} {where} was {amount}, within {_limit(criterion)}."


def _row(option: Option, ranking: Ranking, criterion: Criterion) -> dict[str, Any]:
    is_free = option.capped_by == Cap.NOTHING
    costs = (option.synchronisations_per_time, option.sites_exchanged_per_time)
    synchronisations, exchanged = (two_digits(n) if n and not is_free else "–" for n in costs)
    error = option.peak or option.error
    return {
        "set-up": setup_name(option.setup),
        "Δt": "any" if option.basis == PROVED else f"{option.dt:g}" if option.dt else "–",
        f"{option.quantity.upper()} at most": (
            _in_limits_unit(error.ci_high, ranking, criterion) if error else "–"
        ),
        "from": option.basis or "–",
        "syncs/time": synchronisations,
        "sites exchanged/time": exchanged,
        "notes": option.marks + spparks_notes(option),
    }


def rates_verdict(ranking: Ranking, criterion: Criterion, has_command: bool = True) -> Verdict:
    """Beside a verdict on the bias it has no command of its own, so that there is only one."""
    best, ending = ranking.options[0], Ending()
    if not best.dt:
        lines, ending = _no_choice(ranking, criterion)
    else:
        lines = _choice(ranking, criterion)
        if best.spparks and best.parallel and best.capped_by != Cap.NOTHING:
            ending = Ending(f"In SPPARKS, {spparks_setting(best)}:", best.spparks.splitlines())
    rows = [_row(option, ranking, criterion) for option in ranking.options]
    methods = _methods(ranking, criterion)
    ending = ending if has_command else Ending()
    return Verdict.of(ranking.system, lines, ending, rows, methods, is_about_bias=False)
