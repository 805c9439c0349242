"""A script's files with blanks for the seed, the sectors, the rank grid, the output and the runs.

SPPARKS itself still runs the script, with its loops and variables. The walk only tells which
lines issue which commands.
"""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import ceil
from pathlib import Path
from typing import NamedTuple

from kmc_epr.formats.script.commands import DUMPS, Command, Lines, NotSet, words_of
from kmc_epr.formats.script.footprint import copy_name, maybe_files
from kmc_epr.formats.script.stepping import SOLVER, Stepping
from kmc_epr.formats.spparks_log import CUT

LEFT_OUT = "# left out"
COUNTER, SEED_VARIABLE = "kmc_epr_count", "kmc_epr_seed"
MOST_SIMULATIONS = 100_000  # in one script; runs' seeds lie further apart than this
CHANGE_NOTHING = {*DUMPS, "variable", "next", "jump", "label", "if", "include", "shell"}
CHANGE_NOTHING |= {"log", "echo", "print", "stats", "sector"}
PLAIN_LATTICES = {1: "line/2n", 2: "sq/4n", 3: "sc/6n"}  # by dimension


def _blank(name: str) -> str:
    return f"\0{name}\0"


SEED, SECTOR, GRID, STATS, END = map(_blank, ("seed", "sector", "grid", "stats", "end"))
ONE_SEED = [f"seed {SEED}"]
# `clear` forgets the seed, and each simulation of a loop needs one of its own.
SEED_EACH_TIME = [
    f"variable {COUNTER} loop {MOST_SIMULATIONS}",
    f"variable {SEED_VARIABLE} equal {SEED}+v_{COUNTER}",
    f"seed ${{{SEED_VARIABLE}}}",
    f"next {COUNTER}",
]


def filled(template: str, **blanks: object) -> str:
    return re.sub(r"\0(\w+)\0", lambda blank: str(blanks.get(blank[1], "")), template)


def _pieces(duration: float, longest: float) -> int:
    """A duration that is a whole multiple but for rounding gets no piece more."""
    return ceil(duration / longest * (1 - 1e-9))


def going_on(duration: float, every: float | None = None) -> list[str]:
    """The commands that lengthen the last run. With `every`, they end that often."""
    count = _pieces(duration, every) if every else 1
    return [f"print {CUT}", f"run {duration / count:.17g} pre no post no"] * count


class SolverRun(NamedTuple):
    """A `run` under a solver. Without sectors, only its last row is the state at its time."""

    text: str
    duration: float
    options: str

    def in_pieces(self, every: float) -> str:
        piece = self.duration / _pieces(self.duration, every)
        others = going_on(self.duration - piece, piece) if piece < self.duration else []
        return "\n".join(["stats 0", f"run {piece:.17g} {self.options} post no", *others])


def _solver_runs(
    commands: Sequence[Command], stepping: Stepping
) -> dict[tuple[str, int], tuple[float, str]]:
    """The duration and options of each line that makes the same such run at each pass."""
    passes = defaultdict(set)
    runs = (command for command in commands if command.name == "run")
    for run, sweep, duration in zip(runs, stepping.sweeps, stepping.durations, strict=True):
        options = " ".join(word for word in run.arguments[1:] if word != "upto")
        can_be_cut = sweep == SOLVER and duration > 0 and not run.branch
        passes[run.script, run.line].add(can_be_cut and (duration, options))
    return {line: run for line, (run, *others) in passes.items() if run and not others}


def _lacks_grain_sizes(commands: Sequence[Command]) -> bool:
    """Whether they matter to the script, and yet are not among its columns."""
    firsts = [(command, command.name, "".join(command.arguments[:1])) for command in commands]
    clusters = [command for command, *words in firsts if words == ["diag_style", "cluster"]]
    is_potts = any(name == "app_style" and "potts" in first for _, name, first in firsts)
    return (is_potts or bool(clusters)) and all(map(_writes_only_files, clusters))


def _writes_only_files(command: Command) -> bool:
    """Whether it is a diagnostic that adds no column."""
    return command.name == "diag_style" and " stats no" in " ".join(command.arguments)


class Editor:
    def __init__(
        self,
        commands: Sequence[Command],
        stepping: Stepping,
        keeps_dumps: bool,
        diagnostics: Sequence[str],
    ) -> None:
        names = [command.name for command in commands]
        self.can_go_on = CHANGE_NOTHING.issuperset(names[len(names) - names[::-1].index("run") :])
        self.runs: dict[str, SolverRun] = {}  # by their blanks
        self._solver_runs = _solver_runs(commands, stepping)
        self._dropped = ("seed", "log", "echo", "print", *(() if keeps_dumps else DUMPS))
        self._before = {"app_style": SEED_EACH_TIME if "clear" in names else ONE_SEED}
        self._before["run"] = [SECTOR, STATS]
        added = dict.fromkeys([*diagnostics, *["cluster"] * _lacks_grain_sizes(commands)])
        if "cluster" in added and "lattice" not in names:  # it insists on one, and uses none
            self._before["run"].append(f"lattice {PLAIN_LATTICES.get(stepping.dimension)} 1")
        self._after = {"app_style": [GRID, *(f"diag_style {name}" for name in added)]}
        # For each line, by branch: a command that it issues, and the text in its place, if any.
        self._issued = defaultdict[tuple[str, int], dict[int, tuple[str, str | None]]](dict)
        for command in commands:
            edit = (command.name, self._replacement(command))
            if self._issued[command.script, command.line].setdefault(command.branch, edit) != edit:
                raise command.refusal("this line changes from one pass to the next; write it out")

    def _replacement(self, command: Command) -> str | None:
        if command.name in self._dropped or _writes_only_files(command):
            return LEFT_OUT
        if command.name in ("sector", "processors"):
            return SECTOR if command.name == "sector" else LEFT_OUT
        if isinstance(command.fault, NotSet):
            raise command.fault
        is_script = command.name in ("include", "jump")
        paths = command.arguments[:1] if is_script else maybe_files(command)
        copies = {
            path: os.path.relpath(copy_name(command.place_of(path)), command.directory)
            for path in paths
            if Path(path).is_absolute() and command.find(path)
        }
        words = (
            copies.get(word, f'"{word}"' if " " in word else word) for word in command.arguments
        )
        return " ".join([command.name, *words]) if copies else None

    def _edited(self, text: str, issued: Mapping[int, tuple[str, str | None]]) -> list[str]:
        for branch, (_, replacement) in issued.items():
            if replacement and branch:
                words = words_of(text)
                text = " ".join([*words[:branch], f'"{replacement}"', *words[branch + 1 :]])
            elif replacement:
                text = replacement
        names = dict.fromkeys(name for name, _ in issued.values())
        before = [line for name in names for line in self._before.get(name, ())]
        return [*before, text, *(line for name in names for line in self._after.get(name, ()))]

    def templates(self, files: Mapping[str, Lines]) -> dict[str, str]:
        """The first file is the script itself."""
        found: dict[str, str] = {}
        for script, lines in files.items():
            edited = []
            for number, text in lines:
                if run := self._solver_runs.get((script, number)):
                    self.runs[name := f"run{len(self.runs)}"] = SolverRun(text, *run)
                    text = _blank(name)
                edited += self._edited(text, self._issued[script, number])
            found[copy_name(script)] = "\n".join([*edited, "" if found else END, ""])
        return found
