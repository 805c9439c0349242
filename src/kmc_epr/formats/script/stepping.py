"""How any script steps through time, whatever its application: its sectors, ranks and runs."""

from collections.abc import Sequence
from contextlib import suppress
from math import isqrt, nan, prod
from typing import NamedTuple, Self

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.walk import LARGEST_NUMBER, Command, Script

SOLVER = "none"  # as in `sweep none`
HALVED_AXES = {"2": 1, "4": 2, "8": 3}  # by the number of sectors; `yes` halves them all
# SPPARKS's off-lattice clock ignores the step, so any but nstop 1 changes the rates, or crashes it.
OFF_LATTICE = ("relax",)


class Sector(NamedTuple):
    """What a `sector` command sets. A sweep keeps its step even under `sector no`."""

    word: str = "no"
    key: str = "nstop"  # or tstop
    step: float = 1.0

    @classmethod
    def parse(cls, arguments: Sequence[str]) -> Self | None:
        """Gives None if they are malformed. Of several steps, the last counts."""
        try:
            word, *_, key, step = arguments if len(arguments) > 1 else (*arguments, "nstop", "1")
            sector = cls(word, key, float(step))
        except ValueError:
            return None
        are_known = word in ("yes", "no", *HALVED_AXES) and key in ("nstop", "tstop")
        return sector if are_known and 0 < sector.step <= LARGEST_NUMBER else None

    @property
    def is_split(self) -> bool:
        return self.word != "no"

    def __str__(self) -> str:
        return f"{self.word} {self.key} {self.step:.12g}" if self.is_split else "no"


def read_sector(arguments: Sequence[str]) -> tuple[str, float] | None:
    """Gives the step that a `sector` command sets, unless it has no sectors."""
    sector = Sector.parse(arguments)
    return (sector.key, sector.step) if sector and sector.is_split else None


class Run(NamedTuple):
    """One pass of a `run` command, with the settings that it meets."""

    command: Command
    sector: Sector
    sweep: str  # its style, or SOLVER
    reset: float | None  # the time that `reset_time` has set since the last run
    duration: float = nan  # if no step overshoots; NaN if the script alone cannot tell

    def time_from(self, clock: float) -> float:
        return self.command.number(0) - (clock if "upto" in self.command.arguments else 0)


class Stepping:
    """What is malformed is passed over here, and left for the program to refuse."""

    def __init__(self, script: Script) -> None:
        self.word = "yes"  # the first of its `sector` command, or else of the one to try
        self.dimension, self.is_off_lattice = 3, False
        self.grid: tuple[int, ...] = ()  # from `processors`
        self.runs: list[Run] = []
        sector, sweep, clock, reset = Sector(), SOLVER, 0.0, None
        for command in script.commands:
            with suppress(KmcEprError):
                match command.name:
                    case "app_style":
                        sector, sweep, clock = Sector(), SOLVER, 0.0
                        self.is_off_lattice |= command.word(0) in OFF_LATTICE
                    case "dimension":
                        self.dimension = command.whole(0)
                    case "processors":
                        self.grid = tuple(map(command.whole, range(3)))
                    case "sweep":
                        sweep = command.word(0)
                    case "sector":
                        sector = Sector.parse(command.arguments) or Sector()
                        self.word = sector.word if sector.is_split else self.word
                    case "reset_time":
                        clock = reset = command.number(0)
                    case "run":
                        self.runs.append(run := Run(command, sector, sweep, reset))
                        self.runs[-1] = run._replace(duration=run.time_from(clock))
                        clock, reset = clock + self.runs[-1].duration, None
        if not self.runs:
            raise KmcEprError(f"{script.path} has no `run` command; is it a SPPARKS input script?")

    @property
    def ranks(self) -> int:
        """Counts the ranks that `processors` asks for, or else 1."""
        return max(prod(self.grid), 1)

    @property
    def duration(self) -> float:
        """Adds up its runs, or gives 0 if the script alone cannot tell."""
        return total if (total := sum(run.duration for run in self.runs)) > 0 else 0.0

    @property
    def sweeps(self) -> set[str]:
        return {run.sweep for run in self.runs}

    @property
    def has_whole_sweeps(self) -> bool:
        """Whether its step is rounded down to a whole number of sweeps."""
        return self.is_off_lattice or not self.sweeps <= {SOLVER, "random"}

    @property
    def halved_axes(self) -> int:
        return HALVED_AXES.get(self.word, min(self.dimension, 3))

    def grid_for(self, ranks: int) -> tuple[int, ...]:
        """Gives the script's grid of ranks if it fits, one that its sectors allow, or none."""
        if self.grid and prod(self.grid) == ranks:
            return self.grid
        if ranks == 1 or self.halved_axes >= self.dimension:
            return ()
        if self.word == "2":
            return ranks, 1, 1
        rows = max(count for count in range(1, isqrt(ranks) + 1) if ranks % count == 0)
        return rows, ranks // rows, 1
