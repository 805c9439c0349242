"""What a study needs of a program: how to start one run, and how to read what it prints."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kmc_epr.formats.run_table import RunTable
from kmc_epr.study.plan import SPARE_PARTS, part_of
from kmc_epr.study.programs.inputs import InputFile
from kmc_epr.study.schema import ScriptSection

MUCH_SMALLER = 10  # times: a step that stands in for the unsplit process, than any that is studied
DENSER = 10  # times as many rows in the reference


class Splitting(NamedTuple):
    """One way to run the program."""

    ranks: int
    key: str  # dt or nstop
    step: float  # 0 if it has none
    is_split: bool = True


class Launch(NamedTuple):
    """All that one run is told."""

    splitting: Splitting
    seed: int
    every: float | None = None  # the time between its rows, if that can be set
    is_exact: bool = False  # its rows are to be the state at their times
    overshoot: float = 0.0  # how long it goes on after the script's end


def fill_in(words: Sequence[str], **values: object) -> list[str]:
    """Other braces stay as they are."""
    names = "|".join(values)
    return [re.sub(rf"\{{({names})\}}", lambda m: str(values[m[1]]), word) for word in words]


class Program(ABC):
    inputs: Sequence[InputFile]
    folders: Sequence[str] = ()  # that a run needs in its own
    every: float | None = None  # the time between a split run's rows, if that can be set
    needs_terminal = False  # for its output to be whole when it aborts
    sector_word = ""  # the first of SPPARKS's command
    sectors = 0  # in a step, if that is known
    can_go_on = False  # after its end, to cover the overshoot of long steps
    unwatched = ""  # the code behind it whose changes would go unseen, unless the study lists it
    original: ScriptSection | None = None  # what the user runs, if ours are smaller or shorter
    # As in OwnProgram:
    widths: tuple[int, ...] = ()
    box_share = 1.0
    assumed_uniform = ""

    @property
    @abstractmethod
    def identity(self) -> object:
        """All that decides its numbers besides its inputs, as plain data."""

    @property
    def stands_for(self) -> list[int]:
        """The numbers of ranks for which its runs on one rank stand in, if they do."""
        return sorted(self.original.ranks) if self.original else []

    def launch(self, how: Splitting, seed: int, is_reference: bool) -> Launch:
        every = self.every / DENSER if self.every and is_reference else self.every
        return Launch(how, seed, every, is_exact=not how.is_split)

    @abstractmethod
    def command(self, launch: Launch) -> list[str]: ...

    def scripts(self, launch: Launch) -> dict[str, str]:
        """The files to write for a run, by their paths."""
        return {}

    @abstractmethod
    def read(self, output: Path, launch: Launch, name: str) -> RunTable: ...

    @abstractmethod
    def references(self, smallest: Splitting) -> list[Splitting]:
        """What the set-ups may be held against, the best first. `smallest` has the fewest ranks."""

    def probes(self, smallest: Splitting) -> list[Splitting]:
        """Set-ups with so little error that they must agree with a sound reference, if fair."""
        return []

    def caveats(self, ranks: list[int]) -> list[str]:
        """Says how runs on these ranks depart from the user's own."""
        return []

    def smaller_steps(self, smallest: Splitting) -> list[float]:
        """Those that rounds may add, in rising order."""
        return [part_of(smallest.step, parts) for parts in SPARE_PARTS]
