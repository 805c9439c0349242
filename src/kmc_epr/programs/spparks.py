"""`model.kind: spparks`: any script, run by the user's own binary."""

import os
from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from pathlib import Path

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.script.footprint import Footprint
from kmc_epr.formats.script.stepping import stepping_of
from kmc_epr.formats.script.template import Editor, filled
from kmc_epr.formats.script.walk import Walk
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.programs.inputs import (
    InputFile,
    Locate,
    Use,
    find_executable,
    listed_files,
    split_words,
)
from kmc_epr.programs.program import MUCH_SMALLER, Launch, Program, Splitting, fill_in
from kmc_epr.programs.schema import SMALL_STEP, SpparksSection
from kmc_epr.study.planned_point import part_of

ROWS = 10  # of a split run, unless the study says
# An error can level off at long steps, so a step ten times shorter need not be a short one.
SHORT_NSTOP, FEWEST_SHORT_STEPS = 0.02, 1000
FINER_SWEEPS = 4


def sector_command(word: str, splitting: Splitting) -> str:
    _, key, step, is_split = splitting
    setting = f" {'tstop' if key == 'dt' else key} {step:.13g}" if step else ""
    return f"sector {word if is_split else 'no'}{setting}"


def _with_pauses(part: Array, every: float) -> Array:
    """Without sectors a solver prints only after an event, so a long gap between rows is a pause.

    What changed across it did so before the next row was due, but for one event.
    """
    gaps = np.flatnonzero(np.diff(part[:, 0]) > 2 * every)
    rows = part[gaps + 1]
    rows[:, 0] = part[gaps, 0] + every
    return np.insert(part, gaps + 1, rows, axis=0)


class Spparks(Program):
    needs_terminal = True

    def __init__(
        self,
        model: SpparksSection,
        variables: Mapping[str, str],
        every: float | None,
        locate: Locate,
    ) -> None:
        script, self._variables = locate(model.script), dict(variables)
        self._binary = find_executable(model.program, locate, "model.program")
        self._launcher = split_words(model.launcher, "model.launcher") if model.launcher else []
        if self._launcher and os.sep in self._launcher[0]:  # a run starts in another folder
            self._launcher[0] = str(locate(self._launcher[0]))
        self._has_unsplit = model.reference != SMALL_STEP
        walk = Walk(script, variables, elsewhere=locate("."))
        commands = list(walk.commands())
        self.stepping = stepping_of(commands)
        if not self.stepping.durations:
            raise KmcEprError(f"{script} has no `run` command, so there is nothing to compare")
        self.unused_variables = walk.unused_variables()
        indices = (c for c in commands if c.name == "variable" and c.word(1) == "index")
        self.settable_variables = list(dict.fromkeys([*variables, *(c.word(0) for c in indices)]))
        footprint = Footprint.of(commands)
        editor = Editor(commands, footprint.reads_dumps, model.diagnostics)
        self._main, self._templates = script.name, editor.templates(walk.lines)

        files = [InputFile.of(*pair, Use.LINK) for pair in footprint.linked.items()]
        files += [InputFile.of(*pair, Use.COPY) for pair in footprint.copied.items()]
        files += [*listed_files(model.files, locate)]
        files += [InputFile.of(str(self._binary), self._binary, Use.IN_PLACE)]
        self.inputs = [*{f.name: f for f in files if f.name not in self._templates}.values()]
        self.folders, self.sector_word = footprint.folders, self.stepping.word
        self.sectors = self.stepping.sectors
        duration = sum(self.stepping.durations)
        self.duration = duration if isfinite(duration) and not walk.guesses else 0.0  # if unknown
        self.every = every or part_of(self.duration, ROWS) or None

    @property
    def identity(self) -> object:
        return self._templates, self._variables, self.stepping.word, self.stepping.grid

    def command(self, launch: Launch) -> list[str]:
        ranks = launch.splitting.ranks
        launcher = fill_in(self._launcher, ranks=ranks) if ranks > 1 else []
        variables = [word for pair in self._variables.items() for word in ("-var", *pair)]
        return [*launcher, str(self._binary), "-in", self._main, *variables]

    def scripts(self, launch: Launch) -> dict[str, str]:
        grid = self.stepping.grid_for(launch.splitting.ranks)
        blanks = {
            "seed": launch.seed,
            "sector": sector_command(self.sector_word, launch.splitting),
            "grid": " ".join(map(str, ["processors", *grid])) if grid else "",
            "stats": f"stats {launch.every:.13g}" if launch.every else "",
        }
        return {name: filled(text, **blanks) for name, text in self._templates.items()}

    def read(self, output: Path, launch: Launch, name: str) -> RunTable:
        with output.open(encoding="utf-8", errors="replace") as lines:
            table, ranks = read_log(lines, name)[:2]
        if ranks != launch.splitting.ranks:
            raise KmcEprError(
                f"{name} had {ranks} rank(s), not {launch.splitting.ranks}; model.program must be "
                "built with the MPI of model.launcher"
            )
        if launch.every and not launch.splitting.is_split and table.steps_taken == 0:
            return replace(table, parts=[_with_pauses(part, launch.every) for part in table.parts])
        return table

    def _short_step(self, smallest: Splitting) -> Splitting:
        short = SHORT_NSTOP if smallest.key == "nstop" else self.duration / FEWEST_SHORT_STEPS
        step = min(smallest.step / MUCH_SMALLER, short or smallest.step)
        return smallest._replace(step=float(f"{step:.3g}"))

    def references(self, smallest: Splitting) -> list[Splitting]:
        short = self._short_step(smallest)
        if not self._has_unsplit:
            return [short]
        # `sweep random` has steps even without sectors. They do not change its law, but no row
        # falls between them, and an application may act once in each.
        step = 0.0
        if set(self.stepping.sweeps) == {"random"} and not self.stepping.is_off_lattice:
            step = part_of(smallest.step, FINER_SWEEPS)
            step = min(step, 1.0) if smallest.key == "nstop" else step
        unsplit = Splitting(1, smallest.key, step, is_split=False)
        return list(dict.fromkeys([unsplit, short._replace(ranks=1), short]))

    def probe(self, smallest: Splitting) -> Splitting | None:
        if self.stepping.has_whole_sweeps:
            return None
        step = self._short_step(smallest).step if smallest.key == "nstop" else SHORT_NSTOP
        return Splitting(1, "nstop", step)

    def smaller_steps(self, smallest: Splitting) -> list[float]:
        steps = super().smaller_steps(smallest)
        if not self.stepping.has_whole_sweeps:
            return steps
        whole = {float(max(int(step), 1)) for step in steps if smallest.key == "nstop"}
        return sorted(step for step in whole if step < smallest.step)
