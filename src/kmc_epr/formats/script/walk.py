"""Follows a script through its files, variables, branches and loops, and lists its commands.

Nothing is executed. SPPARKS's own syntax errors are not sought.
"""

import math
import operator
import os
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text

DUMPS = ("dump", "dump_modify", "dump_one", "undump")
OUTPUT = (*DUMPS, "diag_style", "stats", "log", "echo", "print")
CONTROL = ("variable", "include", "if", "jump", "label", "next")

UNKNOWN = "*"  # stands for a value that the script alone cannot tell, such as the `time`
QUOTED = r'"[^"]*"'
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
LARGEST_NUMBER = 1e100  # so that sums and products stay finite
MOST_COMMANDS, MOST_OPEN_FILES = 200_000, 1000
MOST_GUESSES = 100  # at one `if` whose outcome only the run can tell
THEN, ELSE = 5, 7  # among the words of `if A < B then "…" else "…"`

COMPARISONS = {
    **{"==": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
OPERATORS: tuple[dict[str, Callable[[float, float], float]], ...] = (  # the loosest first
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
    {"^": math.pow},
)
NAMED_AS_IN_PYTHON = ("sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan", "ceil", "floor")
FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in NAMED_AS_IN_PYTHON},
    **{"ln": math.log, "log": math.log10, "round": lambda x: math.floor(x + 0.5)},
}


class NotSet(KmcEprError):
    """A command uses a variable that the user has yet to give a value."""


class Line(NamedTuple):
    file: str  # as seen from where SPPARKS starts
    path: Path
    number: int
    text: str  # without its comment, and with its variables not filled in
    branch: int = 0  # if an `if` issues the text: its place among that line's words


@dataclass(frozen=True)
class Command:
    line: Line
    name: str
    arguments: tuple[str, ...] = ()
    fault: KmcEprError | None = None  # why one of its variables is UNKNOWN
    folders: tuple[Path, ...] = ()  # where SPPARKS may have been started, the likeliest first
    directory: str = "."  # where `shell cd` has gone from there

    def refusal(self, problem: str, kind: type[KmcEprError] = KmcEprError) -> KmcEprError:
        words = " ".join((self.name, *self.arguments))
        return kind(f"{self.line.path}, line {self.line.number}: {words[:80]!r}: {problem}")

    def word(self, index: int) -> str:
        if index >= len(self.arguments):
            raise self.refusal("it has too few arguments")
        return self.arguments[index]

    def number(self, index: int) -> float:
        word = self.word(index)
        if not re.fullmatch(f"[-+]?{NUMBER}", word) or abs(float(word)) > LARGEST_NUMBER:
            raise self.refusal(f"{word!r} is not a number, or is too large")
        return float(word)

    def whole(self, index: int) -> int:
        """Refuses 1e6, which SPPARKS would take for 1, since it reads only the leading digits."""
        if not re.fullmatch(r"[-+]?\d{1,18}(\.0*)?", word := self.word(index)):
            raise self.refusal(f"{word!r} is not a whole number in plain digits")
        return int(word.partition(".")[0])

    def place_of(self, name: str) -> str:
        """Gives the path of a file that it names, as seen from where SPPARKS starts."""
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


def _read_lines(file: str, path: Path) -> list[Line]:
    """As in SPPARKS, an & continues even a comment."""
    lines, begun, first = [], "", 1
    for number, line in enumerate([*read_text(path, kind="a script").split("\n"), ""], 1):
        if line.rstrip().endswith("&"):
            begun += line.rstrip()[:-1]
            continue
        if text := re.sub(rf"({QUOTED})|#.*", r"\1", begun + line).strip():
            lines.append(Line(file, path, first, text))
        begun, first = "", number + 1
    return lines


def _evaluate(formula: str, variable: Callable[[str], str]) -> float:
    """Unlike Python, SPPARKS takes powers from the left, and binds a sign tighter than those."""
    words = deque([*re.findall(rf"{NUMBER}|\w+|\S", formula), "the end"])

    def expression(level: int = 0) -> float:
        if level == len(OPERATORS):
            return operand()
        value = expression(level + 1)
        while words[0] in OPERATORS[level]:
            value = OPERATORS[level][words.popleft()](value, expression(level + 1))
        return value

    def expression_up_to(end: str) -> float:
        value = expression()
        if (word := words.popleft()) != end:
            raise ValueError(f"expected {end}, found {word}")
        return value

    def operand() -> float:
        word = words.popleft()
        if word == "-":
            return -operand()
        if word == "(":
            return expression_up_to(")")
        if word in FUNCTIONS and words[0] == "(":
            return float(FUNCTIONS[word](operand()))
        if word.startswith("v_"):
            return float(variable(word.removeprefix("v_")))
        if re.fullmatch(NUMBER, word):
            return float(word)
        raise ValueError(f"{word} has no value that the script alone can tell")

    return expression_up_to("the end")


class _Variable(NamedTuple):
    values: Sequence[object]  # the present one, and those that `next` will give
    style: str = "index"
    command: Command | None = None  # None if it is from the command line


def _value(name: str, variables: Mapping[str, _Variable], use: Command) -> str:
    if name not in variables:
        raise use.refusal(f"the variable {name!r} is not set; give it with --var", NotSet)
    values, style, definition = variables[name]
    if definition and style in ("world", "universe", "uloop") and len(values) > 1:
        raise definition.refusal("it makes several runs; choose one value with --var", NotSet)
    if not (definition and style == "equal"):
        return str(values[0])
    try:
        formula = " ".join(definition.arguments[2:])
        return f"{_evaluate(formula, lambda other: _value(other, variables, use)):.10g}"
    except KmcEprError:
        raise
    except RecursionError:
        raise definition.refusal("it is defined by itself, or nested too deeply") from None
    except (ValueError, ArithmeticError) as error:
        raise definition.refusal(f"cannot work out its formula: {error}") from error


def _leading_number(word: str) -> float:
    number = re.match(f"[-+]?{NUMBER}", word)
    return float(number[0]) if number else 0.0


@dataclass
class _Route:
    """One route through the script. There are several only after an `if` that cannot be told."""

    variables: dict[str, _Variable]
    open_files: list[tuple[Sequence[Line], int]]  # each with the index of its next line
    directory: str = "."
    skips_jump: bool = False  # a `next` has run out
    issued: Line | None = None  # by an `if`, to be taken next

    def lines(self) -> Iterator[Line]:
        while self.open_files:
            if line := self.issued:
                self.issued = None
                yield line
                continue
            lines, index = self.open_files.pop()
            if index < len(lines):
                self.open_files.append((lines, index + 1))
                yield lines[index]

    def command_of(self, line: Line, folders: tuple[Path, ...]) -> Command | None:
        """Fills in the line's variables, except between quotes."""
        use, faults = Command(line, "".join(line.text.split()[:1])), []

        def filled(match: re.Match[str]) -> str:
            try:
                return match[1] or _value(match[2] or match[3], self.variables, use)
            except KmcEprError as error:
                faults.append(error)
                return UNKNOWN

        text = re.sub(rf"({QUOTED})|\$\{{([^}}]+)\}}|\$(\S)", filled, line.text)
        if not (words := [word.strip('"') for word in words_of(text)]):
            return None
        fault = faults[0] if faults else None
        return Command(line, words[0], tuple(words[1:]), fault, folders, self.directory)

    def define(self, command: Command) -> None:
        """Only `equal` replaces an earlier value, and only one of its own style."""
        name, style, first = map(command.word, range(3))
        earlier = self.variables.get(name)
        if earlier and style == "equal" and earlier.style != "equal":
            raise command.refusal(
                "SPPARKS stops here, since --var or another style has set this variable. To set "
                "it from outside, give it the style `index`"
            )
        if style == "equal" or not earlier:
            is_counted = style in ("loop", "uloop") and first.isdecimal()
            values = range(1, command.whole(2) + 1) if is_counted else command.arguments[2:]
            self.variables[name] = _Variable(values or [first], style, command)

    def issue(self, condition: Command, branch: int) -> None:
        if branch <= len(condition.arguments):
            self.issued = condition.line._replace(text=condition.word(branch - 1), branch=branch)

    def advance(self, names: Sequence[str]) -> None:
        for name in names:
            variable = self.variables.pop(name, None)
            if variable and (rest := variable.values[1:]):
                self.variables[name] = variable._replace(values=rest)
            else:
                self.skips_jump = True


class Script:
    """A script's commands, each as often as it is reached, and the lines of its files."""

    def __init__(
        self,
        path: Path,
        variables: Mapping[str, str],
        elsewhere: Path = Path(),
        edits: Mapping[Line, str] | None = None,
    ) -> None:
        """Takes the variables of the command line. Files are sought beside it, then `elsewhere`.

        `edits` has other texts for some lines.
        """
        self.path, self.variables, self._edits = path, dict(variables), edits or {}
        self.files = {path.name: self._read(path.name, path)}
        self.commands: list[Command] = []
        self.guesses: Counter[Line] = Counter()
        given = {name: _Variable([value]) for name, value in variables.items()}
        self._routes = [_Route(given, [(self.files[path.name], 0)])]
        while self._routes:
            route = self._routes.pop()
            for line in route.lines():
                self._take(route, line, (path.parent, elsewhere))

    def _read(self, file: str, path: Path) -> list[Line]:
        lines = _read_lines(file, path)
        return [line._replace(text=self._edits.get(line, line.text)) for line in lines]

    def named(self, name: str) -> list[Command]:
        return [command for command in self.commands if command.name == name]

    def unused_variables(self) -> list[str]:
        """Names those of the command line that no file mentions."""
        text = "\n".join(line.text for lines in self.files.values() for line in lines)
        used = map("".join, re.findall(r"\$\{(\w+)|\$(\w)|\bv_(\w+)", text))
        return sorted(set(self.variables) - set(used))

    def _take(self, route: _Route, line: Line, folders: tuple[Path, ...]) -> None:
        if not (command := route.command_of(line, folders)):
            return
        self.commands.append(command)
        if len(self.commands) > MOST_COMMANDS:
            raise command.refusal(f"the script still loops after {MOST_COMMANDS:,} commands")
        match command.name, command.arguments:
            case "variable", _:
                route.define(command)
            case "next", names:
                route.advance(names)
            case "shell", ("cd", folder):
                route.directory = command.place_of(folder)
            case "include", _ if len(route.open_files) > MOST_OPEN_FILES:
                raise command.refusal("that file seems to include itself without end")
            case "include", _:
                route.open_files.append((self._file_of(command), 0))
            case "jump", _ if route.skips_jump:
                route.skips_jump = False
            case "jump", _:
                route.open_files[-1] = self._target_of(command)
            case "if", _:
                self._branch(route, command)

    def _file_of(self, command: Command) -> list[Line]:
        if command.fault:
            raise command.fault
        if (file := command.place_of(command.word(0))) not in self.files:
            self.files[file] = self._read(file, command.file(command.word(0)))
        return self.files[file]

    def _target_of(self, jump: Command) -> tuple[list[Line], int]:
        lines, label = self._file_of(jump), jump.arguments[1:]
        if not label:
            return lines, 0
        for index, line in enumerate(lines):
            if line.text.split() == ["label", *label]:
                return lines, index
        raise jump.refusal("that file has no such label")

    def _branch(self, route: _Route, command: Command) -> None:
        words = (command.name, *command.arguments)
        if len(words) not in (THEN + 1, ELSE + 1) or words[2] not in COMPARISONS:
            raise command.refusal('it must have the form `if A < B then "…" else "…"`')
        if UNKNOWN not in words[1] + words[3]:
            holds = COMPARISONS[words[2]](_leading_number(words[1]), _leading_number(words[3]))
            route.issue(command, THEN if holds else ELSE)
            return
        self.guesses[command.line] += 1
        if self.guesses[command.line] > MOST_GUESSES:
            route.open_files.clear()
            return
        other = replace(route, variables=dict(route.variables), open_files=list(route.open_files))
        other.issue(command, THEN)
        self._routes.append(other)
        route.issue(command, ELSE)
