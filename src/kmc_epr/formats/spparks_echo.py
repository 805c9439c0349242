"""Reads how a run was set up from the commands that SPPARKS echoes into its log."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from kmc_epr.formats.script.stepping import Sector
from kmc_epr.formats.script.walk import CONTROL, OUTPUT
from kmc_epr.formats.spparks_log import numbers_in

RUN = re.compile(r"Setting up run \.\.\..*?Loop time of [^\n]*", re.S)
COMMAND = re.compile(r"\s*[a-z][\w/]*(\s|$)")  # what SPPARKS itself says begins otherwise
VARIABLE = re.compile(r'"[^"]*"|(\$\{[^}]*\}|\$\w)')  # none is filled in between quotes
EXACT_SOLVERS = (["tree"], ["linear"])
NO_PHYSICS = (*OUTPUT, *CONTROL, "shell", "seed", "sector", "processors")


class Echo(NamedTuple):
    """Each is empty if the log does not show it."""

    sectors: tuple[str, ...]  # at each `run`, as in "yes nstop 1"
    physics: tuple[str, ...]
    chance: tuple[str, ...]  # the seeds, and the files that it starts from


@lru_cache(maxsize=256)
def _repeats(line: str) -> re.Pattern[str] | None:
    """Matches the copies that follow a line: one for each variable, and the last is a group.

    The copies lose the line's comment and its line end with it, so the next line joins them.
    """
    command = re.sub(r'("[^"]*")|#.*\n?', r"\1", line)
    variables = [found.span() for found in VARIABLE.finditer(command) if found[1]]
    if not variables:
        return None
    filled, end, copies = "", 0, []
    for index, (start, stop) in enumerate(variables):
        filled, end = filled + re.escape(command[end:start]), stop
        copies.append(f"{filled}(?P<v{index}>.+?){re.escape(command[end:])}")
        filled += f"(?P=v{index})"
    # A value may be several words, as in `yes tstop 0.5`; no line begins with the rest of one.
    return re.compile(f"{''.join(copies[:-1])}(?P<last>{copies[-1]})(?! *([nt]stop|[\\d.]))")


def commands_in(log: str) -> Iterator[list[str]]:
    """Yields the words of each command, with its variables filled in."""
    text, place, is_printed = RUN.sub("\n", log) + "\n", 0, False
    while place < len(text):
        line = text[place : text.index("\n", place) + 1]
        place += len(line)
        if is_printed or not COMMAND.match(line):
            is_printed = False
            continue
        if "$" in line and (pattern := _repeats(line)) and (copies := pattern.match(text, place)):
            line, place = copies["last"], copies.end()
        words = line.partition("#")[0].split()
        is_printed = words[0] == "print"
        if not re.search("[=:$]", " ".join(words)):  # or else it is an application's own message
            yield words


def _plain(words: list[str]) -> str:
    """2.0 and 2 are one value."""
    return " ".join(f"{number[0]:.12g}" if (number := numbers_in([w])) else w for w in words)


def read_echo(log: str) -> Echo:
    sector, sectors, seeds, starts = None, [], [], []
    physics: list[str] = []
    running, last_run = 0.0, 0  # the time since the last command that bears on the physics
    for name, *arguments in commands_in(log):
        if name == "app_style":
            sector = "no"
        elif name == "sector":
            sector = str(Sector.parse(arguments) or "")
        elif name == "seed":
            seeds += arguments[:1]
        elif name == "read_sites":  # each run may have a numbered start of its own
            starts += arguments[:1]
            arguments = [re.sub(r".*/|\d+", "", word) for word in arguments]
        elif name == "solve_style" and arguments in EXACT_SOLVERS:
            arguments = EXACT_SOLVERS[0]
        if name == "run":  # runs in a row are as one
            running, last_run = running + sum(numbers_in(arguments[:1])), len(physics)
            sectors += [sector] if sector else []
        elif name not in NO_PHYSICS:
            physics += [*([f"run {running:.6g}"] if running else []), _plain([name, *arguments])]
            running = 0.0
    # How long the last run goes on changes nothing before its end.
    return Echo(tuple(sectors), tuple(physics[:last_run]), (*seeds, *starts) if seeds else ())
