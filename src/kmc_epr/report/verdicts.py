"""Puts each verdict's record into words, by the templates bias.j2 and rates.j2."""

import shlex
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from math import ceil, inf, isfinite, log2, prod
from typing import Any

from kmc_epr.base import limits
from kmc_epr.base.amounts import MINUTE
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.report.wording import (
    Verdict,
    Vocabulary,
    lines_of,
    listed,
    macros_of,
    setup_name,
    time_name,
    two_digits,
)
from kmc_epr.study.budget import PLANNED_SHARE
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.writing import round_down, tidy
from kmc_epr.verdict.ranking import Option, Ranking
from kmc_epr.verdict.record import (
    FEWEST_RUNS,
    Check,
    Judgement,
    SetUpVerdict,
    StepVerdict,
    SystemVerdict,
    Team,
)
from kmc_epr.verdict.search import Cap


@dataclass(frozen=True)
class Say:
    """What the template cannot work out plainly by itself."""

    verdict: SystemVerdict
    criterion: Criterion
    vocabulary: Vocabulary

    @property
    def stand_in(self) -> str:
        program, vocabulary = self.criterion.program, self.vocabulary
        assert program and program.stand_in
        if program.stand_in_key not in ("", self.verdict.step_key):
            vocabulary = vocabulary._replace(step_key="tstop")
        return vocabulary.step(program.stand_in)

    @property
    def is_one_check(self) -> bool:
        first, last = self.verdict.during or (0, 0)
        return len(self.verdict.observables) == 1 and first == last

    @property
    def is_narrowed(self) -> bool:
        """Whether the sectors are narrower than the user's, which overstates a bias."""
        own = self.criterion.script.width if self.criterion.script else None
        return bool(own and prod(self.verdict.covers.widths) < prod(own))

    @property
    def is_all_proved(self) -> bool:
        return all(step.is_proved for option in self.verdict.teams[0] for step in option.steps)

    @property
    def folders(self) -> list[StepVerdict]:
        """In the order in which they were given."""
        assert self.criterion.program
        steps = {option.steps[0].step: option.steps[0] for option in self.verdict.options}
        return [steps[name] for name in self.criterion.program.folders if name in steps]

    def words(self, names: Iterable[str]) -> list[str]:
        return list(map(self.vocabulary.word, names))

    def step(self, step: StepVerdict) -> str:
        return self.vocabulary.step(step.step)

    def steps(self, steps: Iterable[StepVerdict]) -> list[str]:
        return list(map(self.step, steps))

    def ranks(self, team: Team) -> str:
        counts = sorted(count for option in team for count in option.ranks)
        return f"{listed(f'{count:,}' for count in counts)} {'rank' if counts == [1] else 'ranks'}"

    def option_of(self, step: StepVerdict) -> SetUpVerdict:
        return next(o for o in self.verdict.options if any(own is step for own in o.steps))

    def size(self, amount: float, found: Check, sign: str = "", as_share: bool = False) -> str:
        if (as_share or self.criterion.limit.is_relative) and found.serial:
            return f"{two_digits(100 * amount / abs(found.serial), sign)}%"
        return two_digits(amount, sign)

    def bias(self, found: Check, as_share: bool = False) -> str:
        text, half_width = self.size(found.bias, found, "+", as_share), found.ci_high - found.bias
        if not 0 < half_width < inf:
            return text
        return f"{text} ± {self.size(half_width, found, '', as_share)}"

    def applied_limit(self, step: StepVerdict) -> str:
        is_floor = step.limit > self.criterion.limit.amount(step.serial)
        return self.size(step.limit, step) if is_floor else str(self.criterion.limit)

    def told_apart(self, *numbers: float) -> list[str]:
        short = list(map(two_digits, numbers))
        return short if len(set(short)) > 1 else [f"{number:.4g}" for number in numbers]

    def lacking(self, step: StepVerdict) -> list[tuple[list[str], tuple[float, ...]]]:
        """The observables that lack the same times go together."""
        names: dict[tuple[float, ...], list[str]] = {}
        for name, times in step.not_judged.items():
            names.setdefault(tuple(times), []).append(name)
        return [(own, times) for times, own in names.items()]

    def narrower(self, step: StepVerdict) -> str:
        if names := step.with_data.get("observable"):
            return " ".join(f"--observable {shlex.quote(name)}" for name in names)
        # Rounded down, or else the next row would count.
        first, last = (round_down(time, 4) for time in step.with_data["during"])
        return f"--during {first:g} {last:g}"

    def runs_needed(self, step: StepVerdict) -> str:
        return f"{float(f'{ceil((step.more_samples or 1) * step.chains):.2g}'):,.0f}"

    def way_on(self, step: StepVerdict) -> str:
        """What would lead to advice, if this is the smallest step. The template has the words."""
        program, sampling = self.criterion.program, self.criterion.sampling
        has_rounds = bool(sampling.max_chains)
        is_constant, is_drifting = step.flag == Status.UNOBSERVED, step.flag == NOT_EQUILIBRATED
        ways = {  # the first that applies counts
            # Rounds give no more chains to a step that is too near the limit.
            "smaller": step.judgement == Judgement.BEYOND or (step.is_near and has_rounds),
            "narrower": step.not_judged,
            "rows": step.is_blurred,
            "other observables": is_constant and program and not step.stopped,
            "transient": (is_constant or is_drifting) and step.stopped > 0 and not program,
            "longer": is_constant or is_drifting,
            "amount": not (step.limit or step.flag),  # too few runs may give 0 by chance
        }
        way = next((way for way, applies in ways.items() if applies), "runs")
        has_searched = has_rounds and not (sampling.is_spent or sampling.is_unfinished)
        could_search = (
            step.chains and not has_searched and (not program or program.has_smaller_steps)
        )
        return "rounds" if way == "smaller" and could_search else way

    def minutes_to_go_on(self, step: StepVerdict) -> float | None:
        """Of one core, until it and any other open step up to the present one have the runs."""
        if not (costs := self.criterion.costs):
            return None
        runs, last = self._runs_to_reach(step), self.criterion.current_step or inf
        steps = (own for option in self.verdict.teams[0] for own in option.steps)
        open_steps = [s for s in steps if s.step <= last and s.judgement != Judgement.BEYOND]
        seconds = max(runs - step.serial_chains, 0) * costs.reference
        seconds += sum(
            max(runs - s.chains, 0) * costs.by_point[s.point] for s in open_steps or [step]
        )
        return seconds / MINUTE

    def _runs_to_reach(self, step: StepVerdict) -> float:
        return max((step.more_samples or 2) * step.chains, FEWEST_RUNS)

    def _going_on(self, step: StepVerdict) -> list[str]:
        way, sampling = self.way_on(step), self.criterion.sampling
        if way == "longer" and sampling.time:
            return [self.criterion.invocation.going_on(run={"time": 10 * sampling.time})]
        if way not in ("runs", "rounds"):
            return []
        # Its rounds can reach the chains that this step needs, with some to spare.
        needed = max(2 * (step.more_samples or 1) * step.chains, FEWEST_RUNS) / sampling.seeds
        run: dict[str, float] = {}
        if needed > (ceiling := sampling.max_chains or 0) or not (
            sampling.is_spent or sampling.is_unfinished
        ):
            doublings = ceil(log2(max(needed, 2 * ceiling, sampling.chains) / sampling.chains))
            run["max_chains"] = min(sampling.chains * 2**doublings, limits.CHAINS_IN_ROUNDS)
        if (budget := sampling.core_minutes) and (costs := self.criterion.costs):
            minutes = (costs.spent / MINUTE + (self.minutes_to_go_on(step) or 0)) / PLANNED_SHARE
            if minutes > budget or sampling.is_spent:
                run["core_minutes"] = tidy(1.1 * max(minutes, budget), 2)
        return [self.criterion.invocation.going_on(**{"run": run} if run else {})]

    @property
    def commanding(self) -> SetUpVerdict:
        """Narrow sectors may need a solver for a short step, which then serves wide ones too."""
        return max(self.verdict.teams[0], key=lambda option: len(option.spparks or ""))

    @property
    def command(self) -> list[str]:
        """The verdict's last lines, to paste."""
        advised, team = self.verdict.advised, self.verdict.teams[0]
        program, script = self.criterion.program, self.criterion.script
        if program and program.folders:
            return [program.folders[advised.step]] if advised else []
        if not advised:
            return self._going_on(self.verdict.steps[0])
        if self.is_all_proved or any(option.conflict or not option.spparks for option in team):
            return []
        lines = (self.commanding.spparks or "").splitlines()
        if script and script.sweeps and (nstop := self.commanding.spparks_nstop):
            return [nstop]
        return lines[-1:] if script and not script.sweeps else lines


def _row(option: SetUpVerdict, step: StepVerdict, say: Say) -> dict[str, Any]:
    row = {"set-up": say.ranks([option]) if option.ranks else setup_name(option.setup)}
    key, factor = say.vocabulary.step_key, say.vocabulary.step_factor
    if not isinstance(step.step, str):
        row["Δt" if key == "dt" else key] = f"{step.step * factor:g}"
    if say.verdict.step_key != "dt" and isfinite(step.dt):
        row["mean Δt"] = two_digits(step.dt)
    if isfinite(step.synchronisations):
        row["syncs/time"] = two_digits(step.synchronisations)
    row["runs"] = f"{step.chains:,}" if step.chains else "solved"
    if step.seconds:
        row["seconds"] = two_digits(step.seconds)
    if not say.is_one_check:
        row["worst"] = say.vocabulary.title(step.observable)
    if step.time is not None:
        row["at time"] = time_name(step.time)
    return row | {
        "bias (95%)": say.bias(step) if isfinite(step.bias) else "–",
        "scatter": say.size(step.scatter, step) if isfinite(step.scatter) else "–",
        "limit": say.applied_limit(step),
        "verdict": "no bias" if step.is_proved else step.judgement.value,
    }


def _cost(step: StepVerdict) -> tuple[float, float]:
    size = 0 if isinstance(step.step, str) else step.step
    return step.synchronisations if isfinite(step.synchronisations) else inf, -size


def bias_verdict(verdict: SystemVerdict, criterion: Criterion, vocabulary: Vocabulary) -> Verdict:
    say = Say(verdict, criterion, vocabulary)
    macros = macros_of("bias.j2", verdict=verdict, asked=criterion, say=say)
    every = [(option, step) for option in verdict.options for step in option.steps]
    rows = [
        _row(option, step, say) | {"notes": lines_of(macros.notes(option, step))}
        for option, step in sorted(every, key=lambda pair: _cost(pair[1]))
    ]
    return Verdict.of(macros, say.command, rows, is_about_bias=True)


def news_of(
    verdict: SystemVerdict, criterion: Criterion, vocabulary: Vocabulary, is_probing: bool
) -> str:
    """Says in one line what is known after a round."""
    say = Say(verdict, criterion, vocabulary)
    macros = macros_of("bias.j2", verdict=verdict, asked=criterion, say=say)
    return "".join(lines_of(macros.news(is_probing)))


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
