"""`model.kind: command`: any code that takes a step and a seed, and prints a table."""

import os
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.script.footprint import is_outside
from kmc_epr.formats.text_table import read_text_table
from kmc_epr.programs.inputs import (
    InputFile,
    Locate,
    Use,
    find_executable,
    listed_files,
    split_words,
)
from kmc_epr.programs.program import MUCH_SMALLER, Launch, Program, Splitting, fill_in
from kmc_epr.programs.schema import CommandSection
from kmc_epr.study.planned_point import part_of


class AnyCode(Program):
    def __init__(self, model: CommandSection, key: str, ranks: list[int], locate: Locate) -> None:
        self._model, self._locate = model, locate
        self._files = {file.name: file for file in listed_files(model.files, locate)}
        needed = ["seed", key, *(["ranks"] if ranks != [1] else [])]
        self._split = self._words(model.command, "model.command", needed)
        self._unsplit = self._words(model.reference, "model.reference", ["seed"])
        self.inputs = list(self._files.values())
        other = "nstop" if key == "dt" else "dt"
        if f"{{{other}}}" in model.command:
            raise KmcEprError(f"model.command: it has {{{other}}}, but the study sweeps {key}")
        if any(f"{{{name}}}" in (model.reference or "") for name in ("dt", "nstop")):
            raise KmcEprError("model.reference: it has no step to fill in; write the number")

    def _words(self, text: str | None, key: str, needed: list[str]) -> list[str]:
        """A word that names a file counts as one of model.files."""
        if text is None:
            return []
        if missing := [name for name in needed if f"{{{name}}}" not in text]:
            raise KmcEprError(f"{key}: it needs {{{missing[0]}}}, or else that never reaches it")
        first, *others = split_words(text, key)
        words = [str(find_executable(first, self._locate, key)), *others]
        for index, word in enumerate(words):
            if os.path.isfile(source := self._locate(word)):  # noqa: PTH113 (a word may be long)
                name = os.path.normpath(word)
                if is_outside(name) or name.startswith("~"):
                    words[index] = name = str(source)
                self._files.setdefault(name, InputFile.of(name, source, Use.COPY))
        return words

    @property
    def identity(self) -> object:
        return self._model.command, self._model.reference

    def command(self, launch: Launch) -> list[str]:
        ranks, key, step, is_split = launch.splitting
        values = {"seed": launch.seed, "ranks": ranks, key: f"{step:.13g}"}
        return fill_in(self._split if is_split else self._unsplit, **values)

    def read(self, output: Path, launch: Launch, name: str) -> RunTable:
        return read_text_table(output.read_text("utf-8", errors="replace"), name)

    def references(self, smallest: Splitting) -> list[Splitting]:
        small = smallest._replace(step=part_of(smallest.step, MUCH_SMALLER))
        return [Splitting(1, smallest.key, 0, is_split=False), small] if self._unsplit else [small]
