"""A script's files with blanks for the seed, the sectors, the rank grid and the output's interval.

SPPARKS itself still runs the script, with its loops and variables. The walk only tells which
lines issue which commands.
"""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from kmc_epr.formats.script.commands import DUMPS, Command, Lines, NotSet, words_of

LEFT_OUT = "# left out"
COUNTER, SEED_VARIABLE = "kmc_epr_count", "kmc_epr_seed"
MOST_SIMULATIONS = 100_000  # in one script; runs' seeds lie further apart than this


def _blank(name: str) -> str:
    return f"\0{name}\0"


SEED, SECTOR, GRID, STATS = map(_blank, ("seed", "sector", "grid", "stats"))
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


def copy_name(script: str) -> str:
    """Where a file's edited copy lies, as seen from where SPPARKS starts."""
    return re.sub(r"\W", "_", script)[-100:] if Path(script).is_absolute() else script


def _writes_only_files(command: Command) -> bool:
    """Whether it is a diagnostic that adds no column."""
    return command.name == "diag_style" and " stats no" in " ".join(command.arguments)


class Editor:
    def __init__(
        self, commands: Sequence[Command], keeps_dumps: bool, diagnostics: Sequence[str]
    ) -> None:
        self._dropped = ("seed", "log", "echo", "print", *(() if keeps_dumps else DUMPS))
        is_cleared = any(command.name == "clear" for command in commands)
        self._before = {"app_style": SEED_EACH_TIME if is_cleared else ONE_SEED}
        self._before["run"] = [SECTOR, STATS]
        self._after = {"app_style": [GRID, *(f"diag_style {name}" for name in diagnostics)]}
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
        if command.name in ("include", "jump") and Path(command.word(0)).is_absolute():
            copy = os.path.relpath(copy_name(command.place_of(command.word(0))), command.directory)
            return " ".join([command.name, copy, *command.arguments[1:]])
        return None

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
        return {
            copy_name(script): "".join(
                f"{line}\n"
                for number, text in lines
                for line in self._edited(text, self._issued[script, number])
            )
            for script, lines in files.items()
        }
