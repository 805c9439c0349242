"""How any script steps through time, whatever its application."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import isqrt, nan, prod

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.commands import Command

SOLVER = "none"  # as in `sweep none`
# SPPARKS's off-lattice clock ignores the step, so any but nstop 1 changes the rates, or crashes it.
OFF_LATTICE = ("relax",)
Step = tuple[str, float]  # nstop or tstop, and its value


def read_sector(words: Sequence[str]) -> Step | None:
    """The step that a `sector` command with these arguments sets, unless it has no sectors."""
    if words[0] == "no":
        return None
    return (words[-2], float(words[-1])) if len(words) > 2 else ("nstop", 1.0)


@dataclass
class Stepping:
    word: str = "yes"  # the first of its `sector` command, or else of the one to try
    dimension: int = 3
    is_off_lattice: bool = False
    grid: tuple[int, ...] = ()  # from `processors`
    # Of each run. A duration that the script alone cannot tell is NaN.
    steps: list[Step | None] = field(default_factory=list)
    sweeps: list[str] = field(default_factory=list)
    durations: list[float] = field(default_factory=list)

    @property
    def ranks(self) -> int:
        """Those that `processors` asks for, or else 1."""
        return max(prod(self.grid), 1)

    @property
    def has_solver(self) -> bool:
        return SOLVER in self.sweeps

    @property
    def step(self) -> Step | None:
        """The script's own, if all its runs have sectors and the same step."""
        return self.steps[0] if len(set(self.steps)) == 1 else None

    @property
    def has_whole_sweeps(self) -> bool:
        """Whether its step is rounded down to those."""
        return self.is_off_lattice or not set(self.sweeps) <= {SOLVER, "random"}

    @property
    def sectors(self) -> int:
        return int(self.word) if self.word.isdecimal() else 2**self.dimension

    def grid_for(self, ranks: int) -> tuple[int, ...]:
        """The script's grid of ranks if it fits, one that its sectors allow, or none."""
        if prod(self.grid or [0]) == ranks:
            return self.grid
        if ranks == 1 or self.sectors >= 2**self.dimension:
            return ()
        if self.sectors == 2:
            return ranks, 1, 1
        rows = max(count for count in range(1, isqrt(ranks) + 1) if ranks % count == 0)
        return rows, ranks // rows, 1


def stepping_of(commands: Sequence[Command]) -> Stepping:
    """What is malformed here is left for the program to refuse."""
    found, sweep, clock = Stepping(), SOLVER, 0.0
    step: Step | None = None
    for command in commands:
        if command.name == "run":
            found.steps.append(step)
            found.sweeps.append(sweep)
            found.durations.append(nan)
        with suppress(KmcEprError, ValueError):
            match command.name:
                case "app_style":
                    step, sweep, clock = None, SOLVER, 0.0
                    found.is_off_lattice |= command.word(0) in OFF_LATTICE
                case "dimension":
                    found.dimension = command.whole(0)
                case "processors":
                    found.grid = tuple(map(command.whole, range(3)))
                case "sweep":
                    sweep = command.word(0)
                case "sector":
                    step = None  # if the variable that holds it is not set
                    if command.word(0) in ("yes", "2", "4", "8"):
                        found.word, step = command.word(0), read_sector(command.arguments)
                case "reset_time":
                    clock = command.number(0)
                case "run":
                    duration = command.number(0) - (clock if "upto" in command.arguments else 0)
                    found.durations[-1], clock = duration, clock + duration
    return found
