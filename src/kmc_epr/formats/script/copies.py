"""The copy of a script that the user's binary runs, in a folder of its own.

SPPARKS itself still runs its loops and variables. The walk only tells which lines issue which
commands, and so which lines to change and which files to copy.
"""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from math import ceil
from pathlib import Path
from typing import NamedTuple

from kmc_epr.formats.script.stepping import SOLVER, Stepping
from kmc_epr.formats.script.walk import (
    CONTROL,
    DUMPS,
    OUTPUT,
    UNKNOWN,
    Command,
    Line,
    NotSet,
    Script,
    words_of,
)
from kmc_epr.formats.spparks_log import CUT

LEFT_OUT = "# left out"
MOST_SIMULATIONS = 100_000  # in one script; runs' seeds lie further apart than this
NAME_NO_DATA = (*DUMPS, *CONTROL, "log", "echo", "print")
CHANGE_NOTHING = {*OUTPUT, *CONTROL, "shell", "sector"} - {"diag_style"}
PLAIN_LATTICES = {1: "line/2n", 2: "sq/4n", 3: "sc/6n"}  # by dimension


def is_outside(place: str) -> bool:
    return Path(place).is_absolute() or Path(place).parts[:1] == ("..",)


def _copy_name(place: str) -> str:
    """Gives the path of a file's copy. Both are as seen from where SPPARKS starts."""
    return re.sub(r"[^\w.]", "_", place)[-100:] if Path(place).is_absolute() else place


def _written(command: Command) -> Sequence[str]:
    """Lists the paths that a stock command writes, deletes or enters."""
    match command.name, command.arguments:
        case ("dump", (_, _, _, path, *_)) | ("log", (path, *_)):
            return [path]
        case "pathgen", ("outfile", path, *_):
            return [path]
        case "shell", ("cd" | "mkdir" | "mv" | "rm" | "rmdir", *paths):
            return paths
        case "diag_style", ("cluster", *words):
            keywords = ("filename", "standard", "opendx")
            return [word for before, word in pairwise(words) if before in keywords]
    return ()


def _only_read(command: Command) -> Sequence[str]:
    match command.name, command.arguments:
        case ("read_sites", (path, *_)) | ("set", (_, "bfile", path, *_)):
            return [path]
    return ()


def _maybe_files(command: Command) -> Sequence[str]:
    """Any word of a command that we do not know may name a file, to be read or written."""
    if command.name == "shell":
        return () if command.word(0) in ("cd", "mkdir", "rm", "rmdir") else command.arguments[1:]
    return () if command.name in NAME_NO_DATA or _only_read(command) else command.arguments


def _by_place(
    commands: Sequence[Command], paths: Callable[[Command], Sequence[str]]
) -> dict[str, tuple[Command, str]]:
    """Maps each of these paths to the first command that has it, and its word for it."""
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


class Footprint:
    """The files and folders that a run needs, by their paths from where SPPARKS starts."""

    def __init__(self, script: Script) -> None:
        """Refuses a command that would write outside the folder, or read a file that is absent."""
        written, read, named = (
            _by_place(script.commands, paths) for paths in (_written, _only_read, _maybe_files)
        )
        for place, (command, word) in written.items():
            if is_outside(place):
                raise command.refusal(
                    f"{word} is outside the run's own folder, and your files must stay as they "
                    "are; use a path within the script's folder, or leave the command out"
                )
        self.files: dict[str, Path] = {}
        for place, (command, word) in named.items():
            if Path(place).is_absolute() and place != "/" and os.path.isdir(place):  # noqa: PTH112
                raise command.refusal(
                    f"in the folder {word}, runs could change your files; use a path within the "
                    "script's folder, and list it in model.files"
                )
            self.files |= {_copy_name(own): path for own, path in _existing(command, word)}
        for place, (command, word) in read.items():
            self.files.update(_existing(command, word))
            if not (UNKNOWN in word or place in named or _any_match(place, written)):
                command.file(word)  # nothing makes it, so it must be there
        above = [place for place in named if Path(place).parts[:1] == ("..",)]
        parents = {str(Path(place).parent) for place in (*written, *above)}
        self.folders = sorted(parents | {command.directory for command in script.commands})
        dumps = _by_place(script.named("dump"), _written)
        self.reads_dumps = any(_any_match(p, dumps) for p in (*read, *named) if p != UNKNOWN)


class Changes(NamedTuple):
    """What sets one run's copy apart from another's."""

    seed: int
    sector: str  # the whole command
    grid: tuple[int, ...] = ()  # of ranks
    every: float | None = None  # the time between rows
    has_exact_rows: bool = False
    overshoot: float = 0.0  # how long it goes on after the script's end


def _pieces(duration: float, longest: float | None) -> int:
    """A duration that is a whole multiple but for rounding gets no piece more."""
    return ceil(duration / longest * (1 - 1e-9)) if longest else 1


def _going_on(duration: float, count: int) -> list[str]:
    """Gives the commands that lengthen the last run by so many runs of this duration."""
    return [f"print {CUT}", f"run {duration:.17g} pre no post no"] * count


def _writes_only_files(command: Command) -> bool:
    """Whether it is a diagnostic that adds no column."""
    return command.name == "diag_style" and " stats no" in " ".join(command.arguments)


def _lacks_grain_sizes(script: Script) -> bool:
    """Whether they matter to the script, and yet are not among its columns."""
    clusters = [c for c in script.named("diag_style") if c.arguments[:1] == ("cluster",)]
    is_potts = any("potts" in command.word(0) for command in script.named("app_style"))
    return (is_potts or bool(clusters)) and all(map(_writes_only_files, clusters))


def _replacement(command: Command, dropped: Sequence[str]) -> str | None:
    """Gives the text that takes its place in every copy, unless it stays as it is."""
    if command.name in dropped or _writes_only_files(command):
        return LEFT_OUT
    if isinstance(command.fault, NotSet) and command.name != "sector":
        raise command.fault
    is_script = command.name in ("include", "jump")
    copies = {
        path: os.path.relpath(_copy_name(command.place_of(path)), command.directory)
        for path in (command.arguments[:1] if is_script else _maybe_files(command))
        if Path(path).is_absolute() and command.find(path)
    }
    words = (copies.get(word, f'"{word}"' if " " in word else word) for word in command.arguments)
    return " ".join([command.name, *words]) if copies else None


class Copier:
    """Writes a script's files with another seed, step, rank grid and output."""

    def __init__(
        self, script: Script, stepping: Stepping, keeps_dumps: bool, diagnostics: Sequence[str]
    ) -> None:
        names = [command.name for command in script.commands]
        self.can_go_on = CHANGE_NOTHING.issuperset(names[len(names) - names[::-1].index("run") :])
        self._files, self._clears = script.files, "clear" in names
        self._ends_with_solver = stepping.runs[-1].sweep == SOLVER

        added = dict.fromkeys([*diagnostics, *(["cluster"] if _lacks_grain_sizes(script) else [])])
        self._diagnostics = [f"diag_style {name}" for name in added]
        self._lattice = []
        if "cluster" in added and "lattice" not in names:  # it insists on one, and uses none
            self._lattice = [f"lattice {PLAIN_LATTICES.get(stepping.dimension)} 1"]

        # For each file and line, by branch: the name of what it issues, and any text in its place.
        self._issued = defaultdict[tuple[str, int], dict[int, tuple[str, str | None]]](dict)
        dropped = ("seed", "processors", "log", "echo", "print", *(() if keeps_dumps else DUMPS))
        for command in script.commands:
            line, edit = command.line, (command.name, _replacement(command, dropped))
            if self._issued[line.file, line.number].setdefault(line.branch, edit) != edit:
                raise command.refusal("this line changes from one pass to the next; write it out")

        # The duration and options of each line that makes the same run of a solver at each pass.
        passes = defaultdict(set)
        for run in stepping.runs:
            options = " ".join(word for word in run.command.arguments[1:] if word != "upto")
            can_be_cut = run.sweep == SOLVER and run.duration > 0
            passes[run.command.line].add((run.duration, options) if can_be_cut else None)
        self._cuttable = {line: own for line, (own, *more) in passes.items() if own and not more}

    def _seeding(self, seed: int) -> list[str]:
        if not self._clears:
            return [f"seed {seed}"]
        return [  # `clear` forgets the seed, and each simulation of a loop needs one of its own
            f"variable kmc_epr_count loop {MOST_SIMULATIONS}",
            f"variable kmc_epr_seed equal {seed}+v_kmc_epr_count",
            "seed ${kmc_epr_seed}",
            "next kmc_epr_count",
        ]

    def _in_place_of(self, line: Line, changes: Changes) -> list[str]:
        if changes.has_exact_rows and line in self._cuttable:
            # Under a solver without sectors, only a run's last row is the state at its time.
            duration, options = self._cuttable[line]
            count = _pieces(duration, changes.every)
            first = f"run {duration / count:.17g} {options} post no"
            return ["stats 0", first, *_going_on(duration / count, count - 1)]
        text = line.text
        for branch, (name, own) in self._issued[line.file, line.number].items():
            replacement = changes.sector if name == "sector" else own
            if replacement and branch:
                words = words_of(text)
                text = " ".join([*words[:branch], f'"{replacement}"', *words[branch + 1 :]])
            elif replacement:
                text = replacement
        return [text]

    def _edited(self, line: Line, changes: Changes) -> Iterator[str]:
        names = [name for name, _ in self._issued[line.file, line.number].values()]
        if "app_style" in names:
            yield from self._seeding(changes.seed)
        if "run" in names:
            yield changes.sector
            yield from [f"stats {changes.every:.13g}"] if changes.every else []
            yield from self._lattice
        yield from self._in_place_of(line, changes)
        if "app_style" in names:
            yield from ["processors {} {} {}".format(*changes.grid)] if changes.grid else []
            yield from self._diagnostics

    def texts(self, changes: Changes) -> dict[str, str]:
        """Gives each file's text by the path of its copy. The first is the script itself."""
        copies = {
            _copy_name(file): [text for line in lines for text in self._edited(line, changes)]
            for file, lines in self._files.items()
        }
        if changes.overshoot:
            is_cut = changes.has_exact_rows and self._ends_with_solver
            count = _pieces(changes.overshoot, changes.every if is_cut else None)
            next(iter(copies.values())).extend(_going_on(changes.overshoot / count, count))
        return {name: "\n".join([*lines, ""]) for name, lines in copies.items()}
