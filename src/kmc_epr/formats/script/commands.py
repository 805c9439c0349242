"""A script as a stream of commands, with its variables, comments and continuations resolved."""

import logging
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from math import isfinite
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.formats.script.formulas import NUMBER, evaluate

log = logging.getLogger(__name__)

DUMPS = ("dump", "dump_modify", "dump_one", "undump")
OUTPUT = (*DUMPS, "diag_style", "echo", "log", "print")
# The seed only picks a trajectory, and a label does nothing without a jump.
IGNORED = (*OUTPUT, "seed", "label")
MOST_INCLUDES, LONGEST_LINE = 100, 2**16
QUOTED = r'"[^"]*"'


@dataclass(frozen=True)
class Command:
    path: Path
    line: int
    name: str
    arguments: tuple[str, ...] = ()

    def refusal(self, problem: str) -> KmcEprError:
        words = " ".join((self.name, *self.arguments))
        return KmcEprError(f"{self.path}, line {self.line}: {words[:80]!r}: {problem}")

    def word(self, index: int) -> str:
        if index >= len(self.arguments):
            raise self.refusal("it has too few arguments")
        return self.arguments[index]

    def number(self, index: int) -> float:
        word = self.word(index)
        if not re.fullmatch(f"[-+]?{NUMBER}", word) or not isfinite(float(word)):
            raise self.refusal(f"{word!r} is not a number")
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

    def beside(self, name: str) -> Path:
        """Finds a file that it names: beside the script, or else in the working directory."""
        for path in (self.path.parent / name, Path(name)):
            if path.is_file():
                return path
        raise self.refusal(f"there is no file {self.path.parent / name}")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yields each line with its first number. As in SPPARKS, an & continues even a comment."""
    begun, first = "", 1
    for number, line in enumerate([*read_text(path).split("\n"), ""], 1):
        if line.rstrip().endswith("&"):
            begun += line.rstrip()[:-1]
            continue
        yield first, re.sub(rf"({QUOTED})|#.*", r"\1", begun + line)
        begun, first = "", number + 1


class Script:
    def __init__(self, given: Mapping[str, str]) -> None:
        """`given` are the variables of the command line."""
        self._given, self._unused, self._includes = given, set(given), 0
        self._variables: dict[str, Command | str] = dict(given)

    def _value(self, name: str, place: Command) -> str:
        @cache
        def text_of(name: str) -> str:
            if (definition := self._variables.get(name)) is None:
                raise place.refusal(f"the variable {name!r} is not set; give it with --var")
            if isinstance(definition, str):
                return definition
            if (style := definition.word(1)) == "equal":
                definition.ends_at(3)
                try:
                    value = evaluate(definition.word(2), lambda other: float(text_of(other)))
                    return f"{value:.10g}"
                except KmcEprError:
                    raise
                except (ValueError, ArithmeticError) as error:
                    raise definition.refusal(f"cannot work out its formula: {error}") from error
            if style == "loop":
                return "1"
            if style == "index" or (style == "world" and len(definition.arguments) == 3):
                return definition.word(2)
            raise definition.refusal("it makes several runs; choose one value with --var")

        try:
            return text_of(name)
        except RecursionError:
            raise place.refusal(f"the variable {name!r} is defined by itself") from None

    def _substituted(self, text: str, place: Command) -> str:
        def value(match: re.Match[str]) -> str:
            return match[1] or self._value(match[2] or match[3], place)

        text = re.sub(rf"({QUOTED})|\$\{{([^}}]+)\}}|\$(\S)", value, text)
        if len(text) > LONGEST_LINE:
            raise place.refusal("the line is too long")
        return text

    def _define(self, command: Command) -> None:
        """Only `equal` replaces an earlier value."""
        name, is_formula = command.word(0), command.word(1) == "equal"
        if is_formula and name in self._given:
            log.warning("%s", command.refusal("it replaces the value from --var, in SPPARKS too"))
        if is_formula or name not in self._variables:
            self._variables[name] = command

    def _read(self, path: Path) -> Iterator[Command]:
        for line, text in _lines(path):
            self._unused -= set(map("".join, re.findall(r"\$\{(\w+)|\$(\w)|\bv_(\w+)", text)))
            if not text.split() or text.split()[0] in IGNORED:
                continue
            try:
                text = self._substituted(text, Command(path, line, text.split()[0]))
            except KmcEprError:
                if text.split()[0] != "stats":  # that has no bearing on the dynamics
                    raise
            if not (words := re.findall(rf"{QUOTED}|\S+", text)):
                continue
            name, *arguments = (word.strip('"') for word in words)
            command = Command(path, line, name, tuple(arguments))
            if name == "variable":
                self._define(command)
            elif name == "include":
                self._includes += 1
                if self._includes > MOST_INCLUDES:
                    raise command.refusal("the files include each other without end")
                yield from self._read(command.beside(command.word(0)))
            elif name not in IGNORED:
                yield command

    def commands(self, path: Path) -> Iterator[Command]:
        """Yields the commands that can bear on the run."""
        yield from self._read(path)
        for name in sorted(self._unused):
            log.warning("--var %s: %s does not use this variable", name, path)
