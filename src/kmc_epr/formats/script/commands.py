"""One command of a script, and the lines of a script's file."""

import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from math import isfinite
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.formats.script.formulas import NUMBER

QUOTED = r'"[^"]*"'
DUMPS = ("dump", "dump_modify", "dump_one", "undump")

Lines = list[tuple[int, str]]


class NotSet(KmcEprError):
    """A command uses a variable that has no value."""


@dataclass(frozen=True)
class Command:
    path: Path
    line: int
    name: str
    arguments: tuple[str, ...] = ()
    script: str = ""  # its file, as seen from where SPPARKS starts
    branch: int = 0  # if an `if` issues it: its place among that line's words
    fault: KmcEprError | None = None  # why one of its variables could not be filled in
    folders: tuple[Path, ...] = ()  # where SPPARKS may have been started, the likeliest first
    directory: str = "."  # where `shell cd` has gone from there

    def refusal(self, problem: str, kind: type[KmcEprError] = KmcEprError) -> KmcEprError:
        words = " ".join((self.name, *self.arguments))
        return kind(f"{self.path}, line {self.line}: {words[:80]!r}: {problem}")

    def word(self, index: int) -> str:
        if index >= len(self.arguments):
            raise self.refusal("it has too few arguments")
        return self.arguments[index]

    def number(self, index: int) -> float:
        word = self.word(index)
        if not re.fullmatch(f"[-+]?{NUMBER}", word):
            raise self.refusal(f"{word!r} is not a number")
        if not isfinite(float(word)):
            raise self.refusal(f"{word!r} is too large a number")
        return float(word)

    def whole(self, index: int) -> int:
        """SPPARKS reads only the leading digits, so it would take 1e6 for 1."""
        if not re.fullmatch(r"[-+]?\d{1,18}(\.0*)?", word := self.word(index)):
            raise self.refusal(f"{word!r} is not a whole number in plain digits")
        return int(word.partition(".")[0])

    def ends_at(self, count: int) -> None:
        if len(self.arguments) > count:
            raise self.refusal(f"{self.arguments[count]!r} is not supported here")

    def supports(self, choice: str, choices: Collection[str], what: str) -> None:
        if choice not in choices:
            supported = ", ".join(choices)
            raise self.refusal(f"this {what} is not supported; those that are: {supported}")

    def place_of(self, name: str) -> str:
        """The path of a file that it names, as seen from where SPPARKS starts."""
        return os.path.normpath(Path(self.directory, name))

    def find(self, name: str) -> Path | None:
        """SPPARKS looks in its working directory, also for a command of an included file."""
        paths = (folder / self.place_of(name) for folder in self.folders)
        return next(filter(os.path.isfile, paths), None)

    def file(self, name: str) -> Path:
        if not (path := self.find(name)):
            raise self.refusal(f"there is no file {self.folders[0] / self.place_of(name)}")
        return path


def words_of(text: str) -> list[str]:
    """A quoted word keeps its quotes."""
    return re.findall(rf"{QUOTED}|\S+", text)


def read_lines(path: Path) -> Lines:
    """Lists each line with its first number. As in SPPARKS, an & continues even a comment."""
    lines, begun, first = [], "", 1
    for number, line in enumerate([*read_text(path, kind="a script").split("\n"), ""], 1):
        if line.rstrip().endswith("&"):
            begun += line.rstrip()[:-1]
            continue
        if text := re.sub(rf"({QUOTED})|#.*", r"\1", begun + line).strip():
            lines.append((first, text))
        begun, first = "", number + 1
    return lines
