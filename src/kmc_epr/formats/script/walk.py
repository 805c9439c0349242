"""Follows a script through its files, branches and loops, as SPPARKS would."""

import operator
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from kmc_epr.formats.script.commands import Command, Lines, read_lines, words_of
from kmc_epr.formats.script.formulas import NUMBER
from kmc_epr.formats.script.variables import UNKNOWN, Variables

MOST_COMMANDS = 200_000
MOST_SELF_INCLUDES = 100  # of one file within itself, where a branch might yet end them
MOST_GUESSES = 100  # at one `if` whose outcome only the run can tell
THEN, ELSE = 5, 7  # among the words of `if A < B then "…" else "…"`
COMPARISONS = {
    **{"==": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}


class _Place(NamedTuple):
    script: str
    path: Path
    ahead: int = 0  # the index of its next line


@dataclass
class _Way:
    """One way through the script. There are several only after an `if` that cannot be told."""

    variables: Variables
    open_files: list[_Place]
    directory: str = "."
    may_branch: bool = False  # it has met a command that could make a second pass differ
    skips_jump: bool = False  # a `next` has run out
    pending: tuple[str, int, int] | None = None  # what an `if` issues: its text, line and branch


def _as_atof(word: str) -> float:
    number = re.match(f"[-+]?{NUMBER}", word)
    return float(number[0]) if number else 0.0


class Walk:
    def __init__(self, path: Path, given: Mapping[str, str], elsewhere: Path = Path()) -> None:
        """Files are sought beside the script, and then `elsewhere`."""
        self.lines: dict[str, Lines] = {path.name: read_lines(path)}  # by Command.script
        self.guesses: Counter[tuple[str, int]] = Counter()
        self._given, self._folders = given, (path.parent, elsewhere)
        self._ways = [_Way(Variables(given), [_Place(path.name, path)])]

    def unused_variables(self) -> list[str]:
        """Names those of the command line that no file so far has mentioned."""
        text = "\n".join(text for lines in self.lines.values() for _, text in lines)
        used = map("".join, re.findall(r"\$\{(\w+)|\$(\w)|\bv_(\w+)", text))
        return sorted(set(self._given) - set(used))

    def _open(self, command: Command) -> _Place:
        if command.fault:
            raise command.fault
        place = _Place(command.place_of(command.word(0)), command.file(command.word(0)))
        if place.script not in self.lines:
            self.lines[place.script] = read_lines(place.path)
        return place

    def _include(self, way: _Way, command: Command) -> None:
        place = self._open(command)
        depth = sum(place.script == other.script for other in way.open_files)
        if depth and not way.may_branch:
            raise command.refusal(f"{place.path} includes itself without end")
        if depth > MOST_SELF_INCLUDES:
            raise command.refusal(
                f"{place.path} includes itself over {MOST_SELF_INCLUDES} times, maybe without end"
            )
        way.open_files.append(place)

    def _jump(self, way: _Way, command: Command) -> None:
        if way.skips_jump:
            way.skips_jump = False
            return
        place = self._open(command)
        if label := command.arguments[1:]:
            lines = [text.split() for _, text in self.lines[place.script]]
            if ["label", *label] not in lines:
                raise command.refusal(f"{place.path} has no such label")
            place = place._replace(ahead=lines.index(["label", *label]))
        way.open_files[-1] = place

    def _branch(self, way: _Way, command: Command) -> None:
        words = (command.name, *command.arguments)
        if len(words) not in (THEN + 1, ELSE + 1) or words[2] not in COMPARISONS:
            raise command.refusal('it must have the form `if A < B then "…" else "…"`')
        then = (words[THEN], command.line, THEN)
        otherwise = (words[ELSE], command.line, ELSE) if len(words) > ELSE else None
        if UNKNOWN not in words[1] + words[3]:
            holds = COMPARISONS[words[2]](_as_atof(words[1]), _as_atof(words[3]))
            way.pending = then if holds else otherwise
            return
        self.guesses[command.script, command.line] += 1
        if self.guesses[command.script, command.line] > MOST_GUESSES:
            way.open_files.clear()
            return
        other = replace(way, variables=way.variables.copy(), open_files=list(way.open_files))
        way.pending, other.pending = otherwise, then
        self._ways.append(other)

    def _follow(self, way: _Way, command: Command) -> None:
        way.may_branch |= command.name in ("if", "jump", "next")
        match command.name, command.arguments:
            case "variable", _:
                way.variables.define(command)
            case "next", _:
                way.skips_jump |= way.variables.advance(command)
            case "include", _:
                self._include(way, command)
            case "jump", _:
                self._jump(way, command)
            case "if", _:
                self._branch(way, command)
            case "shell", ("cd", folder):
                way.directory = command.place_of(folder)

    def _along(self, way: _Way) -> Iterator[Command]:
        while way.open_files:
            script, path, ahead = place = way.open_files[-1]
            if way.pending:
                (text, line, branch), way.pending = way.pending, None
            elif ahead < len(self.lines[script]):
                (line, text), branch = self.lines[script][ahead], 0
                way.open_files[-1] = place._replace(ahead=ahead + 1)
            else:
                way.open_files.pop()
                continue
            begun = Command(path, line, "".join(text.split()[:1]))
            text, fault = way.variables.filled_in(text, begun)
            if words := [word.strip('"') for word in words_of(text)]:
                where = (script, branch, fault, self._folders, way.directory)
                yield (command := Command(path, line, words[0], tuple(words[1:]), *where))
                self._follow(way, command)

    def commands(self) -> Iterator[Command]:
        """Yields each command before it is followed, as often as it is reached."""
        count = 0
        while self._ways:
            for command in self._along(self._ways.pop()):
                if (count := count + 1) > MOST_COMMANDS:
                    raise command.refusal(f"the script still loops after {count - 1:,} commands")
                yield command
