"""What a verdict is asked, and how the study could go on."""

import os
import shlex
from math import ceil, inf, log2
from typing import Any, Self

import yaml
from pydantic import BaseModel, ValidationError

from kmc_epr.base.errors import KmcEprError
from kmc_epr.study.loading import StudyFile, overlay, problems
from kmc_epr.study.schema import ReportSection

FEWEST_LOOKS = 10  # so that a higher ceiling seldom changes what earlier rounds decided

# Why a program's reference does not serve: its `refusal`; that it is `unfair`; or an `observable`
# that has one value `unsplit` and another at a `short` step.
Objection = dict[str, Any] | None


def in_brackets(value: Any) -> str:
    """Writes a value as YAML on one line."""
    text = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=inf)
    return text.strip()[1:-1]


class Invocation(BaseModel, frozen=True):
    """How the study was started. It is kept beside the summary, which must not depend on it."""

    file: str | None = None
    overrides: dict[str, Any] = {}

    @classmethod
    def of(cls, loaded: StudyFile) -> Self:
        file = os.path.relpath(loaded.path) if loaded.path else None
        if file and file.startswith(("..", "-")):
            file = str(loaded.path)
        return cls(file=file, overrides=dict(loaded.overrides))

    def going_on(self, **changes: Any) -> str:
        """The command that runs the study with these keys changed, or else what to change."""
        merged = overlay(self.overrides, changes)
        if not self.file:
            keys = " and ".join(f"`{key}: {in_brackets(new)}`" for key, new in merged.items())
            return f"run the study again{keys and f' with {keys}'}"
        settings = [f"{key}={in_brackets(value)}" for key, value in merged.items()]
        options = ["--", "--config", *settings] if settings else []
        return shlex.join(["kmc-epr", "run", self.file, *options])


class Sampling(BaseModel, frozen=True):
    """How much the study runs."""

    time: float | None = None
    seeds: int = 1
    chains: int = 1  # for each seed and point, in the first round
    max_chains: int | None = None
    core_minutes: float | None = None
    is_spent: bool = False  # that budget has cut the rounds short
    is_unfinished: bool = False  # more rounds were to come

    @property
    def tail(self) -> float:
        """The chance that a true bias lies above its interval, at one look.

        Rounds look again at each doubling, so they share out a chance of 5%.
        """
        if not self.max_chains:
            return 0.025
        return 0.05 / max(ceil(log2(self.max_chains / self.chains)) + 1, FEWEST_LOOKS)


class Costs(BaseModel, frozen=True):
    """What the runs have taken, in seconds of one core."""

    spent: float  # in all, with the trials and with runs that are no longer in use
    by_point: dict[str, float]  # one run
    reference: float  # one run, of the dearest


class OwnProgram(BaseModel, frozen=True):
    """What a verdict says of runs that are not our simulator's."""

    sector_word: str = ""  # the first of SPPARKS's command, if that is the program
    sectors: int = 0  # in a step, if that is known
    has_smaller_steps: bool = True  # than those that were studied
    stand_in: float | None = None  # the small step that is the reference, if one is
    stand_in_key: str = ""  # dt or nstop, if that is known
    objection: Objection = None  # to the unsplit process
    caveats: list[str] = []
    widths: tuple[int, ...] = ()  # of the narrowest sectors along each cut axis, if known
    box_share: float = 1.0  # of the script's box that the runs have
    assumed_uniform: str = ""  # an application that we do not know, if that share is below 1
    time_name: str = ""  # the heading that was taken as the time, where that had to be found
    ends_by_count: bool = False  # its runs do, and so are compared up to the earliest end
    set_aside: list[str] = []  # columns that tell of the algorithm or of its printing
    folders: dict[str, str] = {}  # those that were compared, each with its `sector` command


class Criterion(ReportSection):
    sampling: Sampling = Sampling()
    program: OwnProgram | None = None
    invocation: Invocation = Invocation()
    costs: Costs | None = None  # of a program's runs, or of any that have a budget

    def check_limit(self) -> None:
        if self.program and self.program.box_share < 1 and not self.limit.is_relative:
            raise KmcEprError(
                f"within: {self.within} is an amount, but the runs have a smaller box than the "
                "script, and a column may grow with the box; give a percentage"
            )

    def changed(self, **changes: Any) -> Self:
        """The same with other keys. A command to go on will then have them too."""
        try:
            asked = self.model_validate(dict(self) | changes)
        except ValidationError as error:
            raise KmcEprError("\n".join(problems(error))) from None
        news = {key: new for key, new in asked if new != getattr(self, key)}
        overrides = overlay(self.invocation.overrides, {"report": news} if news else {})
        invocation = Invocation(file=self.invocation.file, overrides=overrides)
        return asked.model_copy(update={"invocation": invocation})
