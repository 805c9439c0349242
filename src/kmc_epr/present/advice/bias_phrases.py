"""The phrases that the verdict on the bias, its table and its methods paragraph share."""

from dataclasses import dataclass
from math import inf, isfinite

from kmc_epr.present.advice.bias import BiasOption, BiasRanking, StepBias
from kmc_epr.present.advice.checks import Judgement
from kmc_epr.present.advice.wording import (
    as_in_command,
    listed,
    ranks_name,
    setup_name,
    time_name,
    two_digits,
)
from kmc_epr.present.vocabulary import Vocabulary
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.writing import tidy

LONGEST_LIST = 45  # characters
NEARLY = 0.99  # of the last time, which `init` may know to only three digits


def worst(steps: list[StepBias]) -> StepBias:
    """Of one step on several numbers of ranks, the finding that tells most against it."""

    def badness(step: StepBias) -> tuple[bool, bool, float]:
        share = max(-step.ci_low, step.ci_high) / step.limit if step.limit else 0.0
        return step.judgement == Judgement.BEYOND, not step.is_safe, share

    return max(steps, key=badness)


@dataclass(frozen=True)
class Phrases:
    ranking: BiasRanking
    criterion: Criterion
    vocabulary: Vocabulary

    @property
    def is_one_check(self) -> bool:
        return len(self.ranking.observables) == 1 and not self.criterion.during

    def step(self, step: StepBias, command: str | None = None) -> str:
        if self.criterion.program:
            return self.vocabulary.step(step.step)
        if command and self.criterion.script:
            return " ".join(command.split()[-2:])
        return as_in_command(self.vocabulary.step(step.step), command)

    def where(self, team: list[BiasOption], whose: str = "your ") -> str:
        if ranks := sorted(count for option in team for count in option.ranks):
            return f"on {whose}{ranks_name(ranks)}"
        return f"with {setup_name(team[0].setup)}"

    def subjects(self, step: StepBias, is_brief: bool = True) -> str:
        names = [name for name in self.ranking.observables if name not in step.never_varied]
        text = listed([self.vocabulary.word(name) for name in names])
        if is_brief and len(text) > LONGEST_LIST and len(names) > 2:
            text = f"{self.vocabulary.word(names[0])} and {len(names) - 1} other observables"
        return text if step.time else f"the stationary mean of {text}"

    def early_end(self, step: StepBias) -> float | None:
        """The last time that is judged, if a program's rows end before the one asked for."""
        until, during = step.judged_until, self.criterion.during
        if self.criterion.program and until and during and until < NEARLY * during[1]:
            return tidy(until, 3)
        return None

    def when(self, step: StepBias) -> str:
        if not step.time:
            return ""
        first, last = self.criterion.during or (step.time, step.time)
        if end := self.early_end(step):
            last = end
        elif self.criterion.program and not self.criterion.during:
            first = last = tidy(last, 4)
        return f" at time {last:g}" if first == last else f" from time {first:g} to {last:g}"

    def size(self, amount: float, serial: float, sign: str = "") -> str:
        if self.criterion.limit.is_relative and serial:
            return f"{two_digits(100 * amount / abs(serial), sign)}%"
        return two_digits(amount, sign)

    def change(self, observable: str, bias: float, serial: float) -> str:
        return f"{self.vocabulary.word(observable)} by {self.size(bias, serial, '+')}"

    def bias(self, step: StepBias) -> str:
        text, half_width = self.size(step.bias, step.serial, "+"), step.ci_high - step.bias
        return f"{text} ± {self.size(half_width, step.serial)}" if 0 < half_width < inf else text

    def applied_limit(self, step: StepBias) -> str:
        is_floor = step.limit > self.criterion.limit.amount(step.serial)
        return self.size(step.limit, step.serial) if is_floor else str(self.criterion.limit)

    def finding(self, step: StepBias, names_limit: bool = True) -> str:
        """The bias that tells most, beside the scatter and the limit that applies there."""
        text = f"{self.bias(step)} in {self.vocabulary.word(step.observable)}"
        text += f" at time {time_name(step.time)}" if step.time else ""
        if len(self.ranking.present) > 1:
            option = next(o for o in self.ranking.options if any(s is step for s in o.steps))
            text += f" {self.where([option], whose='')}"
        beside = (
            [f"limit {self.applied_limit(step)}"] if names_limit and self.criterion.scatter else []
        )
        if isfinite(step.scatter):
            beside.insert(0, f"scatter {self.size(step.scatter, step.serial)}")
        return f"{text} ({', '.join(beside)})" if beside else text
