"""Fills rates.j2 with a ranking by the entropy rates, and writes its table and its command."""

from dataclasses import asdict
from typing import Any

from kmc_epr.report.advice.wording import Verdict, lines_of, macros_of, setup_name, two_digits
from kmc_epr.study.criterion import Criterion
from kmc_epr.verdict.rates.probes import Cap
from kmc_epr.verdict.rates.ranking import Option, Ranking


def _command(best: Option, criterion: Criterion) -> list[str]:
    if best.mend:
        return [criterion.invocation.going_on(**best.mend)]
    if best.spparks and best.parallel and best.capped_by != Cap.NOTHING:
        return best.spparks.splitlines()
    return []


def rates_verdict(ranking: Ranking, criterion: Criterion, has_command: bool = True) -> Verdict:
    """Beside a verdict on the bias it has no command of its own, so that there is only one."""

    def upper_bound(option: Option) -> str:
        """The most that its rate can be, in the limit's unit."""
        if not (rate := option.peak or option.error):
            return "–"
        size = criterion.rate_limit.size
        return two_digits(rate.ci_high and rate.ci_high * size / ranking.tolerance)

    def cost(option: Option, amount: float | None) -> str:
        return two_digits(amount) if amount and option.capped_by != Cap.NOTHING else "–"

    command = _command(ranking.options[0], criterion) if has_command else []
    macros = macros_of(
        "rates.j2", verdict=ranking, asked=criterion, command=command, upper_bound=upper_bound
    )
    rows = [
        {
            "set-up": setup_name(option.setup),
            "Δt": "any" if option.is_proved else f"{option.dt:g}" if option.dt else "–",
            f"{option.quantity.upper()} at most": upper_bound(option),
            "from": option.basis or "–",
            "syncs/time": cost(option, option.synchronisations_per_time),
            "sites exchanged/time": cost(option, option.sites_exchanged_per_time),
            "notes": lines_of(macros.notes(option)),
        }
        for option in ranking.options
    ]
    return Verdict.of(macros, command, rows, is_about_bias=False)


def rates_fields(ranking: Ranking) -> dict[str, Any]:
    """The ranking as `--json` has it, with its causes in words."""
    macros, fields = macros_of("rates.j2", verdict=ranking), asdict(ranking)
    for option, own in zip(ranking.options, fields["options"], strict=True):
        own["reason"] = "".join(lines_of(macros.reason(option)))
        own["obstacle"] = "".join(lines_of(macros.obstacle(option)))
        own["marks"] = lines_of(macros.marks(option))
        del own["conflict"], own["may_hide_one_way"]  # the marks tell of these
    return fields
