"""The files that a script reads and writes, so that it can run in a folder of its own."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Self

from kmc_epr.formats.script.commands import DUMPS, Command
from kmc_epr.formats.script.variables import UNKNOWN

NAME_NO_DATA = (*DUMPS, "log", "echo", "print", "variable", "include", "jump", "label", "if")


def copy_name(place: str) -> str:
    """Where the copy of a file lies, as seen from where SPPARKS starts."""
    return re.sub(r"[^\w.]", "_", place)[-100:] if Path(place).is_absolute() else place


def is_outside(place: str) -> bool:
    return Path(place).is_absolute() or Path(place).parts[:1] == ("..",)


def _written(command: Command) -> Sequence[str]:
    """The paths that a stock command writes, deletes or enters."""
    words = command.arguments
    match command.name, words:
        case "dump", _:
            return words[3:4]
        case ("log", (path, *_)) | ("pathgen", ("outfile", path, *_)):
            return [path]
        case "shell", ("cd" | "mkdir" | "mv" | "rm" | "rmdir", *paths):
            return paths
        case "diag_style", ("cluster", *_):
            keywords = ("filename", "standard", "opendx")
            return [word for before, word in pairwise(words) if before in keywords]
    return ()


def _only_read(command: Command) -> Sequence[str]:
    match command.name, command.arguments:
        case ("read_sites", (path, *_)) | ("set", (_, "bfile", path, *_)):
            return [path]
    return ()


def maybe_files(command: Command) -> Sequence[str]:
    """Any word of a command that we do not know may name a file, to be read or written."""
    if command.name == "shell":
        return () if command.word(0) in ("cd", "mkdir", "rm", "rmdir") else command.arguments[1:]
    return () if command.name in NAME_NO_DATA or _only_read(command) else command.arguments


def _by_place(
    commands: Sequence[Command], paths: Callable[[Command], Sequence[str]]
) -> dict[str, tuple[Command, str]]:
    """Maps each of these paths to a command that has it, and its word for it."""
    uses = {(c.directory, word): c for c in commands[::-1] for word in paths(c)}
    return {command.place_of(word): (command, word) for (_, word), command in uses.items()}


def _pattern(place: str) -> str:
    """In a dump's name, SPPARKS fills in * and %."""
    return UNKNOWN.join(map(glob.escape, place.replace("%", UNKNOWN).split(UNKNOWN)))


def _any_match(place: str, others: Iterable[str]) -> bool:
    return any(
        fnmatchcase(place, _pattern(other)) or fnmatchcase(other, _pattern(place))
        for other in others
    )


def _existing(command: Command, word: str) -> Iterator[tuple[str, Path]]:
    if UNKNOWN not in word:
        if path := command.find(word):
            yield command.place_of(word), path
    elif word != UNKNOWN:
        for folder in command.folders[::-1]:
            for place in glob.glob(_pattern(command.place_of(word)), root_dir=folder):  # noqa: PTH207
                if (folder / place).is_file():
                    yield place, folder / place


class Footprint(NamedTuple):
    """Each path is as seen from where SPPARKS starts."""

    files: dict[str, Path]  # the user's, by the places of their copies
    folders: list[str]  # that must be there
    reads_dumps: bool

    @classmethod
    def of(cls, commands: Sequence[Command]) -> Self:
        """Refuses a command that would write outside the folder, or read a file that is absent."""
        written, read = _by_place(commands, _written), _by_place(commands, _only_read)
        for place, (command, word) in written.items():
            if is_outside(place):
                raise command.refusal(
                    f"{word} is outside the run's own folder, and your files must stay as they "
                    "are; use a path within the script's folder, or leave the command out"
                )
        named = _by_place(commands, maybe_files)
        for place, (command, word) in named.items():
            if Path(place).is_absolute() and place != "/" and os.path.isdir(place):  # noqa: PTH112
                raise command.refusal(
                    f"in the folder {word}, runs could change your files; use a path within the "
                    "script's folder, and list it in model.files"
                )
        files = {copy_name(p): path for use in named.values() for p, path in _existing(*use)}
        for place, (command, word) in read.items():
            files.update(_existing(command, word))
            is_made = _any_match(place, [*written, *named.keys() & {place}])
            if not is_made and UNKNOWN not in word:
                command.file(word)
        dumps = _by_place([command for command in commands if command.name == "dump"], _written)
        entered = [command.directory for command in commands]
        above = (place for place in named if Path(place).parts[:1] == ("..",))
        return cls(
            files,
            sorted({*entered, *(os.fspath(Path(place).parent) for place in (*written, *above))}),
            any(_any_match(place, dumps) for place in (*read, *named) if place != UNKNOWN),
        )
