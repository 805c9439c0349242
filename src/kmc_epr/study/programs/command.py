"""`model.kind: command`: any code that takes a step and a seed, and prints a table."""

import glob
import os
import re
import shutil
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.text_table import read_text_table
from kmc_epr.study.plan import part_of
from kmc_epr.study.programs.inputs import (
    InputFile,
    Locate,
    code_behind,
    find_executable,
    hides_its_program,
    is_binary,
    listed_files,
    split_words,
)
from kmc_epr.study.programs.program import MUCH_SMALLER, Launch, Program, Splitting, fill_in
from kmc_epr.study.programs.schema import CommandSection

BLANK = re.compile(r"\{(seed|dt|nstop|ranks)\}")
OPTION = re.compile(r"-[\w-]+=|\w+=(?=[/~.])")  # before a value that may be a path


class AnyCode(Program):
    """A run starts in a copy of the study's folder, which holds only the files that it needs."""

    def __init__(self, model: CommandSection, key: str, ranks: list[int], locate: Locate) -> None:
        self._model, self._locate = model, locate
        self._files = {file.name: file for file in listed_files(model.files, locate)}
        self.folders: list[str] = []
        needed = ["seed", key, *(["ranks"] if ranks != [1] else [])]
        self._split = self._words(model.command, "model.command", needed)
        self._unsplit = self._words(model.reference, "model.reference", ["seed"])
        self.inputs = list(self._files.values())
        other = "nstop" if key == "dt" else "dt"
        if f"{{{other}}}" in model.command:
            raise KmcEprError(f"model.command: it has {{{other}}}, but the study sweeps {key}")
        if any(f"{{{name}}}" in (model.reference or "") for name in ("dt", "nstop")):
            raise KmcEprError("model.reference: it has no step to fill in; write the number")

    def _add(self, source: Path, name: str) -> str:
        """Watches a file and the code behind it. A relative name is that of a copy."""
        start = self._locate(".")
        self._files.setdefault(name, InputFile.of(name, source))
        for path, is_relative in code_behind(source, start).items():
            beside = Path(name).parent / os.path.relpath(path, source.parent)
            own = os.path.normpath(beside if is_relative else path)
            self._files.setdefault(own, InputFile.of(own, path))
        if not self.unwatched and not Path(name).is_absolute() and hides_its_program(source, start):
            self.unwatched = f"what the shell script {source} starts"
        return name

    def _copy_of(self, word: str, key: str) -> str:
        """Gives the word that a run gets, which must not lead to a file of the user's."""
        source, start = self._locate(word), self._locate(".")
        if not word.startswith(("/", "~")):
            self.folders += [os.path.dirname(word) or word] if ".." in word.split("/") else []
            if os.path.isfile(source):
                self._add(source, os.path.normpath(word))
            elif word.isidentifier() and (found := shutil.which(word)):  # as after mpirun
                self._add(Path(found).absolute(), str(Path(found).absolute()))
            return word
        if os.path.isdir(source) and os.access(source, os.W_OK):
            raise KmcEprError(
                f"{key}: in the folder {source}, runs could change your files; give its path from "
                "the study's folder, and list that in model.files"
            )
        paths = map(Path, glob.glob(BLANK.sub("*", glob.escape(str(source)))))
        if source.is_relative_to("/dev") or os.path.isdir(source):
            return str(source)
        files = list(filter(Path.is_file, paths))
        if files and all(map(is_binary, files)):  # a program may need the libraries beside it
            for path in files:
                self._add(path, str(path))
            return str(source)
        for path in files:
            self._add(path, os.path.relpath(path, start))
        self.folders.append(os.path.relpath(source.parent, start))  # it may be a file to write
        return os.path.join(os.curdir, os.path.relpath(source, start))

    def _words(self, text: str | None, key: str, needed: list[str]) -> list[str]:
        if text is None:
            return []
        if missing := [name for name in needed if f"{{{name}}}" not in text]:
            raise KmcEprError(f"{key}: it needs {{{missing[0]}}}, or else that never reaches it")
        first, *others = split_words(text, key)
        program = find_executable(first, self._locate, key)
        if program == self._locate(first).absolute():
            words = [self._copy_of(str(program), key)]
        else:  # it is on the PATH
            words = [self._add(program, str(program))]
        for word in others:
            option = found[0] if (found := OPTION.match(word)) else ""
            words.append(option + self._copy_of(word.removeprefix(option), key))
        if program.name.startswith("python") and others[:1] == ["-m"]:
            self.unwatched = f"the module {' '.join(others[1:2])}"
        elif len(self._files) == 1 and hides_its_program(program, self._locate(".")):
            self.unwatched = f"what the shell script {program} starts"
        return words

    @property
    def identity(self) -> object:
        return self._model.command, self._model.reference, self._model.time

    def command(self, launch: Launch) -> list[str]:
        ranks, key, step, is_split = launch.splitting
        values = {"seed": launch.seed, "ranks": ranks, key: f"{step:.13g}"}
        return fill_in(self._split if is_split else self._unsplit, **values)

    def read(self, output: Path, launch: Launch, name: str) -> RunTable:
        return read_text_table(output.read_text("utf-8", errors="replace"), name, self._model.time)

    def references(self, smallest: Splitting) -> list[Splitting]:
        small = smallest._replace(step=part_of(smallest.step, MUCH_SMALLER))
        return [Splitting(1, smallest.key, 0, is_split=False), small] if self._unsplit else [small]
